"""Pass the contents of the streams' write buffers to the recorder."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future

from monitor.daemon.store.archive import Archive
from monitor.daemon.store.recorder import Recorder
from monitor.daemon.store.write_buffer import WriteBatch
from monitor.daemon.stream_state.stream import Stream


class RecorderFeed:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._urgent_streams: set[Stream] = set()
        self._final_batches: list[WriteBatch | None] = []  # of finished segments

    def request_urgent_write(self, stream: Stream) -> bool:
        """Include `stream` in the next urgent write. Return False if the recorder is failing."""
        if self._recorder.error:
            return False
        self._urgent_streams.add(stream)
        return True

    def finish_segment(self, stream: Stream) -> None:
        """Queue the final batch of the current segment of `stream`."""
        self._urgent_streams.discard(stream)
        batch = stream.write_buffer.take_batch(stream.position, time.time(), is_last=True)
        self._final_batches.append(batch)

    def start_urgent_write(self) -> Future[None] | None:
        """Submit the recorded signal that events are waiting for. Return None if there is none."""
        is_needed = self._urgent_streams or any(
            batch and batch.buffer.is_recording for batch in self._final_batches
        )
        write = self.submit_write_buffers(self._urgent_streams) if is_needed else None
        self._urgent_streams.clear()
        return write

    def submit_write_buffers(self, streams: Iterable[Stream]) -> Future[None] | None:
        """Submit the buffered data of `streams` and of finished segments."""
        now, final_batches, self._final_batches = time.time(), self._final_batches, []
        batches = [stream.take_write_batch(now) for stream in streams]
        return self._recorder.write([*final_batches, *batches])

    def read_archive[T](self, stream: Stream | None, query: Callable[[Archive], T]) -> Future[T]:
        """Run `query` on the archive, after submitting the buffered data of `stream`."""
        self.submit_write_buffers(filter(None, [stream]))
        return self._recorder.read(query)
