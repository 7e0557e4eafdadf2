"""Page someone for every high-priority alarm, including those raised while the pager was off.

Usage: python pager.py tcp://127.0.0.1:5771
"""

import sys
from contextlib import suppress

import qrsmon


def send_page(text):
    """Replace this with your text message, chat message or siren."""
    print(f"PAGE {text}", flush=True)


# The file stores the pager's cursor in the daemon's alarm journal. If `send_page` raises an error,
# the cursor does not advance, so the same alarm is delivered again when the pager is restarted.
subscriber = qrsmon.Subscriber(sys.argv[1], ["alarm/"], resume="pager.json")

with suppress(KeyboardInterrupt), subscriber:
    for event in subscriber:
        match event:
            case qrsmon.Alarm(priority="high", state="raised"):
                send_page(f"{event.stream}: {event.message}")
            case qrsmon.Status():  # a connection status, such as a lost daemon
                send_page(event.message)
