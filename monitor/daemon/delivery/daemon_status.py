"""Publish the daemon's own status: its heartbeat, and the start and end of each fault."""

import logging
import time

from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.ward_alarms import WardAlarms

log = logging.getLogger("qrsmon")

_REPEAT_INTERVAL_S = 60.0
_LOSS_NOTICE_S = 3600.0  # for which a loss of data is reported
_TRIM_NOTICE_INTERVAL_S = 3600.0
_RECOVERY_EVENTS = {
    "overloaded": ("caught_up", "The daemon has caught up."),
    "storage_failed": ("storage_recovered", "The disk works again, and all is saved."),
    "recording_failed": ("recording_resumed", "Recordings and trends are being kept again."),
}


class StatusReporter:
    def __init__(self, publisher: Publisher, alarms: WardAlarms, counters: Counters) -> None:
        self._publisher = publisher
        self._alarms = alarms
        self._counters = counters
        self._faults: dict[str, tuple[str, float]] = {}  # by status: message, last publication time
        self._loss_message = ""
        self._loss_expiry_time = self._next_trim_notice_time = 0.0
        self._reported_trim_count = 0

    def publish_heartbeat(self) -> None:
        self._publisher.publish_status(
            "heartbeat",
            "The daemon is alive.",
            cursor=self._alarms.published_cursor,
            overloaded=self._counters.overloaded,
            storage_ok=self._counters.storage_ok,
        )

    def publish_current_status(self) -> None:
        """Publish the active faults and a heartbeat, for a new subscriber."""
        for status, (message, _) in self._faults.items():
            self._publisher.publish_status(status, message)
        if self._counters.storage_lost:
            self._publisher.publish_status("storage_lost", self._loss_message)
        self.publish_heartbeat()

    def report_faults(self, storage_error: str | None, recording_error: str | None) -> None:
        counters = self._counters
        counters.storage_ok = storage_error is None
        self._update_fault(
            "storage_failed",
            storage_error and f"Monitoring goes on, but is not being saved: {storage_error}.",
        )
        counters.storage_lost = time.monotonic() < self._loss_expiry_time
        counters.recording_ok = recording_error is None
        self._update_fault(
            "recording_failed",
            recording_error and f"Recordings and trends are not being kept: {recording_error}.",
        )
        overload_message = (
            f"The daemon is overloaded: analysis is up to {counters.lag_seconds:.0f} s behind."
        )
        self._update_fault("overloaded", overload_message if counters.overloaded else None)

    def report_trims(self, record_gb: float) -> None:
        """Announce that the recorder has deleted ECG, at most once in _TRIM_NOTICE_INTERVAL_S."""
        trim_count, now = self._counters.recording_trims, time.monotonic()
        if trim_count > self._reported_trim_count and now >= self._next_trim_notice_time:
            self._reported_trim_count = trim_count
            self._next_trim_notice_time = now + _TRIM_NOTICE_INTERVAL_S
            message = (
                f"The archive has reached record_gb = {record_gb:g}, "
                "so the oldest ECG is being deleted before record_days have passed."
            )
            log.warning("%s", message)
            self._publisher.publish_status("recording_trimmed", message, record_gb=record_gb)

    def report_loss(self, description: str, *, is_restored: bool) -> None:
        """Announce a loss of files. Unless `is_restored`, it is reported for _LOSS_NOTICE_S."""
        if is_restored:
            message = f"{description}. The streams and their alarms are being saved again."
        else:
            message = f"{description}. Alarms and limits may be missing, so check each bed."
            self._loss_message, self._counters.storage_lost = message, True
            self._loss_expiry_time = time.monotonic() + _LOSS_NOTICE_S
        log.error("%s", message)
        self._counters.storage_errors += 1
        self._publisher.publish_status("storage_lost", message)

    def _update_fault(self, status: str, message: str | None) -> None:
        """Publish the fault `status` if it is new or due again. A `message` of None clears it."""
        now = time.monotonic()
        if message is None:
            if self._faults.pop(status, None):
                log.warning("%s", _RECOVERY_EVENTS[status][1])
                self._publisher.publish_status(*_RECOVERY_EVENTS[status])
        elif status not in self._faults or now - self._faults[status][1] > _REPEAT_INTERVAL_S:
            self._faults[status] = message, now
            log.error("%s", message)
            self._publisher.publish_status(status, message)
