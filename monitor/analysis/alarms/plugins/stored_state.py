"""The serialised form of a plugin's state. It is not a pickle, so restoring it loads no code."""

import io
from typing import Any, get_origin

import msgspec
import numpy as np
from msgspec import Struct

MAX_STATE_BYTES = 2**20  # a checkpoint is taken on the daemon's loop


class PluginState(Struct):
    """The state of one plugin on one stream."""

    digest: str  # of the plugin's source file when this was stored
    fields: bytes | None = None  # from `encode_rule`; None if they could not be encoded
    error: str | None = None  # the exception that disabled the plugin
    is_error_reported: bool = False


def encode_rule(rule: Struct) -> bytes:
    data = msgspec.msgpack.encode(rule, enc_hook=_encode_numpy)
    if len(data) > MAX_STATE_BYTES:
        raise ValueError(f"it has {len(data)} bytes, and the limit is {MAX_STATE_BYTES}")
    return data


def decode_rule[R: Struct](data: bytes, rule_type: type[R]) -> R:
    return msgspec.msgpack.decode(data, type=rule_type, strict=False, dec_hook=_decode_array)


def _encode_numpy(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"the type {type(value).__name__} is not supported")
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return file.getvalue()


def _decode_array(field_type: Any, value: Any) -> object:
    if (get_origin(field_type) or field_type) is not np.ndarray:
        raise TypeError(f"the type {field_type.__name__} is not supported")
    return np.load(io.BytesIO(value), allow_pickle=False)
