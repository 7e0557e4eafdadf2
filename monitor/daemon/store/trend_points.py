"""Summarise ten seconds of a stream's beats as one trend point."""

import math
import struct

from msgspec import Struct

from monitor.protocol.events import Beat, Trend

POINT_S = 10
# A packed point is these columns as little-endian float32, then each lead's ST level. NaN means
# unknown.
COLUMNS = (
    *("heart_rate_bpm", "lowest_bpm", "highest_bpm", "v_per_minute", "s_per_minute"),
    *("features_t2", "features_spe", "shape_t2", "shape_spe", "qtc_ms"),
)
_MAX_VALUE = 1e30  # within float32


class TrendAccumulator(Struct):
    """The running sums of one point. Checkpoints store them, so a restart changes no point."""

    number: int = 0  # the point's first sample divided by the samples per point
    rates: list[float] = []
    ectopic: str = ""  # final labels
    # Per model: the count of scored beats, and the sums of T² and SPE divided by their limits.
    features: tuple[int, float, float] = (0, 0.0, 0.0)
    shape: tuple[int, float, float] = (0, 0.0, 0.0)
    qtc_ms: float | None = None
    st_mv: list[float | None] = []

    def add_beat(self, beat: Beat) -> None:
        if rate := beat.heart_rate_bpm:
            self.rates.append(rate)
        if (previous := beat.previous) and previous.label != "N":
            self.ectopic += previous.label
        if (score := beat.features) and score.t2_limit and score.spe_limit:
            n, t2, spe = self.features
            self.features = n + 1, t2 + score.t2 / score.t2_limit, spe + score.spe / score.spe_limit
        if (score := beat.shape) and score.t2_limit and score.spe_limit:
            n, t2, spe = self.shape
            self.shape = n + 1, t2 + score.t2 / score.t2_limit, spe + score.spe / score.spe_limit

    def add_trend(self, trend: Trend, leads: list[str]) -> None:
        self.qtc_ms, self.st_mv = trend.qtc_ms, [trend.st_mv.get(lead) for lead in leads]

    def pack(self) -> bytes:
        rates = self.rates
        values: list[float | None] = [sum(rates) / len(rates), min(rates), max(rates)]
        values += [self.ectopic.count(label) * 60 / POINT_S for label in "VS"]
        for count, *sums in (self.features, self.shape):
            values += [min(total / count, _MAX_VALUE) if count else None for total in sums]
        values += [self.qtc_ms, *self.st_mv]
        return struct.pack(f"<{len(values)}f", *(math.nan if v is None else v for v in values))
