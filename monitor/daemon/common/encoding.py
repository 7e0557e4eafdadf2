"""JSON for the journal and the subscribers."""

from typing import Any

import msgspec


def _to_builtin(value: Any) -> Any:
    """Convert `value`, so that a numpy value in one event cannot stop all streams' events."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)


encode_json = msgspec.json.Encoder(enc_hook=_to_builtin).encode
