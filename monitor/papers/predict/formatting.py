"""Format the accuracy of predictions as JSON-compatible values and as text."""

from collections.abc import Sequence
from typing import Any

from monitor.output.writing import format_count, format_table
from monitor.papers.predict.accuracy import PREDICTORS, Accuracy, average_accuracy
from monitor.papers.predict.experiment import Prediction

JSON_VERSION = 1
_TITLES = {
    "line": "PCA lines",
    "mean_beat": "mean beat",
    "last_beat": "last beat",
    "previous_beat": "previous beat",
}
_LEGEND = """\
The mean beat and the last beat are those of the first half. The previous beat is the real one
just before, so it alone sees the second half. Similarity is the normalised inner product; the
paper prints its square root."""


def compute_prediction_metrics(predictions: Sequence[Prediction]) -> dict[str, Any]:
    """Return the object that `--json` prints."""
    records = [
        {
            "record": prediction.record,
            "learnt": prediction.training_count,
            "predicted": prediction.predicted_count,
            "window_ms": prediction.times_ms[[0, -1]].tolist(),
            "accuracy": _to_dicts(prediction.accuracy),
            "leads": [
                {
                    "lead": lead.name,
                    "components": len(lead.model.components),
                    "slopes_mv_per_beat": lead.model.slopes.tolist(),
                    "accuracy": _to_dicts(lead.accuracy),
                }
                for lead in prediction.leads
            ],
        }
        for prediction in predictions
    ]
    overall = average_accuracy([prediction.accuracy for prediction in predictions])
    return {"v": JSON_VERSION, "records": records, "accuracy": _to_dicts(overall)}


def _to_dicts(accuracy: dict[str, Accuracy]) -> dict[str, dict[str, float]]:
    return {predictor: metrics._asdict() for predictor, metrics in accuracy.items()}


def format_predictions(predictions: Sequence[Prediction]) -> str:
    """Return a table by lead for one prediction or by record for several, and the averages."""
    if len(predictions) == 1:
        (single,) = predictions
        title = (
            f"{single.record}: {single.predicted_count} beats predicted "
            f"from the first {single.training_count}, "
            f"from {single.times_ms[0]:+.0f} to {single.times_ms[-1]:+.0f} ms around R"
        )
        header, scope = ["lead", "components"], format_count(len(single.leads), "lead")
        entries = [(lead.name, len(lead.model.components), lead.accuracy) for lead in single.leads]
    else:
        title = "The second half of each record's beats, predicted from the first"
        header, scope = ["record", "predicted"], format_count(len(predictions), "record")
        entries = [
            (prediction.record, prediction.predicted_count, prediction.accuracy)
            for prediction in predictions
        ]

    rows = [header + ["sim. %", "RMS µV"] * len(PREDICTORS)]
    for name, count, accuracy in entries:
        pairs = (
            (f"{a.similarity_percent:.2f}", f"{a.rms_error_uv:.1f}") for a in accuracy.values()
        )
        rows.append([name, str(count), *(cell for pair in pairs for cell in pair)])
    overall = [[f"over {scope}", "similarity %", "its root %", "absolute µV", "RMS µV"]]
    for predictor, metrics in average_accuracy([accuracy for _, _, accuracy in entries]).items():
        cells = [f"{percent:.2f}" for percent in metrics[:2]] + [
            f"{error:.1f}" for error in metrics[2:]
        ]
        overall.append([_TITLES[predictor], *cells])
    groups = [("", 1), *((_TITLES[predictor], 2) for predictor in PREDICTORS)]
    return "\n\n".join([title, format_table(rows, groups), format_table(overall), _LEGEND])
