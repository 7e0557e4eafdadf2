"""The single analysis path, from samples to events."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
import numpy.typing as npt

from kernels.core.jit import Array
from kernels.core.labels import LABELS
from kernels.core.timebase import RATE_HZ
from monitor.analysis import snapshot, validation
from monitor.analysis.alarms import AlarmEngine
from monitor.analysis.alarms.plugins.loading import PluginSource
from monitor.analysis.batch import Batch, analyse_batch
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.kernel_state import KernelState
from monitor.analysis.models import ModelMonitor
from monitor.analysis.observations import BeatObservation, SignalStatus
from monitor.analysis.reports import NO_REPORTS, PackedReports, unpack_reports
from monitor.analysis.settings import SettingsSource, build_settings
from monitor.errors import InputError
from monitor.protocol.events import Beat, Event, Forecast, Hrv, Projection, Status, Trend

CHUNK_S = 120  # a longer block is analysed in chunks, which bounds memory
HERMITE_CHUNK_S = 10  # coefficients are fitted after each chunk, to signal still in the ring buffer
PLUGIN_CHUNK_S = 4  # leaves the ring buffer the history that plugins may read
FLUSH_S = 0.6  # the maximum lookahead that a beat's decision needs
GAP_EDGE_S = 60  # the state is constant after this much of a gap, so the middle is not analysed
STALE_RATE_S = 4  # the last heart rate expires after this long without a beat
STALE_TREND_S = 10  # the last trend expires when the next one is overdue by this long
_pack_beat = msgspec.msgpack.Encoder().encode
_unpack_beat = msgspec.msgpack.Decoder(Beat).decode


class Waveform(NamedTuple):
    """Conditioned signal, in mV, shape (samples, leads), NaN where missing."""

    start: float  # the source's sample number of the first row
    fs: float
    values: Array
    pacing_samples: tuple[int, ...] = ()  # where pacemaker pulses were removed


class Analyzer:
    """Detects, measures, labels and scores the beats of one ECG stream, and raises its alarms.

    It is causal and reads no clock: the events are the same for any split of a signal into blocks.

    Parameters
    ----------
    fs
        The sampling rate, from 100 to 2,000 Hz.
    leads
        The names of the signal's columns.
    stream
        The stream's id in the events.
    settings
        The alarms' limits and the models' settings, as `Settings` or as a dict of their tables.
    plugins
        Your own rules. Each is a subclass of `Rule`, or the text FILE_OR_MODULE:CLASS.
    first_sample
        The number of the first sample.
    gain_is_guessed
        Whether the scale to millivolts is a guess. If so, ST limits are relative to the QRS height.

    Examples
    --------
    >>> ecg = qrsmon.analyze("synthetic:vtach")
    >>> analyzer = qrsmon.Analyzer(ecg.fs, ecg.leads)
    >>> events = analyzer.push(ecg.signal) + analyzer.flush()
    >>> "vtach" in {event.kind for event in events if isinstance(event, qrsmon.Alarm)}
    True
    """

    def __init__(
        self,
        fs: float,
        leads: Iterable[str],
        *,
        stream: str = "ecg",
        settings: SettingsSource = None,
        plugins: Iterable[PluginSource] = (),
        first_sample: int = 0,
        gain_is_guessed: bool = False,
    ) -> None:
        self.fs = validation.validate_sampling_rate(fs)
        self.leads = validation.validate_leads(leads)
        self.stream = stream
        self.settings = build_settings(settings, plugins)
        first_sample = validation.validate_count("first_sample", first_sample)
        self.sequencer = EventSequencer(stream, self.fs)
        self.models = ModelMonitor(
            self.settings.models, self.leads, self.sequencer, self.settings.alarms
        )
        self.models.gain_is_guessed = gain_is_guessed
        self.beat_counts = dict.fromkeys(LABELS, 0)
        self._last_beat: Beat | bytes | None = None
        self.last_trend: Trend | None = None
        self._is_flushed = False
        self._reported_conditions: object = None  # the models', as last passed to the alarm engine
        self._kernel_state = KernelState(self.fs, self.leads, self.models)
        self._kernel_state.origin, self._received = first_sample, self._kernel_state.received
        self.alarms = AlarmEngine(self.settings.alarms, self.sequencer, self._kernel_state)
        self._sample_offset = (
            first_sample  # `next_sample` minus the samples that the kernels received
        )
        chunk_s = HERMITE_CHUNK_S if self.settings.hermite_error else CHUNK_S
        self._chunk_length = round(
            self.fs * (PLUGIN_CHUNK_S if self.settings.alarms.plugins else chunk_s)
        )
        if self.settings.hermite_error:
            from monitor.analysis import hermite  # slow to import, and seldom used

            hermite.compile_hermite()
            self._fit_qrs = hermite.fit_qrs

    def push(self, block: npt.ArrayLike) -> list[Event]:
        """Return the events of `block`, which is in mV, (samples, leads), and NaN where missing."""
        if self._is_flushed:
            raise InputError("this Analyzer has been flushed; create a new one for more samples")
        samples = validation.validate_block(block, len(self.leads))
        events: list[Event] = []
        for start in range(0, len(samples), self._chunk_length):
            events += self.process_reports(
                self._analyse_chunk(samples[start : start + self._chunk_length])
            )
        return events

    def skip(self, count: int) -> list[Event]:
        """Skip `count` missing samples: the same as pushing NaN, but in bounded time."""
        count = validation.validate_count("count", count)
        head_count = min(count, round(GAP_EDGE_S * self.fs))
        tail_count = min(count - head_count, round(self.fs))
        events = self.push(np.full((head_count, len(self.leads)), np.nan, np.float32))
        self._kernel_state.origin += count - head_count - tail_count
        self._sample_offset += count - head_count - tail_count
        return events + self.push(np.full((tail_count, len(self.leads)), np.nan, np.float32))

    def flush(self) -> list[Event]:
        """End the stream: return its last beats and clear its alarms, without raising any."""
        if self._is_flushed:
            return []
        self._is_flushed = True
        padding = np.tile(self._kernel_state.get_latest_input(), (round(FLUSH_S * self.fs), 1))
        last_sample, events = max(self.next_sample - 1, 0), list[Event]()
        self._sample_offset -= len(padding)
        signal_state = self._kernel_state.stream["signal_state"].copy()
        reports = self._analyse_chunk(padding)
        self._kernel_state.stream["signal_state"] = signal_state  # discard the padding's effect
        for report in unpack_reports(reports):
            if isinstance(report, BeatObservation) and (beat := report.beat).sample <= last_sample:
                beat.decided_sample = min(beat.decided_sample, last_sample)
                beat.qrs_end_sample = min(beat.qrs_end_sample, last_sample)
                self._emit_beat(report, events)
        return [*events, *self.alarms.end_stream(last_sample)]

    def relearn(self) -> list[Event]:
        """Reset the learned levels, shapes, rhythm and PCA models. Active alarms stay active."""
        self._kernel_state.reset_patient_state()
        now = self.next_sample
        return [
            *self.models.restart_learning(now),
            *self._report_model_conditions(now),
            *self.alarms.reset_patient_state(now),
        ]

    def status(self, status: str, message: str, **detail: Any) -> Status:
        """Return a `Status` event of this stream at `next_sample`."""
        header = self.sequencer.make_header("status", self.next_sample)
        return Status(**header, status=status, message=message, detail=detail)

    @property
    def next_sample(self) -> int:
        """The number that the next sample will have."""
        return self._sample_offset + self._received.value

    @property
    def last_beat(self) -> Beat | None:
        beat = self._last_beat
        return _unpack_beat(beat) if isinstance(beat, bytes) else beat

    @last_beat.setter
    def last_beat(self, beat: Beat | None) -> None:
        self._last_beat = beat

    @property
    def heart_rate_bpm(self) -> float | None:
        """The current rate: 0 when beats have ceased on a clean signal, None when it is unknown."""
        if rate := self._kernel_state.tachycardia_bpm.value:  # merged beats may be miscounted
            return rate
        beat = self.last_beat
        if beat is None or self._kernel_state.has_no_usable_lead.value:
            return None
        if self.next_sample - beat.sample < STALE_RATE_S * self.fs:
            return beat.heart_rate_bpm
        return (
            0.0
            if any(a.kind == "asystole" and a.active for a in self.alarms.list_active_or_latched())
            else None
        )

    @property
    def st_mv(self) -> dict[str, float | None]:
        """The ST level of each lead in the last trend event. Empty if that has expired."""
        return trend.st_mv if (trend := self._current_trend) else {}

    @property
    def st_change_mv(self) -> dict[str, float | None]:
        return trend.st_change_mv if (trend := self._current_trend) else {}

    @property
    def qtc_ms(self) -> float | None:
        return trend.qtc_ms if (trend := self._current_trend) else None

    @property
    def hrv(self) -> Hrv | None:
        return trend.hrv if (trend := self._current_trend) else None

    @property
    def forecasts(self) -> list[Forecast]:
        return trend.forecasts if (trend := self._current_trend) else []

    @property
    def projections(self) -> list[Projection]:
        return trend.projections if (trend := self._current_trend) else []

    @property
    def _current_trend(self) -> Trend | None:
        trend, max_age_s = self.last_trend, self.settings.models.trend_interval_s + STALE_TREND_S
        is_current = trend and self.next_sample - trend.sample < max_age_s * self.fs
        return trend if is_current and not self.models.learning else None

    @property
    def quality(self) -> float:
        """The signal quality of the last second, from 0 (only noise, or missing) to 1 (clean)."""
        return self._kernel_state.quality.value

    @property
    def lead_quality(self) -> list[float]:
        return self._kernel_state.leads["recent_quality"].tolist()

    @property
    def waveform_end(self) -> int:
        """The source sample before which the conditioned signal is complete."""
        return self._kernel_state.origin + math.floor(
            self._kernel_state.conditioned_count * self._kernel_state.step
        )

    def waveform(self, start: float, stop: float) -> Waveform:
        """Return the conditioned signal from source sample `start` to `stop`.

        Only the last 16 s are available.
        """
        origin, step = self._kernel_state.origin, self._kernel_state.step
        span = (math.ceil((sample - origin) / step) for sample in (start, stop))
        first, values = self._kernel_state.read_conditioned_signal(*span)
        pulses = [
            origin + round(pulse * step)
            for pulse in self._kernel_state.find_pulses(first, first + len(values))
        ]
        return Waveform(origin + first * step, RATE_HZ, values, tuple(pulses))

    def snapshot(self) -> bytes:
        """Return the complete state as bytes, for `restore`."""
        state = snapshot.Snapshot(
            stream=self.stream,
            fs=self.fs,
            leads=self.leads,
            origin=self._kernel_state.origin,
            next_sample=self.next_sample,
            next_seq=self.sequencer.next_seq,
            beat_counts=self.beat_counts,
            last_beat=self.last_beat,
            last_trend=self.last_trend,
            stream_state=snapshot.store_array(self._kernel_state.stream),
            lead_state=snapshot.store_array(self._kernel_state.leads),
            raw=self._kernel_state.raw.reshape(-1).view(np.uint8).data,
            alarms=self.alarms.take_snapshot(),
            models=self.models.take_snapshot(),
        )
        return snapshot.encode_snapshot(state)

    @classmethod
    def restore(
        cls, data: bytes, settings: SettingsSource = None, *, plugins: Iterable[PluginSource] = ()
    ) -> Self:
        """Return an Analyzer that resumes exactly from the snapshot `data`.

        A snapshot holds neither `settings` nor the code of `plugins`, so pass them again.
        """
        state = snapshot.decode_snapshot(data)
        self = cls(state.fs, state.leads, stream=state.stream, settings=settings, plugins=plugins)
        self.sequencer.next_seq.update(state.next_seq)
        self.beat_counts = state.beat_counts
        self.last_beat, self.last_trend = state.last_beat, state.last_trend
        snapshot.load_array(state.stream_state, self._kernel_state.stream, "stream_state")
        snapshot.load_array(state.lead_state, self._kernel_state.leads, "lead_state")
        self._kernel_state.raw.reshape(-1).view(np.uint8)[:] = state.raw
        self._kernel_state.origin = state.origin
        self._sample_offset = state.next_sample - self._received.value
        if status := state.last_second:
            self._kernel_state.quality.value = status["quality"]
            self._kernel_state.has_no_usable_lead.value = not status["usable_leads"]
        self.alarms.restore_snapshot(state.alarms)
        self.models.restore_snapshot(state.models)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A default copy would share the array addresses in the original's handle.
        return self.restore, (self.snapshot(), self.settings)

    # These three belong to the batch interface, which `monitor.analysis.batch` describes. They are
    # not public API.

    def get_kernel_handle(self) -> Array:
        """Return this stream's handle for a `Batch`. A copy is valid until the next `skip`."""
        return self._kernel_state.handle

    def serialize_last_beat(self) -> None:
        """Store the last beat as bytes, so that the next stream's beat reuses its cached memory."""
        if type(self._last_beat) is Beat:
            self._last_beat = _pack_beat(self._last_beat)

    def process_reports(self, reports: PackedReports) -> list[Event]:
        """Return the events for the kernels' `reports` on one block, in order of decision."""
        events: list[Event] = []
        alarms = self.alarms
        for report in unpack_reports(reports):
            if type(report) is BeatObservation:
                beat = report.beat
                if beat.decided_sample > alarms.next_deadline:
                    events += alarms.on_deadline()
                self._emit_beat(report, events)
                events += alarms.on_beat(beat, report)
                may_have_changed = report.model_update or not self._reported_conditions
                if may_have_changed and self.models.conditions != self._reported_conditions:
                    events += self._report_model_conditions(beat.decided_sample)
            elif type(report) is SignalStatus:
                events += alarms.on_signal_status(report)
        if self.next_sample > alarms.next_deadline:
            events += alarms.on_deadline()
        return events

    def _analyse_chunk(self, block: Array) -> PackedReports:
        return analyse_batch(Batch.from_block(self._kernel_state.handle, block)).get(0, NO_REPORTS)

    def _emit_beat(self, observation: BeatObservation, events: list[Event]) -> None:
        self._last_beat = beat = observation.beat
        beat.stream, beat.seq = self.stream, self.sequencer.allocate_seq("beat")
        self.beat_counts[beat.label] += 1
        if error := self.settings.hermite_error:
            beat.hermite = self._fit_qrs(beat, self.waveform, self.fs, self.leads, error)
        events.append(beat)
        if observation.model_update:
            for event in self.models.process_update(beat, observation.model_update):
                events.append(event)
                if isinstance(event, Trend):
                    self.last_trend = event

    def _report_model_conditions(self, sample: int) -> Sequence[Event]:
        self._reported_conditions = conditions = self.models.conditions
        return [
            event
            for kind, condition in conditions.items()
            for event in self.alarms.set_condition(
                kind, condition, sample, self.models.last_cause_samples.get(kind)
            )
        ]
