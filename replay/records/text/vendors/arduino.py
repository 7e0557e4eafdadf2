"""Lines with labels, such as "ECG:512", as sketches print them for a serial plotter."""

import re
from collections import Counter
from collections.abc import Sequence

from replay.records.labels import is_lead_name
from replay.records.text.header import IGNORED_LINE, Preamble, find_stated_rates, split_title

_LABEL = r"[^\W\d][\w ()\[\]/-]{0,40}?"
_VALUE = r"[+-]?(?:\d*\.?\d+(?:e[+-]?\d+)?|nan)(?![\d:])"
_PAIR = re.compile(rf"""({_LABEL})["']?\s*[:=]\s*({_VALUE})""", re.I)
_MONITOR_TIMESTAMP = re.compile(r"([\d:.]+) -> ")  # added by the IDE's serial monitor
_SEPARATORS = " \t,;|>{}\"'"
_LEAD_OFF = "!"


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    """Return the preamble or None. Infrequent labels, such as a heart rate, are ignored."""
    nonempty_lines = [line for line in lines if line.strip() not in ("", _LEAD_OFF)]
    later_lines = nonempty_lines[len(nonempty_lines) // 2 :]
    label_set_counts = Counter(tuple(_parse_labelled_values(line)) for line in later_lines)
    label_set_counts.pop((), None)
    if label_set_counts.total() < max(0.8 * len(later_lines), 8):
        return None
    frequent_label_sets = [
        label_set
        for label_set, count in label_set_counts.most_common()
        if count > max(label_set_counts.values()) / 2
    ]
    labels = max(frequent_label_sets, key=lambda label_set: any(map(is_lead_name, label_set)))
    if len(frequent_label_sets) > 1 and not any(map(is_lead_name, labels)):
        return None  # the signals are on separate lines, and none is named as an ECG

    def rewrite_line(line: str) -> str:
        values = _parse_labelled_values(line)
        if values.keys().isdisjoint(labels) and line.strip() != _LEAD_OFF:
            return IGNORED_LINE
        return "\t".join(values.get(label, "nan") for label in labels)

    line_count = next(
        index for index, line in enumerate(lines) if tuple(_parse_labelled_values(line)) == labels
    )
    rates = find_stated_rates(lines[:line_count])
    titles = [split_title(label, "") for label in labels]
    return Preamble(line_count, titles, rates, rewrite_line=rewrite_line)


def _parse_labelled_values(line: str) -> dict[str, str]:
    """Return the values in `line` by label, or {} if it contains anything else."""
    timestamp_match = _MONITOR_TIMESTAMP.match(line)
    line = line[timestamp_match.end() :] if timestamp_match else line
    if _PAIR.sub("", line).strip(_SEPARATORS) or not (pairs := _PAIR.findall(line)):
        return {}
    return ({"time": timestamp_match[1]} if timestamp_match else {}) | {
        name.strip(): value for name, value in pairs
    }
