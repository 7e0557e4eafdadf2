"""Restore the streams that were open when the previous daemon stopped or crashed."""

from collections import defaultdict
from collections.abc import Iterator

from monitor.analysis.analyzer import Analyzer
from monitor.daemon.delivery.ward_alarms import WardAlarms, measure_wall_duration
from monitor.daemon.store.catch_up import CatchUp
from monitor.daemon.store.changes import Change
from monitor.daemon.store.checkpoints import Checkpoint, Checkpoints
from monitor.daemon.store.journal_database import RecoveredState, StreamOpened
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.bed_settings import BedSettings
from monitor.errors import QrsmonError
from monitor.protocol.events import Alarm
from monitor.protocol.frames import Announce


def create_analyzer(announce: Announce, settings: BedSettings, first_sample: int) -> Analyzer:
    analyzer = Analyzer(
        announce.fs,
        announce.leads,
        stream=announce.stream,
        settings=settings.resolve_settings(announce.stream),
        first_sample=first_sample,
        gain_is_guessed=announce.gain_is_guessed,
    )
    analyzer.alarms.set_duration_source(measure_wall_duration)
    return analyzer


def recover_streams(
    settings: BedSettings, journal: RecoveredState, checkpoints: Checkpoints, alarms: WardAlarms
) -> Iterator[Stream]:
    """Yield the streams, with models from `checkpoints` and alarms from the newer `journal`."""
    unrestored = {entry.announce.stream: entry for entry in journal.open_streams}
    changes = defaultdict(list)
    for change in journal.changes:
        changes[change.event.stream].append(change)
    for checkpoint in checkpoints.load_all():
        name = checkpoint.announce.stream
        entry = unrestored.get(name)
        if not (journal.is_incomplete or (entry and entry.started == checkpoint.started)):
            checkpoints.delete(name)  # that stream had ended
            continue
        if journal.is_incomplete and not settings.overrides.get(name):
            settings.restore_bed(name, checkpoint.overrides, checkpoint.patient)
        if analyzer := _restore_analyzer(checkpoint, settings, checkpoints):
            unrestored.pop(name, None)
            entry = entry or StreamOpened(checkpoint.announce, checkpoint.started)
            stream = _build_stream(entry, analyzer, alarms.get_latest(name), changes[name])
            if analyzer.next_sample > stream.write_buffer.segment.first_sample:
                stream.write_buffer.point = checkpoint.point
            yield stream
    for name, entry in unrestored.items():
        first_sample = entry.announce.first_sample + entry.offset
        analyzer = create_analyzer(entry.announce, settings, first_sample)
        latest = alarms.get_latest(name)
        # Alarms that replaying from `first_sample` cannot reproduce.
        earlier_alarms = [
            alarm
            for alarm in latest
            if alarm.sample < first_sample or (alarm.wall_time or 0) < entry.started
        ]
        replayed_kinds = {alarm.kind for alarm in latest if alarm not in earlier_alarms}
        counts = alarms.get_next_seq(name).items()
        analyzer.sequencer.next_seq |= {
            kind: seq for kind, seq in counts if kind not in replayed_kinds
        }
        analyzer.alarms.adopt_alarms(earlier_alarms)
        later_changes = [change for change in changes[name] if change.event.sample >= first_sample]
        for change in changes[name][: len(changes[name]) - len(later_changes)]:  # not replayed
            analyzer.sequencer.next_seq["status"] = change.event.seq + 1
        yield _build_stream(entry, analyzer, latest, later_changes)


def _build_stream(
    entry: StreamOpened, analyzer: Analyzer, latest: list[Alarm], changes: list[Change]
) -> Stream:
    stream = Stream(entry.announce, analyzer, entry.started, entry.offset, entry.segment)
    stream.start_catch_up(CatchUp(entry.announce, analyzer, latest, changes))
    # Their remaining time is unknown.
    stream.silence_deadlines = dict.fromkeys(analyzer.alarms.list_kinds(), 0.0)
    return stream


def _restore_analyzer(
    checkpoint: Checkpoint, settings: BedSettings, checkpoints: Checkpoints
) -> Analyzer | None:
    name = checkpoint.announce.stream
    try:
        analyzer = Analyzer.restore(checkpoint.analyzer, settings.resolve_settings(name))
    except MemoryError:
        raise QrsmonError(f"there is no memory to restore the stream {name!r}") from None
    except Exception as error:  # no file may prevent startup
        checkpoints.quarantine_checkpoint(name, f"stream {name}: {error}")
        return None
    analyzer.alarms.set_duration_source(measure_wall_duration)
    return analyzer
