"""The trials, in the order of the scorecard's rows."""

from benchmarks.scorecard.trials import (
    bench,
    detection,
    forecasts,
    intervals,
    labels,
    models,
    pacing,
    rhythms,
    speed,
)

TRIALS = [
    trial
    for module in (detection, labels, rhythms, pacing, intervals, models, forecasts, bench, speed)
    for trial in module.TRIALS
]
