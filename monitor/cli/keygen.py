"""`qrsmon keygen`."""

import os
import secrets
from pathlib import Path

import click
import zmq

from monitor.errors import InputError

_TOKEN_BYTES = 32
_PRIVATE_MODE = 0o600  # readable only by the owner
_PUBLIC_MODE = 0o644  # readable by everyone


@click.command()
@click.argument("name", type=click.Path(path_type=Path))
@click.option("--token", is_flag=True, help="Create an HTTP token, NAME.token, instead of keys.")
def command(name: Path, token: bool) -> None:
    """Create a key pair for encrypted connections.

    Distribute NAME.key, and keep NAME.key_secret private. The daemon needs a pair, and so does each
    client. NAME may include a directory.
    """
    if name.is_dir():
        raise InputError(
            f"{name} is a directory; add a name for the key, such as {name / 'daemon'}"
        )
    if token:
        files = {".token": (f"{secrets.token_urlsafe(_TOKEN_BYTES)}\n", _PRIVATE_MODE)}
    else:
        public, secret = (key.decode() for key in zmq.curve_keypair())
        certificate = f'metadata\ncurve\n    public-key = "{public}"\n'
        files = {
            ".key_secret": (f'{certificate}    secret-key = "{secret}"\n', _PRIVATE_MODE),
            ".key": (certificate, _PUBLIC_MODE),
        }
    for suffix in files:
        if os.path.lexists(f"{name}{suffix}"):
            raise InputError(f"{name}{suffix} exists already; delete it or choose another name")
    for suffix, (text, mode) in files.items():
        _create_file(Path(f"{name}{suffix}"), text, mode)


def _create_file(path: Path, text: str, mode: int) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    click.echo(f"{path}  ({'keep it secret' if mode == _PRIVATE_MODE else 'public'})")
