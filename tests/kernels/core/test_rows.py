import numpy as np
import pytest

from kernels.core.rows import make_unpacker

INNER = np.dtype([("flag", "?"), ("values", "f8", 2)], align=True)
RECORD = np.dtype([("added", "f4"), ("count", "i8"), ("inner", INNER), ("last", "?")], align=True)


def test_fields_are_unpacked_by_name_at_any_offset():
    record = np.array([(0.5, 7, (True, (1.5, 2.5)), False)], RECORD)
    assert make_unpacker(RECORD, "count", "inner.values").unpack(record.tobytes()) == (7, 1.5, 2.5)


def test_fields_out_of_order_are_rejected():
    with pytest.raises(ValueError, match="added"):
        make_unpacker(RECORD, "count", "added")
