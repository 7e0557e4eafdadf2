"""The base class of live sources, whose samples arrive over time and can be read only once."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.records.source import Array, Source, generate_gap, insert_gaps
from replay.records.timing import CATCH_UP_S, TimingEstimator, report_timing

_RATE_ESTIMATE_ROWS = 1000  # needed to estimate a rate that is not stated
_MIN_LEARNING_S = 10  # in a shorter batch, a gap would be learned as the normal step
_GAP_CONFIRMATION_S = 1.0  # rows buffered after a late timestamp
_RATE_CHECK_S = 20  # after this long, the stated rate is compared with the timestamps


class Outage(NamedTuple):
    """A disconnection of the device, after which its clock may have restarted."""

    duration_s: float


InputItem = Array | Outage  # an array is (rows, channels), preceded by any timestamp column


class LiveSource(Source):
    is_live = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._previewed_chunks: deque[Sequence[Array]] = deque()
        self._chunks: Iterator[Sequence[Array]] = iter(())

    def get_length(self, channel: int) -> None:
        return None

    def preview(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        for columns in list(self._previewed_chunks):
            yield [columns[channel] for channel in channel_indices]
        for columns in self._chunks:
            self._previewed_chunks.append(columns)
            yield [columns[channel] for channel in channel_indices]

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        while (
            columns := self._previewed_chunks.popleft()
            if self._previewed_chunks
            else next(self._chunks, None)
        ):
            yield [columns[channel] for channel in channel_indices]

    def _set_untimed_input(self, input_items: Iterator[InputItem]) -> None:
        """Use `input_items`, which have no timestamp column, as the input."""
        self._chunks = (
            columns
            for item in input_items
            for columns in (
                self._generate_outage_gap(item) if isinstance(item, Outage) else [list(item.T)]
            )
        )

    def _set_timed_input(
        self,
        initial_rows: Array | None,
        input_items: Iterator[InputItem],
        timing: TimingEstimator,
        stated_fs: float | None,
    ) -> None:
        """Use `input_items`, whose first column is a timestamp, as the input.

        `initial_rows`, if given, precede them and set `timing.fs` immediately. `stated_fs` is
        checked against the timestamps after _RATE_CHECK_S.
        """

        def read_initial_chunks(rows: Array) -> Iterator[Sequence[Array]]:
            gaps_s = timing.add_timestamps(rows[:, 0])
            return insert_gaps(rows[:, 1:], timing.convert_gaps_to_samples(gaps_s))

        def generate_initial_chunks() -> Iterator[Sequence[Array]]:
            yield from read_initial_chunks(read_initial_rows(input_items, stated_fs))

        self._chunks = chain(
            generate_initial_chunks()
            if initial_rows is None
            else read_initial_chunks(initial_rows),
            self._generate_timed_chunks(input_items, timing, stated_fs),
        )

    def _generate_timed_chunks(
        self, input_items: Iterator[InputItem], timing: TimingEstimator, stated_fs: float | None
    ) -> Iterator[Sequence[Array]]:
        """Yield chunks with gaps. Buffer rows after a late timestamp, which may be only a delay."""
        buffered: list[Array] = []

        def flush_buffer() -> Iterator[Sequence[Array]]:
            if buffered:
                rows = np.concatenate(buffered)
                buffered.clear()
                gaps_s = timing.add_timestamps(
                    rows[:, 0],
                    update_step_estimates=len(rows) > _MIN_LEARNING_S * self.channels[0].fs,
                )
                yield from insert_gaps(rows[:, 1:], timing.convert_gaps_to_samples(gaps_s))

        for item in input_items:
            if isinstance(item, Outage):
                yield from flush_buffer()
                timing.restart()
                yield from self._generate_outage_gap(item)
                continue
            must_wait = bool(buffered) or timing.may_have_gap(item[:, 0])
            buffered.append(item)
            if (
                not must_wait
                or sum(map(len, buffered)) >= _GAP_CONFIRMATION_S * self.channels[0].fs
            ):
                yield from flush_buffer()
            if stated_fs and timing.elapsed_s > _RATE_CHECK_S:
                report_timing(self, timing, {}, stated_fs)
                stated_fs = None
        yield from flush_buffer()

    def _generate_outage_gap(self, outage: Outage) -> Iterator[Sequence[Array]]:
        return generate_gap(
            round(outage.duration_s * self.channels[0].fs), [1] * len(self.channels)
        )


def read_initial_rows(input_items: Iterator[InputItem], fs: float | None) -> Array:
    """Read and return enough rows to estimate the timing, or fewer if `input_items` ends."""
    min_row_count = min(CATCH_UP_S * fs, _RATE_ESTIMATE_ROWS) if fs else _RATE_ESTIMATE_ROWS
    chunks: list[Array] = []
    for item in input_items:
        chunks = [] if isinstance(item, Outage) else [*chunks, item]
        if sum(map(len, chunks)) >= min_row_count:
            break
    return np.concatenate(chunks) if chunks else np.empty((0, 1))
