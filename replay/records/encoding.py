"""Decode text whose encoding is not stated, through charset-normalizer."""

import math

from charset_normalizer import from_bytes

# Digits are the same in every code page, so reading another as these can only misspell a name.
_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # in which digits contain NUL bytes


def detect_encoding(data: bytes) -> str:
    is_wide = b"\0" in data
    matches = from_bytes(data, cp_isolation=_NARROW + _WIDE * is_wide, threshold=math.inf)
    # The ranking is made for prose, and would put UTF-8 numbers with a minus sign (U+2212) last.
    return min(matches, key=lambda match: is_wide or match.encoding != "utf_8").encoding


def decode_text(data: bytes) -> str:
    return data.decode(detect_encoding(data)).removeprefix("\ufeff")
