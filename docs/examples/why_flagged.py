"""Show how the two PCA models scored the beat nearest to a given time.

Usage: python why_flagged.py RECORD SECONDS
"""

import sys

import qrsmon

record, time_s = sys.argv[1], float(sys.argv[2])

events = qrsmon.analyze(record).events
scored_beats = [
    event for event in events if isinstance(event, qrsmon.Beat) and event.outlier is not None
]
beat = min(scored_beats, key=lambda beat: abs(beat.t - time_s))

classification = "an outlier" if beat.outlier else "not an outlier"
print(f"The beat at {beat.t:.1f} s is labelled {beat.label}, and is {classification}.")

for model, score in [("features", beat.features), ("shape", beat.shape)]:
    t2, spe = score.t2 / score.t2_limit, score.spe / score.spe_limit
    print(f"{model}: T² is {t2:.1f} times its limit, and SPE is {spe:.1f} times its limit.")
    if max(t2, spe) > 1:
        for contributor in score.contributors:
            print(f"  {contributor.share:4.0%}  {contributor.variable}")
