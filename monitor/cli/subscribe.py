"""`qrsmon subscribe`."""

import signal
from collections.abc import Sequence

import click

from monitor.cli.connection_options import add_daemon_options
from monitor.cli.event_formatting import add_json_lines_option, echo_event, format_event
from monitor.client.keys import Keys
from monitor.client.subscriber import Subscriber
from monitor.protocol.events import Event
from monitor.protocol.requests import SUBSCRIBER_STREAM

_POLL_TIMEOUT_S = 0.2  # bounds the delay between a signal and the exit


@click.command()
@click.argument("topics", metavar="[TOPIC]...", nargs=-1)
@add_daemon_options
@add_json_lines_option
@click.option(
    "--resume",
    metavar="FILE",
    help="Store the last alarm's cursor in this file, and start with the alarms missed since the "
    "last run.",
)
def command(
    topics: Sequence[str],
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
    resume: str | None,
) -> None:
    """Print a daemon's events as they happen.

    A TOPIC is a prefix of beat/STREAM/, alarm/STREAM/KIND, trend/STREAM/ or status/STREAM/.
    With no TOPIC, every event is printed. The output starts with the active and latched alarms, and
    any alarm that is missed is fetched from the daemon.
    """
    received_signals: list[int] = []
    # The handler only records the signal, so that the loop stops between events.
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, lambda number, _: received_signals.append(number))
    with Subscriber(endpoints, topics, keys=keys, resume=resume) as subscriber:
        has_reported_join = False
        while not received_signals:
            event = subscriber.receive(
                _POLL_TIMEOUT_S if has_reported_join else _POLL_TIMEOUT_S / 10
            )
            if not has_reported_join and subscriber.joined:
                has_reported_join = True
                click.echo(f"Subscribed to {', '.join(endpoints)}", err=True)
            if event:
                _print_event(event, tuple(topics) or ("",), as_json)


def _print_event(event: Event, topics: tuple[str, ...], as_json: bool) -> None:
    """Print `event` if it matches `topics`.

    A connection status is for the operator, so it is always printed as text, if necessary on
    standard error.
    """
    is_requested = event.topic.startswith(topics)
    if is_requested:
        echo_event(event, as_json)
    if event.stream == SUBSCRIBER_STREAM and (as_json or not is_requested):
        click.echo(format_event(event), err=True)
