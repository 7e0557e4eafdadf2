"""The events that the monitor publishes, and their topics."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from msgspec import Struct

SCHEMA_VERSION = 1
EVENT_TYPES = ("alarm", "beat", "status", "trend")

Label = Literal["N", "S", "V", "F", "Q"]
Priority = Literal["high", "medium", "low"]
AlarmState = Literal["raised", "acknowledged", "silenced", "unsilenced", "cleared"]
AlarmKind = Literal[
    "asystole",
    "vfib",
    "vtach",
    "brady",
    "tachy",
    "pause",
    "bigeminy",
    "trigeminy",
    "pvc_rate",
    "irregular",
    "morphology",
    "drift",
    "lead_off",
    "noise",
    "no_data",
    "overrun",
    "st",
    "qt",
    "no_capture",
    "ventricular_run",
    "svt",
    "t2",
    "spe",
]
if TYPE_CHECKING:
    ExtensibleAlarmKind = AlarmKind
else:
    ExtensibleAlarmKind = str  # so that kinds added by a newer daemon can be decoded


class _Event(Struct, kw_only=True, tag_field="type", gc=False):
    type: ClassVar[str]

    v: int = SCHEMA_VERSION
    stream: str
    seq: int  # counts from 0 on each topic
    sample: int  # in the source's own numbering, filter delay removed
    t: float  # seconds since the start of the stream
    wall_time: float | None = None  # Unix seconds; set only by the daemon

    @property
    def topic(self) -> str:
        return f"{self.type}/{self.stream}/"


class Contributor(Struct, gc=False):
    """A variable and its contribution to a statistic, as a fraction from 0 to 1."""

    variable: str
    share: float


class Score(Struct, gc=False):
    """A beat's T² and SPE statistics under one PCA model, with their control limits."""

    t2: float
    t2_limit: float
    spe: float
    spe_limit: float
    contributors: list[Contributor]  # the largest first


class Hermite(Struct, gc=False):
    """The Hermite expansion of one lead's QRS complex, from which it can be reconstructed."""

    lead: str
    span_ms: tuple[float, float]  # where the reconstruction is valid, relative to the R peak
    centre_ms: float
    scale_ms: float
    orders: list[int]
    coefficients_mv: list[float]


class PreviousBeat(Struct, gc=False):
    """The previous beat's revision, made once its T wave and the next RR interval are known.

    A value that cannot be measured is None.
    """

    sample: int
    label: Label
    t_peak_sample: int | None = None
    t_end_sample: int | None = None
    qt_ms: float | None = None
    qtc_ms: float | None = None  # Fridericia's correction
    st_mv: dict[str, float | None] = {}  # by lead


class Hrv(Struct, gc=False):
    """Heart-rate variability over the last five minutes of N-to-N intervals."""

    sdnn_ms: float
    rmssd_ms: float
    pnn50_percent: float
    intervals: int


class Forecast(Struct, gc=False):
    """A variable that will probably reach its limit, and when."""

    variable: str  # width, amplitude, st or qtc
    lead: str | None  # for st
    change: float  # relative to the baseline, as is `limit`
    limit: float
    per_minute: float
    unit: str
    minutes: float  # until `limit` is reached
    message: str
    # The 90 % interval of the time, if the limit is reached.
    soonest_minutes: float | None = None
    latest_minutes: float | None = None
    probability: float | None = None  # that `limit` is reached within twice `minutes`


class Projection(Struct, gc=False):
    """A variable's predicted value after `horizon_s`, with a 90 % interval.

    Values are in the terms of the trend's `heart_rate_bpm`, `changes_percent`, `qtc_change_ms` and
    `st_change_mv`.
    """

    variable: str  # heart_rate, width, amplitude, qtc or st
    lead: str | None  # for st
    unit: str
    horizon_s: float
    value: float
    lower: float
    upper: float
    limit: float | None  # of its alarm; of two, the one that is more likely to be reached
    limit_probability: float  # that it reaches either limit within `horizon_s`


class Beat(_Event, kw_only=True, tag="beat"):
    """One heartbeat; `sample` is its R peak. The fields of an absent wave are None."""

    type: ClassVar[str] = "beat"

    label: Label
    outlier: bool | None  # None while learning
    decided_sample: int  # the last sample that had been analysed when the beat was reported
    searched_back: bool
    quality: float  # 0 (only noise) to 1 (clean)
    lead: str  # where the amplitudes were measured
    heart_rate_bpm: float | None
    qrs_onset_sample: int
    qrs_end_sample: int
    q_sample: int | None
    s_sample: int | None
    p_onset_sample: int | None
    p_sample: int | None
    qrs_ms: float
    qa_mv: float | None
    ra_mv: float
    sa_mv: float | None
    pa_mv: float | None
    qs_ms: float
    qr_ms: float
    pq_ms: float | None
    rr_ms: float | None  # None for the first beat, and the first after a gap
    features: Score | None = None
    shape: Score | None = None
    prediction_error_uv: float | None = None
    hermite: list[Hermite] | None = None
    previous: PreviousBeat | None = None  # None if `rr_ms` is None
    paced: bool = False  # triggered by a pacemaker pulse
    pacing_samples: tuple[int, ...] = ()  # the last 8 or fewer pulses since the previous beat


class Trend(_Event, kw_only=True, tag="trend"):
    """The changes of the beat from the patient's baseline, with their slopes and predictions."""

    type: ClassVar[str] = "trend"

    slopes: dict[str, float]  # by variable, in baseline standard deviations per minute
    prediction_error_uv: float | None  # RMS over the beats learned since the last trend
    changes_percent: dict[str, float] = {}  # of the QRS's width, amplitude and shape since baseline
    # Recent averages, and their changes from the baseline; None without a recent measurement.
    st_mv: dict[str, float | None] = {}
    st_change_mv: dict[str, float | None] = {}
    qtc_ms: float | None = None
    qtc_change_ms: float | None = None
    hrv: Hrv | None = None
    forecasts: list[Forecast] = []  # the soonest first
    heart_rate_bpm: float | None = None  # the mean of about the last 10 s
    projections: list[Projection] = []


class Alarm(_Event, kw_only=True, tag="alarm"):
    """A state transition of an alarm; `sample` is when it was decided."""

    type: ClassVar[str] = "alarm"

    id: str
    kind: ExtensibleAlarmKind
    state: AlarmState
    active: bool  # the condition still holds
    latched: bool  # the condition has ended, and the alarm is displayed until acknowledged
    silenced: bool
    priority: Priority
    onset_sample: int
    evidence: dict[str, Any]
    message: str
    cursor: int | None = None  # the event's position in the daemon's journal

    @property
    def topic(self) -> str:
        return f"alarm/{self.stream}/{self.kind}"


class Status(_Event, kw_only=True, tag="status"):
    """A change in the stream itself, such as its start, a gap or a relearned model."""

    type: ClassVar[str] = "status"

    status: str
    message: str
    detail: dict[str, Any] = {}


Event = Beat | Trend | Alarm | Status
