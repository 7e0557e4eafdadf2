"""The dtypes of a stream's statistical models, and of their output for each beat."""

import numpy as np

from kernels.beats.repolarisation import REPOLARISATION
from kernels.core.labels import FEATURES
from kernels.core.timebase import MAX_LEADS
from kernels.models.excursion import EXCURSION_RULE, TRACK
from kernels.models.forecast import FORECAST, PREDICTION, PROJECTION
from kernels.models.hrv import HRV, NN_HISTORY
from kernels.models.landmarks import LANDMARKS
from kernels.models.limits import CALIBRATION
from kernels.models.pca import CAPACITY, PCA
from kernels.models.prematurity import SINUS
from kernels.models.series import ST, VARIABLES
from kernels.models.st_rate import ST_RATE
from kernels.models.trend import LINES, PREDICTOR

FEATURE_COUNT = len(FEATURES)
# The variables that can drift, measured on the patterns of all leads.
DRIFTS = ("width", "amplitude", "shape")
DRIFT_COUNT = len(DRIFTS)
WIDTH, AMPLITUDE, SHAPE = range(DRIFT_COUNT)
STATISTICS = ("t2", "spe")
T2, SPE = range(len(STATISTICS))
MODEL_NAMES = ("features", "shape")
FEATURE_MODEL, SHAPE_MODEL = range(len(MODEL_NAMES))
# Drift is evaluated on the mean beats of successive spans, over nine minutes.
DRIFT_HISTORY_SPANS = 27
# An axis shift is detected in shorter spans, over eighty seconds.
AXIS_SPANS = 8
# Slopes are reported for the features and for the first scores of the largest lead.
TREND_SCORES = 3
SLOPES = (*FEATURES, *(f"PC{i + 1}" for i in range(TREND_SCORES)))

# The reason why the models start to relearn at a beat.
NO_RELEARNING, LASTING_CHANGE, DRIFT_PLATEAU, SECOND_SHAPE = range(4)

CONTRIBUTOR = np.dtype([("variable", "i8"), ("fraction", "f8")], align=True)
SCORE = np.dtype(
    [
        ("t2", "f8"),
        ("t2_limit", "f8"),  # 0 if the model cannot score the beat
        ("spe", "f8"),
        ("spe_limit", "f8"),
        # A shape variable is numbered lead * CAPACITY + sample.
        ("first", CONTRIBUTOR),
        ("second", CONTRIBUTOR),
        ("third", CONTRIBUTOR),
    ],
    align=True,
)
# The evidence for a condition, at the time when it began.
FINDING = np.dtype(
    [
        ("active", "?"),
        ("onset_s", "f8"),
        ("since_s", "f8"),  # the reference time of a drift's change, or the last changed beat
        ("variable", "i8"),  # the index in DRIFTS of the leading variable
        ("lead", "i8"),  # where the pattern changed most
        ("change", "f8"),  # as a fraction of the typical value
        ("feature", "i8"),  # the feature that changed most, or -1
        ("value", "f8"),
        ("typical", "f8"),
        ("statistic", "f8"),  # of the chart
        ("limit", "f8"),
        ("shares", "f8", DRIFT_COUNT),  # of each of DRIFTS in the statistic
    ],
    align=True,
)
RUN = np.dtype(
    [
        ("active", "?"),
        ("onset_s", "f8"),
        ("last_s", "f8"),  # of the last run
        ("beats", "i8"),  # consecutive, above the limit
        ("cusum", "f8"),
        ("within_beats", "i8"),  # within the limit, since the last run
        ("model", "i8"),  # the index in MODEL_NAMES of the one that started the condition
        ("score", SCORE),  # and its score then, with the contributors to this statistic
    ],
    align=True,
)
AXIS_SHIFT = np.dtype(
    [
        ("onset_s", "f8"),
        ("change", "f8"),  # as a fraction of the early QRS's norm
        ("lead", "i8"),  # where the pattern changed most
        ("st_steps_mv", "f8", MAX_LEADS),  # by which each lead's ST baseline moves
    ],
    align=True,
)
# State that seldom changes. It is valid only for a beat with `has_update`.
MODEL_UPDATE = np.dtype(
    [
        ("learning", "?"),
        ("relearning", "i8"),
        ("morphology", FINDING),
        ("drift", FINDING),
        ("has_axis_shift", "?"),
        ("axis_shift", AXIS_SHIFT),
        ("runs", RUN, len(STATISTICS)),
        # Whether the latest beats show `morphology`, `drift`, and each of STATISTICS.
        ("is_present", "u1", 2 + len(STATISTICS)),
    ],
    align=True,
)
ST_EPISODE = np.dtype(
    [
        ("onset_s", "f8"),
        ("confirmed_s", "f8"),  # equal for the leads that moved together
        ("is_present", "?"),  # False if the lead has no episode that alarms
        ("follows_rate", "?"),
    ],
    align=True,
)
# Valid only for a beat with `has_trend`.
TREND = np.dtype(
    [("error_uv", "f8"), ("changes", "f8", DRIFT_COUNT), ("slopes", "f8", len(SLOPES))], align=True
)
# Valid only for a beat with `has_clinical_trends`, which includes any with an update or a trend.
# An unknown value is NaN or NO_ST.
CLINICAL_TRENDS = np.dtype(
    [
        ("st_active", "?"),
        (
            "rate_related_lead",
            "i8",
        ),  # a lead whose excursion has just been attributed to the rate, or -1
        ("baseline_bpm", "f8"),
        ("recent_bpm", "f8"),
        ("qrs_height", "f8"),  # the reference for ST limits, if the gain is guessed
        ("qt_active", "?"),
        ("qt_is_present", "?"),
        ("qt_onset_s", "f8"),
        ("qtc_ms", "f8"),
        ("qtc_change_ms", "f8"),
        ("hrv", HRV),
        ("heart_rate_bpm", "f8"),
        ("forecast_lead", "i8"),  # of the ST forecast
        ("forecasts", FORECAST, len(VARIABLES)),
        ("st_uv", "i2", MAX_LEADS),
        ("st_change_uv", "i2", MAX_LEADS),
        ("projections", PROJECTION, ST + MAX_LEADS),  # by VARIABLES; the last has one for each lead
        ("st_episodes", ST_EPISODE, MAX_LEADS),
    ],
    align=True,
)
SCORES = np.dtype(
    [
        ("features", SCORE),
        ("shape", SCORE),
        ("prediction_error_uv", "f8"),  # NaN if there was no prediction
        ("outlier", "?"),
        ("has_update", "?"),
        ("has_trend", "?"),
        ("has_clinical_trends", "?"),
        ("previous", REPOLARISATION),  # of the beat before
        ("update", MODEL_UPDATE),
        ("trend", TREND),
        ("clinical", CLINICAL_TRENDS),
    ],
    align=True,
)

