"""Restore the sign of negative ADC counts that were saved as unsigned, such as -1 as 65535."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from replay.records.source import Array

_SPANS = [2.0**bits for bits in range(10, 33, 2)]  # the ranges of 10-bit to 32-bit integers


def restore_signs(
    chunks: Iterable[Sequence[Array]], add_note: Callable[[str], object] = str
) -> Iterator[Sequence[Array]]:
    restorers: dict[int, _SignRestorer] = defaultdict(lambda: _SignRestorer(add_note))
    for columns in chunks:
        yield [restorers[index].convert_chunk(column) for index, column in enumerate(columns)]


class _SignRestorer:
    """Detects and undoes wraparound: values near both ends of a span, and never near its middle."""

    def __init__(self, add_note: Callable[[str], object]) -> None:
        self._add_note, self._candidate_spans = add_note, _SPANS
        self._last_value = np.empty(0)
        self._span = self._min_value = 0.0

    def convert_chunk(self, values: Array) -> Array:
        if (
            self._candidate_spans
            and not self._span
            and len(finite_values := values[np.isfinite(values)])
        ):
            self._detect_wraparound(np.append(self._last_value, finite_values))
        return (values - self._min_value) % self._span + self._min_value if self._span else values

    def _detect_wraparound(self, finite_values: Array) -> None:
        are_counts = finite_values.min() >= 0 and np.array_equal(
            finite_values, np.rint(finite_values)
        )
        self._candidate_spans = [
            span
            for span in self._candidate_spans
            if are_counts
            and finite_values.max() < span
            and np.abs(finite_values - span / 2).min() > span / 8
        ]
        if self._candidate_spans and np.ptp(finite_values) > (span := self._candidate_spans[0]) / 2:
            # Earlier chunks were already returned, so keep the later values at their level.
            self._span = span
            self._min_value = span / (2 if np.any(self._last_value > span / 2) else -2)
            self._add_note(
                f"values just under {span:.0f} are taken as negative, saved without a sign"
            )
        self._last_value = finite_values[-1:]
