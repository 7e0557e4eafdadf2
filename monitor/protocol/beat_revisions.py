"""Apply to each beat the revision in the next beat's `previous` field."""

from collections.abc import Iterable, Iterator

from msgspec.structs import asdict

from monitor.protocol.events import Beat, Event

REPOLARISATION_FIELDS = ("t_peak_sample", "t_end_sample", "qt_ms", "qtc_ms")


class FinalBeat(Beat, kw_only=True, tag="beat"):
    """A beat with its final label and repolarisation, taken from the next beat's `previous`."""

    t_peak_sample: int | None = None
    t_end_sample: int | None = None
    qt_ms: float | None = None
    qtc_ms: float | None = None
    st_mv: dict[str, float | None] = {}  # noqa: RUF012


def apply_revisions(events: Iterable[Event]) -> Iterator[Event]:
    """Yield one stream's `events` in order, with each beat converted to a `FinalBeat`.

    A beat and the events after it are buffered until the next beat or the end of `events`.
    """
    buffered: list[Event] = []
    try:
        for event in events:
            if isinstance(event, Beat):
                ready, buffered = buffered, [FinalBeat(**asdict(event))]
                if ready and event.previous and event.previous.sample == ready[0].sample:
                    for field, value in asdict(event.previous).items():
                        setattr(ready[0], field, value)
                yield from ready
            elif buffered:
                buffered.append(event)
            else:
                yield event
    except Exception, KeyboardInterrupt:  # do not lose the events from before the failure
        yield from buffered
        raise
    yield from buffered
