"""Send replies to sources on the ingest socket."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import zmq

from monitor.daemon.delivery.envelope import Envelope
from monitor.protocol import frames

# pyzmq's enums are slow to combine.
_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.SNDMORE)


class ReplySender:
    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket

    def send_reply(self, peer: bytes, message: frames.Reply) -> bool:
        """Send `message` to `peer`. Return False if it has disconnected."""
        try:
            self._socket.send(peer, _MORE | _NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH
        with suppress(zmq.Again):
            self._socket.send(frames.encode(message), _NOBLOCK)
        return True

    def report_progress(self, envelopes: Iterable[Envelope]) -> None:
        """Send each peer one report that covers all of its streams in `envelopes`."""
        by_peer = defaultdict(list)
        for envelope in envelopes:
            if envelope.route:
                peer, channel = envelope.route
                by_peer[peer].append((channel, envelope.analysed))
        for peer, analysed in by_peer.items():
            self.send_reply(peer, frames.Progress(analysed=analysed))