OPTIONS = np.dtype(
    [
        ("calibrated", "?"),
        ("z", "f8"),  # the confidence, as a standard normal quantile
        ("calibration_z", "f8"),  # the same, divided among the four charts
        ("learning_beats", "i8"),
        ("morphology_beats", "i8"),
        ("relearn_after_s", "f8"),
        ("drift_limits", "f8", DRIFT_COUNT),
        ("trend_interval_s", "f8"),
        ("st", EXCURSION_RULE),
        ("st_limit_fraction", "f8"),  # of the QRS height, which then sets the ST limits; else 0
        ("qtc", EXCURSION_RULE),
        ("rate_limits_bpm", "f8", 2),
    ],
    align=True,
)
MORPHOLOGY = np.dtype(
    [
        ("finding", FINDING),
        ("changed_count", "f8"),  # rises with each changed beat and falls with each normal one
        ("contributions", "f8", FEATURE_COUNT),  # to the features' statistics, summed
        ("sums", "f8", FEATURE_COUNT),
        ("counts", "f8", FEATURE_COUNT),
    ],
    align=True,
)
LEAD_MORPHOLOGY = np.dtype(
    [
        ("is_scored", "?"),
        ("noise", "f8"),  # a squared norm, relative to the template's
        ("changes", "f8", DRIFT_COUNT),  # of the pattern scored last, like the next
        ("terms", "f8", DRIFT_COUNT),  # of the statistic
        # Of the changed beats since the count was last 0.
        ("beats", "i8"),
        ("mean", "f8", CAPACITY),
    ],
    align=True,
)
SECOND_SHAPE_STATE = np.dtype(
    [
        ("accepted", "?"),
        ("in_use", "?"),
        ("interrupted", "?"),  # the first shape has recurred since this one appeared
        ("beats", "i8"),
        ("support_s", "f8"),  # the time occupied by its beats while it is a candidate
        ("alternate_last_s", "f8"),  # when the shape that is not in use last occurred
    ],
    align=True,
)
SPAN = np.dtype(
    [("time_s", "f8"), ("changes", "f8", DRIFT_COUNT), ("features", "f8", FEATURE_COUNT)],
    align=True,
)
DRIFT = np.dtype(
    [
        ("finding", FINDING),
        ("span_end_s", "f8"),
        ("span_weight", "f8"),
        ("restart_pending", "?"),  # the condition has ended, and restarts at the next learned beat
        ("spans", "i8"),  # since the baseline was reset
        ("recorded", "i8"),  # spans since the history was cleared
        ("lead", "i8"),  # the one that has changed most
        ("changes", "f8", DRIFT_COUNT),  # since the baseline
        ("axis_shift_offsets", "f8", DRIFT_COUNT),  # by which axis shifts have moved the baseline
        ("beyond_spans", "i8", DRIFT_COUNT),  # consecutive spans beyond the limit
        ("reference", "f8"),  # the change at the start of a steady drift; else 0
        ("back_spans", "i8"),  # consecutive spans back within the release threshold
        ("carried_width", "f8"),  # its change before another variable's drift reset the baseline
        ("plateau_progress", "f8"),
        ("plateau_since_s", "f8"),
        ("last_beat_s", "f8"),
        ("stale_spans", "i8"),  # to complete until one holds only beats from after the last gap
        ("feature_gain", "f8", FEATURE_COUNT),  # reciprocal standard deviations at the baseline
        ("baseline", SPAN),
        ("history", SPAN, DRIFT_HISTORY_SPANS),
    ],
    align=True,
)
AXIS = np.dtype(
    [
        ("spans", "i8"),
        ("beats", "i8"),  # in the current span
        ("span_end_s", "f8"),
        ("is_moving", "?"),  # there is a step that has not been evaluated yet
        ("st_spans", "i8"),  # remaining, in which to evaluate its ST step
        ("ends_s", "f8", AXIS_SPANS),  # the latest first
        ("feature_offsets", "f8", FEATURE_COUNT),  # of the recent features from the model's mean
        ("shift", AXIS_SHIFT),  # the latest
    ],
    align=True,
)
LEAD_AXIS = np.dtype(
    [
        ("beats", "i8"),
        ("st_beats", "i8"),
        ("st_sum", "f8"),
        ("st_before", "f8"),  # the level before the last shift; NaN once its step is explained
        ("st_allowance", "f8"),  # the largest step that the shift explains
        ("st_motion", "f8"),  # the level's change just before the shift
        ("accepted_log_gain", "f8"),  # the log height ratio of the recent shifts together
        ("mean", "f8", CAPACITY),
    ],
    align=True,
)
AXIS_SPAN = np.dtype([("pattern", "f4", CAPACITY), ("st_mv", "f4")], align=True)  # NaN if unknown
CLINICAL_STATE = np.dtype(
    [
        ("was_dominant", "?"),
        ("st_reported", "?"),
        ("qtc_reported", "?"),
        ("qtc_was_present", "?"),
        ("st_is_rate_related", "?"),
        ("timed_s", "f8"),
        ("mean_rr_ms", "f8"),
        ("recent_rr_ms", "f8"),
        ("baseline_rr_ms", "f8"),  # 0 until ST has a baseline, like the next
        ("qrs_height", "f8"),
        ("qtc", TRACK),
        ("rate_rr_ms", "f8"),  # the mean in which every interval counts equally
        ("next_step_s", "f8"),
        ("forecast_lead", "i8"),
        ("predictions", PREDICTION, ST),  # by VARIABLES; each lead has its own for ST
        ("intervals", NN_HISTORY),
    ],
    align=True,
)
MODELS = np.dtype(
    [
        ("options", OPTIONS),
        ("is_trained", "?"),
        ("misfit_count", "i8"),  # while learning, the dominant beats unlike those learned so far
        ("outlying_s", "f8"),  # for how long the conducted beats have been too far out to learn
        ("last_s", "f8"),
        ("next_trend_s", "f8"),
        ("error_power", "f8"),  # of the predictions since the last trend
        ("error_count", "f8"),
        ("feature_t2", CALIBRATION),
        ("feature_spe", CALIBRATION),
        ("shape_t2", CALIBRATION),
        ("shape_spe", CALIBRATION),
        ("latest", "f8", CAPACITY),
        ("clipped_features", "f8", CAPACITY),  # the latest features as they are learned
        ("landmarks", LANDMARKS),
        ("lines", LINES),
        ("outlier_counts", "i8", (len(MODEL_NAMES), len(STATISTICS))),
        ("runs", RUN, len(STATISTICS)),
        ("morphology", MORPHOLOGY),
        ("second_shape", SECOND_SHAPE_STATE),
        ("axis", AXIS),
        ("drift", DRIFT),
        ("sinus", SINUS),
        ("clinical", CLINICAL_STATE),
        ("pca", PCA),
    ],
    align=True,
)
LEAD_MODEL = np.dtype(
    [
        ("weight", "f8"),  # of this lead in the latest beat's statistics; 0 if it is unusable
        ("t2_weight", "f8"),  # the same, normalised over the leads that have a basis
        ("spe_weight", "f8"),
        ("clean", "?"),  # whether the latest pattern may be learned
        ("size", "f8"),  # the squared norm of the template
        ("jitter", "f8"),  # the recent distance from one conducted beat's pattern to the next
        ("latest", "f8", CAPACITY),
        ("last_conducted", "f8", CAPACITY),  # of the last beat that was neither V nor F
        ("span_weight", "f8"),
        ("span_sum", "f8", CAPACITY),
        ("baseline_spans", "i8"),
        ("baseline", "f8", CAPACITY),
        ("morphology", LEAD_MORPHOLOGY),
        ("st", TRACK),
        ("st_was_present", "?"),
        ("st_rate", ST_RATE),
        ("axis", LEAD_AXIS),
        ("predictor", PREDICTOR),
        ("pca", PCA),
        ("st_prediction", PREDICTION),
        ("axis_spans", AXIS_SPAN, AXIS_SPANS),  # the latest first
    ],
    align=True,
)
