"""`qrsmon demo`."""

import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.connection_options import Duration
from monitor.cli.event_formatting import add_json_lines_option, echo_event
from monitor.cli.options import (
    RECORD_HELP,
    add_baud_option,
    add_config_option,
    add_plugin_option,
    add_record_options,
    add_speed_option,
)
from monitor.cli.replay import open_tracks
from monitor.protocol.events import Alarm, Event, Status

if TYPE_CHECKING:
    from monitor.settings.load import Config

_DEFAULT_ADDRESS_HELP = "[default: the same as for run, or else a free port]"


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="[RECORD]...", nargs=-1)
@add_speed_option
@click.option("--duration", type=Duration(), help="Stop after this time, such as 90 or 5m.")
@click.option("--loop", is_flag=True, help="Start the records again at their end.")
@add_json_lines_option
@click.option(
    "--http", metavar="HOST:PORT", help=f"The ward page and metrics.  {_DEFAULT_ADDRESS_HELP}"
)
@click.option(
    "--ingest", metavar="EP", help=f"Where other sources can send.  {_DEFAULT_ADDRESS_HELP}"
)
@click.option(
    "--events", metavar="EP", help=f"Where subscribers can connect.  {_DEFAULT_ADDRESS_HELP}"
)
@add_record_options
@add_baud_option
@add_plugin_option
@add_config_option
def command(
    record_names: Sequence[str],
    speed: float | None,
    duration: float | None,
    loop: bool,
    as_json: bool,
    read_options: dict[str, Any],
    config: Config,
    **addresses: str | None,
) -> None:
    """Run a daemon, play patients to it, and print their alarms.

    With no RECORD, the patients are synthetic and play until Ctrl-C. The daemon records them, and
    deletes all its stored data when it stops.
    """
    from monitor.cli.demo_session import (
        create_synthetic_tracks,
        play_and_subscribe,
        run_demo_daemon,
    )

    def print_event(event: Event) -> None:
        is_notable_status = isinstance(event, Status) and event.status != "learnt"
        if as_json or is_notable_status or isinstance(event, Alarm):
            echo_event(event, as_json)

    def print_message(text: str) -> None:
        click.echo(text, err=as_json)

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        tracks = (
            open_tracks(record_names, read_options) if record_names else create_synthetic_tracks()
        )
        with run_demo_daemon(config.apply_options(daemon={"record": True}), addresses) as daemon:
            print_message("qrsmon demo. For research; not a medical device.")
            if not record_names:
                print_message(
                    f"The {len(tracks)} patients are synthetic: no signal here is a person's."
                )
            print_message(f"  Ward page   {click.style(daemon.http, bold=True)}")
            print_message(f"  Metrics     {daemon.http}/metrics")
            print_message(f"  Every beat  qrsmon subscribe --from {daemon.events}")
            print_message("Alarms appear below as they happen. Ctrl-C stops.\n")
            play_and_subscribe(
                daemon, tracks, print_event, speed=speed, loop=loop, duration_s=duration
            )
