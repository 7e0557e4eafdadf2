"""The named synthetic patients, which can be opened as the record `synthetic:NAME`."""

from replay.synthetic import DEFAULT_FS, Episode, Patient

SCRIPTS = {
    "sinus": (Episode("sinus", 300, 68),),
    "ectopy": (
        Episode("sinus", 9, 76),
        Episode("bigeminy", 25, 76),
        Episode("sinus", 40, 76),
        Episode("pvcs", 40, 76),
        Episode("trigeminy", 25, 76),
        Episode("sinus", 100, 76),
    ),
    "vtach": (
        Episode("sinus", 14, 84),
        Episode("vtach", 6, 170),
        Episode("sinus", 60, 88),
        Episode("pvcs", 30, 84),
        Episode("sinus", 70, 84),
    ),
    "brady": (
        Episode("sinus", 25, 62),
        Episode("sinus", 30, 44),
        Episode("asystole", 5),
        Episode("sinus", 15, 46),
        Episode("sinus", 135, 62),
    ),
    "afib": (Episode("sinus", 30, 74), Episode("afib", 120, 96), Episode("sinus", 120, 74)),
    "vfib": (
        Episode("sinus", 100, 90),
        Episode("vtach", 5, 190),
        Episode("vfib", 15),
        Episode("sinus", 180, 90),
    ),
    "morphology": (
        Episode("sinus", 50, 70),
        Episode("sinus", 40, 70, qrs_width_scale=1.6, initial_qrs_width_scale=1.6),
        Episode("sinus", 20, 70),
        Episode("pacs", 40, 70),
        Episode("sinus", 630, 70),
    ),
    "drift": (
        Episode("sinus", 15, 72),
        Episode("sinus", 720, 72, qrs_width_scale=1.45),
        Episode("sinus", 720, 72, initial_qrs_width_scale=1.45),
    ),
}


def create_patient(name: str, fs: float | None = None) -> Patient:
    """Return the patient with the script `SCRIPTS[name]` and a seed that is fixed per name."""
    return Patient(SCRIPTS[name], seed=list(SCRIPTS).index(name), fs=fs or DEFAULT_FS)
