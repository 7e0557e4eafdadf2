"""Build and connect the components of the output path."""

from collections.abc import Callable

import zmq

from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.dispatcher import Dispatcher
from monitor.daemon.delivery.journal_queue import JournalQueue
from monitor.daemon.delivery.outbox import Outbox
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.recorder_feed import RecorderFeed
from monitor.daemon.delivery.replies import ReplySender
from monitor.daemon.delivery.strip_capture import StripCapture
from monitor.daemon.delivery.ward_alarms import WardAlarms
from monitor.daemon.store.journal import Journal
from monitor.daemon.store.recorder import Recorder


class Outputs:
    """The components, for a class that uses most of them. Other classes take only their own."""

    def __init__(
        self,
        journal: Journal,
        recorder: Recorder,
        publisher: Publisher,
        ingest_socket: zmq.Socket[bytes],
        counters: Counters,
        wake_loop: Callable[[], None],
    ) -> None:
        self.alarms = alarms = WardAlarms(journal.recovered_state, journal.last_cursor)
        self.journal_queue = queue = JournalQueue(journal, alarms)
        self.strips = StripCapture(queue)
        self.recorder_feed = feed = RecorderFeed(recorder)
        self.replies = ReplySender(ingest_socket)
        self.outbox = Outbox(alarms, queue, feed, self.replies, publisher, counters, wake_loop)
        self.dispatcher = Dispatcher(alarms, queue, self.strips, feed, self.outbox, counters)
