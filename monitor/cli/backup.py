"""`qrsmon backup`."""

import os
from pathlib import Path

import click


@click.command()
@click.argument(
    "backup_directory", metavar="NEW_DIR", type=click.Path(readable=False, path_type=Path)
)
@click.option(
    "--state-dir",
    metavar="DIR",
    type=click.Path(readable=False, path_type=Path),
    help="The daemon's state directory.  [default: ~/.local/state/qrsmon]",
)
def command(backup_directory: Path, state_dir: Path | None) -> None:
    """Copy a daemon's journal, checkpoints and archive.

    This is safe while the daemon runs. The copy is a state directory, which `history` can read and
    `run` can start from.
    """
    from monitor.daemon.store.backup import back_up_state
    from monitor.daemon.store.state_dir import PRIVATE_UMASK, get_default_state_dir

    os.umask(PRIVATE_UMASK)
    checkpoint_count = back_up_state(state_dir or get_default_state_dir(), backup_directory)
    click.echo(
        f"Copied to {backup_directory}: the journal, "
        f"and the checkpoints of {checkpoint_count} streams."
    )
