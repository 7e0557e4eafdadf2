"""A plugin that runs a scikit-learn classifier on each beat's waveform.

python beat_classifier.py RECORD...  # fits the model on WFDB records that have .atr files
qrsmon run --plugin beat_classifier.py:BeatClassifier
"""

import sys
from pathlib import Path

import joblib
import numpy as np
import qrsmon
import wfdb
from sklearn.linear_model import LogisticRegression

MODEL_PATH = Path(__file__).with_suffix(".joblib")
BEFORE_S, AFTER_S = 0.2, 0.4  # the window around each R peak
RECENT_BEATS = 20


class WindowRule(qrsmon.Rule):
    """Calls `handle_features` for each beat, once the end of its window has arrived."""

    pending_samples: list[int] = []

    def on_beat(self, context, beat, observation):
        self.pending_samples.append(beat.sample)
        while self.pending_samples:
            window = context.read_waveform(self.pending_samples[0], BEFORE_S, AFTER_S)
            if window is None:
                break
            sample = self.pending_samples.pop(0)
            # The magnitude over all leads, so that one model serves any set of leads.
            magnitude = np.sqrt(np.nansum(window**2, axis=1))
            if magnitude.all():  # otherwise every lead has a gap
                self.handle_features(context, sample, magnitude[::3] / magnitude.max())


class Settings(qrsmon.CommonSettings):
    classified_v_beats: int = 3  # of the last RECENT_BEATS, to raise the alarm


class BeatClassifier(WindowRule):
    settings_type = Settings
    kinds = {
        "classified_v": qrsmon.AlarmDefinition(
            title="The classifier's ventricular ectopy", headline="Classifier: V"
        )
    }

    recent_labels: str = ""

    def handle_features(self, context, sample, features):
        self.recent_labels = (self.recent_labels + model.predict([features])[0])[-RECENT_BEATS:]
        v_count = self.recent_labels.count("V")
        if v_count >= context.settings.classified_v_beats:
            message = f"The classifier calls {v_count} of the last {RECENT_BEATS} beats V."
            condition = qrsmon.Condition(sample, message, {"labels": self.recent_labels})
            context.alarms.raise_alarm("classified_v", condition)
        elif v_count == 0:
            context.alarms.clear_alarm("classified_v")


def collect_examples(record):
    """Return the features and the label, V or N, of each beat that qrsmon finds in `record`."""
    features_by_sample = {}

    class Collector(WindowRule):  # so that fitting sees the same windows as live use
        def handle_features(self, context, sample, features):
            features_by_sample[sample] = features

    fs = qrsmon.analyze(record, plugins=[Collector]).fs
    annotations = wfdb.read_annotations(f"{record}.atr")
    v_samples = annotations.sample[np.isin(annotations.symbol, ["V", "E"])]
    return [
        (features, "V" if np.any(abs(v_samples - sample) < 0.15 * fs) else "N")
        for sample, features in features_by_sample.items()
    ]


if __name__ == "__main__":
    examples = [example for record in sys.argv[1:] for example in collect_examples(record)]
    features, labels = zip(*examples, strict=True)
    joblib.dump(LogisticRegression(alpha=0.1, max_iter=1000).fit(features, labels), MODEL_PATH)
    print(f"Fitted on {len(labels)} beats, {labels.count('V')} of them V.")
else:
    model = joblib.load(MODEL_PATH)  # loaded once, and shared by all streams
