"""`qrsmon run`."""

import logging

import click

from monitor.cli.options import add_plugin_option
from monitor.errors import QrsmonError
from monitor.settings.daemon import DaemonSettings

_DEFAULTS = DaemonSettings()


@click.command()
@click.option("--config", "config_path", metavar="FILE", help="A TOML settings file.")
@add_plugin_option
@click.option("--ingest", metavar="EP", help=f"Where sources send.  [default: {_DEFAULTS.ingest}]")
@click.option(
    "--events", metavar="EP", help=f"Where subscribers connect.  [default: {_DEFAULTS.events}]"
)
@click.option(
    "--http", metavar="HOST:PORT", help=f"The ward page and metrics.  [default: {_DEFAULTS.http}]"
)
@click.option(
    "--state-dir",
    metavar="DIR",
    help="The directory for the journal, checkpoints and archive.  "
    "[default: ~/.local/state/qrsmon]",
)
@click.option("--cores", type=click.IntRange(1, 256), help="Threads for analysis.  [default: 1]")
@click.option(
    "--record/--no-record",
    default=None,
    help="Record every stream's samples, so that you can review and export them.",
)
@click.option("--insecure", is_flag=True, help="Listen on the network without keys or a token.")
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    show_default=True,
    help="The lowest severity to log.",
)
@click.option(
    "--log-format",
    type=click.Choice(["text", "json"], case_sensitive=False),
    default="text",
    show_default=True,
    help="With json, each line is an object.",
)
def command(
    config_path: str | None,
    plugins: tuple[str, ...],
    insecure: bool,
    log_level: str,
    log_format: str,
    **daemon_options: str | int | None,
) -> None:
    """Run the daemon.

    It runs until Ctrl-C or SIGTERM, and SIGHUP makes it reload the settings file. Options take
    precedence over that file. Port 0 means any free port.
    """
    from monitor.daemon.common.logs import configure_logging
    from monitor.daemon.service import serve
    from monitor.settings.load import load_config

    configure_logging(log_level, as_json=log_format == "json")
    overrides = {name: value for name, value in daemon_options.items() if value is not None}
    security = {"insecure": True} if insecure else {}
    try:
        config = load_config(config_path, plugins)
        serve(config.apply_options(daemon=overrides, security=security))
    except Exception as error:
        if log_format != "json":
            raise
        is_bug = not isinstance(error, QrsmonError)
        logging.getLogger("qrsmon").critical("%s", error, exc_info=is_bug)
        raise SystemExit(1) from None
