"""The dtypes of a beat's output row, and of the state that a stream keeps between beats."""

import numpy as np

from kernels.beats.beat_features import FEATURES_SIZE
from kernels.beats.delineate import TEMPLATE_BOUNDS, WAVES
from kernels.beats.rr_intervals import RHYTHM
from kernels.beats.rr_pattern import RR_PATTERN
from kernels.beats.templates import BANK, MATCH, TEMPLATE_COUNT
from kernels.conditioning.pacemaker import MAX_LISTED_PULSES

# Positions are in analysis samples. An absent wave or interval is NaN.
BEAT = np.dtype(
    [
        ("decided", "i8"),
        ("ventricular", "f8"),  # the probability
        ("correlation", "f8"),  # with the dominant template
        ("closest_correlation", "f8"),  # the same, on the better-matching of two leads
        ("repetition", "f8"),  # its correlation with the beat before
        ("widening", "f8"),  # log ratio of the QRS width to the dominant template's
        ("confidence", "f8"),  # the detector's probability
        ("atrial_fibrillation", "f8"),  # log-odds
        ("previous_ventricular", "f8"),  # the previous beat's revised probability
        ("previous_label", "i8"),
        ("previous_r", "f8"),
        ("label", "i8"),
        ("lead", "i8"),
        ("searched_back", "?"),
        ("paced", "?"),
        (
            "pulses",
            "f8",
            MAX_LISTED_PULSES,
        ),  # pacemaker pulses since the previous beat, the latest first
        ("quality", "f8"),
        ("heart_rate_bpm", "f8"),
        *((name, "f8") for name in ("r", "qrs_onset", "qrs_end", "q", "s", "p_onset", "p")),
        *((name, "f8") for name in ("qa_mv", "ra_mv", "sa_mv", "pa_mv")),
        *((name, "f8") for name in ("qrs_ms", "qs_ms", "qr_ms", "pq_ms", "rr_ms")),
    ],
    align=True,
)
BEAT_STATE = np.dtype(
    [
        ("bank", BANK),
        ("match", MATCH),
        ("waves", WAVES),
        ("bounds", TEMPLATE_BOUNDS, TEMPLATE_COUNT),
        ("rhythm", RHYTHM),
        ("count", "i8"),
        ("last_r", "f8"),
        ("last_template", "i8"),
        ("last_rr_ms", "f8"),
        ("last_was_dominant", "?"),
        ("primary_lead", "i8"),
        ("primary_worse_count", "i8"),  # consecutive beats with a much better lead
        ("pattern", RR_PATTERN),
        ("mean_fibrillation_score", "f8"),
        ("last_was_normal", "?"),  # conducted, and not both wide and fast
        ("last_quality", "f8"),
        ("paced_template", "i8"),  # of the last beat that had a pulse
        ("last_was_paced_ventricle", "?"),
        ("features", "f4", 2 * FEATURES_SIZE),  # the last beat's, then those of the beat before it
    ],
    align=True,
)
BEAT_FIELDS = [("quality", "f4")]
