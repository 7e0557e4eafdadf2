"""Notifications to systemd, if it started the daemon: see sd_notify(3)."""

import os
import socket
from contextlib import suppress


def send_notification(state: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.setblocking(False)
            systemd.sendto(state, "\0" + address[1:] if address[0] == "@" else address)


def ping_watchdog() -> None:
    """Call this from the loop, so that the watchdog restarts a daemon whose loop is stuck."""
    if "WATCHDOG_USEC" in os.environ:
        send_notification(b"WATCHDOG=1")
