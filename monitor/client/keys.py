"""CURVE keys, stored in ZeroMQ certificate files."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from zmq.utils import z85

from monitor.errors import InputError
from monitor.files.paths import is_file

KEY_VARIABLE = "QRSMON_KEY"
DAEMON_KEY_VARIABLE = "QRSMON_DAEMON_KEY"
_KEY_BYTES = 32

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Keys:
    """A client's key pair, and the public key of the daemon that it trusts."""

    public: bytes
    secret: bytes = field(repr=False)
    daemon: bytes

    @classmethod
    def load(cls, key: FilePath, daemon_key: FilePath) -> Keys:
        """Read the client's `.key_secret` file and the daemon's `.key` file."""
        return cls(*read_key_pair(Path(key)), read_public_key(Path(daemon_key)))


def find_keys(key: FilePath | None = None, daemon_key: FilePath | None = None) -> Keys | None:
    """Load the keys from `key` and `daemon_key`, or the environment; return None if neither."""
    key = key or os.environ.get(KEY_VARIABLE)
    daemon_key = daemon_key or os.environ.get(DAEMON_KEY_VARIABLE)
    if key and daemon_key:
        return Keys.load(key, daemon_key)
    if key or daemon_key:
        raise InputError(
            f"give both --key and --daemon-key (or {KEY_VARIABLE} and {DAEMON_KEY_VARIABLE})"
        )
    return None


def read_public_key(path: Path) -> bytes:
    return _read_certificate(path)[0]


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read_certificate(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key; use the .key_secret file")
    return public, secret


def _read_certificate(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    if not is_file(path):
        raise InputError(f"there is no key file {path}")
    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != _KEY_BYTES for key in (public, secret or public)):
            raise ValueError
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # pyzmq's parser raises arbitrary exception types
        raise InputError(f"{path} is not a key file; `qrsmon keygen` makes them") from None
    return public, secret
