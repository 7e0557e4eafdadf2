"""The header fields that every event of one stream has."""

from typing import TypedDict


class EventHeader(TypedDict):
    stream: str
    seq: int
    sample: int
    t: float


class EventSequencer:
    """Assigns sequence numbers to a stream's events, with a separate counter for each topic."""

    __slots__ = "fs", "next_seq", "stream"

    def __init__(self, stream: str, fs: float) -> None:
        self.stream = stream
        self.fs = fs
        self.next_seq: dict[str, int] = {}

    def allocate_seq(self, counter: str) -> int:
        """Return the next `seq` of `counter`, which is an event type or an alarm kind."""
        seq = self.next_seq.get(counter, 0)
        self.next_seq[counter] = seq + 1
        return seq

    def make_header(self, counter: str, sample: int) -> EventHeader:
        seq = self.allocate_seq(counter)
        return {"stream": self.stream, "seq": seq, "sample": sample, "t": sample / self.fs}
