"""Recognisers for the file headers of specific programs, one module per vendor."""

from collections.abc import Sequence
from contextlib import suppress

from replay.records.text.header import Preamble
from replay.records.text.vendors import acqknowledge, apple, arduino, labchart, opensignals, shimmer


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    for vendor in (opensignals, labchart, acqknowledge, shimmer, apple, arduino):
        # A header that was edited into an invalid form falls back to the generic parser.
        with suppress(ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError):
            if preamble := vendor.recognise_preamble(lines):
                return preamble
    return None
