"""The Python client: send samples, receive events, and act on alarms."""

from monitor.client.control import Control
from monitor.client.keys import Keys
from monitor.client.sender import Sender
from monitor.client.subscriber import Subscriber
from monitor.errors import RefusedError, UnreachableError

__all__ = ["Control", "Keys", "RefusedError", "Sender", "Subscriber", "UnreachableError"]
