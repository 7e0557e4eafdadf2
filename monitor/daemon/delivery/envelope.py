"""The unit that passes through the outbox."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from monitor.daemon.delivery.publisher import Message
from monitor.daemon.stream_state.routes import Route
from monitor.protocol.events import Event


class Envelope(Struct, gc=False):
    """Some events of one stream, and the progress report for its source."""

    stream: str
    events: Sequence[Event]  # replaced by `messages` once they are encoded
    route: Route | None = None  # destination of the progress report
    analysed: int = 0  # the next sample to analyse, in the source's numbering
    arrival_time: float | None = None  # of the oldest block that produced the events
    callback: Callable[[], object] | None = None  # called after publishing
    messages: Sequence[Message] = ()
