"""Send samples to a daemon, and resume the streams after an outage."""

import math
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from types import TracebackType
from typing import Self

from monitor.client.connection import DEFAULT_INGEST
from monitor.client.ingest_connection import POLL_INTERVAL_S, IngestConnection
from monitor.client.keys import Keys
from monitor.client.out_stream import OutStream
from monitor.errors import RefusedError, UnreachableError
from monitor.protocol import frames

_INTERRUPT_CLOSE_TIMEOUT_S = 2


class Sender:
    """Sends the samples of any number of streams to a daemon, over one connection.

    After an outage, the sender reconnects and resends what the daemon has missed. Only one thread
    may use a sender at a time.

    Parameters
    ----------
    endpoint
        The daemon's ingest endpoint.
    keys
        The CURVE keys, for a daemon that requires them.
    timeout
        How many seconds to wait for the first connection.
    outage_timeout
        How many seconds to wait for a reconnection.

    Examples
    --------
    >>> with qrsmon.Sender("tcp://127.0.0.1:5770") as sender:
    ...     stream = sender.open("bed1", fs=250, leads=["II"])
    ...     stream.send([0.0] * 25)
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_INGEST,
        *,
        keys: Keys | None = None,
        timeout: float = 10.0,
        outage_timeout: float = math.inf,
    ) -> None:
        self._ingest = IngestConnection(endpoint, keys, timeout, outage_timeout)
        self._source_id = secrets.token_hex(8)
        self._channel_ids = count()

    def open(
        self,
        stream: str,
        fs: float,
        leads: Sequence[str],
        *,
        units: frames.Units = "mV",
        first_sample: int = 0,
        synthetic: bool = False,
        gain_is_guessed: bool = False,
        wait: bool = True,
    ) -> OutStream:
        """Announce `stream` and return it. Without `wait`, a later call raises any rejection."""
        announce = frames.build_announce(
            stream,
            fs,
            leads,
            units=units,
            channel=next(self._channel_ids),
            first_sample=int(first_sample),
            source=self._source_id,
            synthetic=synthetic,
            gain_is_guessed=bool(gain_is_guessed),
        )
        out_stream = OutStream(self._ingest, announce)
        self._ingest.add_channel(announce.channel, out_stream)
        if wait:
            out_stream._wait_until(lambda: out_stream._window_samples > 0)
        return out_stream

    @contextmanager
    def bundle(self) -> Iterator[None]:
        """Pack the blocks sent inside the `with` into shared frames, to save CPU at both ends.

        The last frame is sent on exit, so inside the `with`, wait only by calling `sleep`.
        """
        ingest = self._ingest
        was_bundling, ingest.is_bundling = ingest.is_bundling, True
        try:
            yield
        finally:
            ingest.is_bundling = was_bundling
            if not (was_bundling or ingest.connection.socket.closed):
                ingest.send_bundle()

    def sleep(self, seconds: float) -> None:
        """Sleep for `seconds`, like `time.sleep`, but keep handling replies and reconnections."""
        deadline = time.monotonic() + seconds
        self._ingest.poll()
        while (remaining_s := deadline - time.monotonic()) > 0:
            time.sleep(min(remaining_s, POLL_INTERVAL_S))
            self._ingest.poll()

    def close(self, timeout: float = math.inf) -> None:
        """End every stream, wait up to `timeout` seconds until all is analysed, and disconnect."""
        try:
            for stream in list(self._ingest.channels.values()):
                stream.close(wait=False)
            self._ingest.wait_until(lambda: not self._ingest.channels, timeout)
        finally:
            self._ingest.connection.close()
        if self._ingest.pending_errors:
            raise self._ingest.pending_errors.pop(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        exception_type: type[BaseException] | None,
        _: BaseException | None,
        __: TracebackType | None,
    ) -> None:
        if exception_type is None:
            self.close()
        elif (
            issubclass(exception_type, KeyboardInterrupt | RefusedError)
            and self._ingest.connection.is_connected
        ):
            with suppress(UnreachableError, RefusedError):
                self.close(_INTERRUPT_CLOSE_TIMEOUT_S)
        else:
            # The source has failed. Its streams stay open, so that the daemon raises `no_data`.
            self._ingest.connection.close()
