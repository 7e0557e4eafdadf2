"""The exceptions for errors that the user can correct, as opposed to bugs."""

from typing import Literal

RefusalReason = Literal[
    "malformed",
    "version",
    "frame_size",
    "name",
    "streams",
    "leads",
    "rate",
    "jump",
    "window",
    "duplicate",
    "unknown_channel",
    "ended",
    "failed",
    "key",
]


class QrsmonError(Exception):
    """The base class. The message names the cause, and commands print it without a traceback."""


class InputError(QrsmonError, ValueError):
    """A value, a setting or a file is invalid."""


class RefusedError(InputError):
    """The daemon rejected a stream or a frame. `reason` is a machine-readable error code."""

    def __init__(self, reason: RefusalReason, message: str, channel: int | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.channel = channel


class RequestError(QrsmonError):
    """The daemon responded to a request with an error."""


class UnreachableError(QrsmonError, ConnectionError):
    """No daemon responded before the timeout."""
