"""The run rule of `t2` and `spe`: a statistic stays above its limit over several clean beats.

Within a run, the rule is Page's CUSUM of the logarithm of the statistic over its limit. The further
out the beats are, the fewer it takes, down to MIN_RUN_BEATS. A beat within the limit ends the run.
"""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.models.control_charts import rank_feature_contributors, rank_shape_contributors
from kernels.models.state import FEATURE_MODEL, SHAPE_MODEL, SPE, T2

MIN_RUN_BEATS = 4
ALLOWANCE = math.log(2.0)  # the CUSUM falls for a beat that is nearer to its limit than this
MAX_STEP = math.log(3.0)  # per beat, beyond the allowance
THRESHOLD = (MIN_RUN_BEATS - 0.5) * MAX_STEP
CLEAR_BEATS = 8  # within the limit, which end the condition


@kernel
def count_outliers(counts: Array, scores: Record) -> None:
    """Add the beat to `counts`, which is indexed by model and statistic."""
    for model, score in ((FEATURE_MODEL, scores.features), (SHAPE_MODEL, scores.shape)):
        counts[model, T2] += score.t2 > score.t2_limit
        counts[model, SPE] += score.spe > score.spe_limit


@kernel
def _get_statistic(score: Record, statistic: int) -> tuple[float, float]:
    """Return the value of `statistic`, and its limit."""
    return (score.t2, score.t2_limit) if statistic == T2 else (score.spe, score.spe_limit)


@kernel
def _compute_ratio(score: Record, statistic: int) -> float:
    value, limit = _get_statistic(score, statistic)
    return value / limit if limit > 0 else 0.0


@kernel
def apply_run_rule(
    models: Record, leads: Array, scores: Record, statistic: int, time_s: float
) -> None:
    """Update the rule of `statistic` with a clean beat, on the model where it is further out."""
    run = models.runs[statistic]
    feature_ratio = _compute_ratio(scores.features, statistic)
    shape_ratio = _compute_ratio(scores.shape, statistic)
    ratio = max(feature_ratio, shape_ratio)
    if not ratio > 1:
        run.cusum, run.beats, run.within_beats = 0.0, 0, run.within_beats + 1
        run.active &= run.within_beats < CLEAR_BEATS
        return
    run.beats += 1
    run.cusum = max(run.cusum + min(math.log(ratio) - ALLOWANCE, MAX_STEP), 0.0)
    if run.beats == 1 and not run.active:
        run.onset_s = time_s
    if run.beats >= MIN_RUN_BEATS:
        run.within_beats, run.last_s = 0, time_s
    if run.cusum >= THRESHOLD and not run.active:
        run.active = True
        if shape_ratio > feature_ratio:
            run.model, run.score = SHAPE_MODEL, scores.shape
            rank_shape_contributors(leads, statistic, run.score)
        else:
            run.model, run.score = FEATURE_MODEL, scores.features
            rank_feature_contributors(models, statistic, run.score)
