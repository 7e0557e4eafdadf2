"""The inputs of the alarm rules. `reports` fills each field from the column of the same name."""

from typing import Any, NamedTuple

from msgspec import Struct

from monitor.protocol.events import Beat

POOR_QUALITY = 0.35  # below this, a beat may be an artefact
FAIR_QUALITY = 0.5  # from this, a signal is clean
FIBRILLATION_PROBABILITY = 0.5  # above this, a second is classified as fibrillation
POSSIBLE_V_PROBABILITY = 0.1  # from this probability of V, a beat is possibly ventricular
MIN_DOMINANT_CORRELATION = 0.7  # so is a beat that correlates less with the dominant template


class SignalStatus(Struct, tag=True, gc=False):
    """The state of the signal over the second that ends at `sample`."""

    sample: int
    usable_leads: int = 0
    missing_leads: int = 0  # NaN or infinite
    railed_leads: int = 0  # saturated at a level far from the signal
    constant_leads: int = 0  # exactly constant, at the signal's level
    active_leads: int = 0  # with cardiac activity
    flat_leads: int = 0  # attached to the patient, but without a QRS
    detached_leads: int = 0  # flat since a baseline excursion; not usable
    corrupt_leads: int = 0  # with physically impossible jumps between samples; not usable
    oversized_leads: int = 0  # with a range above any ECG's, for several seconds
    range_mv: float = 0.0  # before the filters, on the lead with the largest range
    quality: float = 0.0  # of all leads together: 0 (only noise) to 1 (clean)
    amplitude_mv: float = 0.0  # peak to peak, on the usable lead where it is largest
    fibrillation: float = 0.0  # the probability of ventricular fibrillation or flutter
    tachycardia: float = 0.0  # the probability of ventricular tachycardia, from the waveform
    artefact: float = 0.0  # the probability of an artefact, on the lead where it is highest
    cycle_bpm: float = 0.0  # the waveform's repetition rate; 0 if aperiodic or beats are clear
    too_fast_bpm: float = 0.0  # the same, if the QRS rate is above the detector's range
    pulse_sample: int | None = (
        None  # the latest pacemaker pulse whose beat would be reported by now
    )

    def is_flat(self) -> bool:
        """Return whether the leads show that the second contains no beat."""
        return self.flat_leads > 0 and not self.active_leads


def is_normal_status(status: SignalStatus) -> bool:
    """Return whether `status` is clean and not ventricular. `reports` also compiles this."""
    is_clean = status.usable_leads > 0 and status.quality >= FAIR_QUALITY
    is_ventricular = status.fibrillation + status.tachycardia > FIBRILLATION_PROBABILITY
    return is_clean and not (
        is_ventricular or status.too_fast_bpm > 0 or status.oversized_leads > 0
    )


class BeatObservation(Struct, tag=True, gc=False):
    """A beat and the kernels' measurements that its event omits; `BEAT` describes the fields."""

    beat: Beat
    ventricular: float
    previous_ventricular: float
    correlation: float
    closest_correlation: float
    repetition: float
    widening: float
    confidence: float
    atrial_fibrillation: float
    model_update: bytes | None = None  # its `SCORES` row, if that has more than the beat's scores

    def is_possibly_ventricular(self) -> bool:
        """Return whether the beat's probability of V or its shape suggests a ventricular origin."""
        return (
            self.ventricular >= POSSIBLE_V_PROBABILITY
            or self.correlation < MIN_DOMINANT_CORRELATION
        )


class Condition(NamedTuple):
    """The cause of an alarm, with the alarm's message and evidence."""

    onset_sample: int
    message: str
    evidence: dict[str, Any]
    is_present: bool = True  # if not, it keeps an active alarm but raises none
