"""`qrsmon init`."""

import os
from pathlib import Path

import click

from monitor.errors import InputError

_PACKAGE_DIRECTORY = Path(__file__).parent.parent


@click.command()
@click.argument("output_directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--force", is_flag=True, help="Replace the files that differ.")
def command(output_directory: Path, force: bool) -> None:
    """Write settings files for qrsmon, Prometheus, Alertmanager, Grafana and systemd.

    If any of them already exists with other contents, nothing is written.
    """
    from monitor.output.writing import write_file

    # The templates are inside the package in a wheel, and next to it in a checkout.
    candidates = _PACKAGE_DIRECTORY / "config", _PACKAGE_DIRECTORY.parent / "config"
    template_directory = next(directory for directory in candidates if directory.is_dir())
    files = {
        output_directory / path.relative_to(template_directory): path.read_bytes()
        for path in sorted(template_directory.rglob("*"))
        if path.is_file() and not path.name.startswith(".")
    }
    paths_to_write = [
        path for path in files if not (path.is_file() and path.read_bytes() == files[path])
    ]
    if not force and (conflicts := [str(path) for path in paths_to_write if os.path.lexists(path)]):
        raise InputError(
            "these files differ from qrsmon's templates, so nothing was written: "
            f"{', '.join(conflicts)}; choose another directory, or replace them with --force"
        )
    for path in paths_to_write:
        click.echo(write_file(path, files[path]))
    click.echo(f"Start the daemon with: qrsmon run --config {output_directory / 'qrsmon.toml'}")
