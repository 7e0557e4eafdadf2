"""A stream's row: its memory layout, and which modules may write it."""

import ast
import ctypes
import subprocess
import sys

import numpy as np
import pytest

from monitor.daemon.stream_state.row import ROW, copy_row_into, create_row
from tests.processes import ROOT

DAEMON_DIRECTORY = ROOT / "monitor/daemon"
ROW_OWNERS = {"stream_state/row.py", "stream_state/stream.py", "streams/stream_table.py"}
# The row's fields, and the attributes of a stream that its row points to or depends on.
PROTECTED_NAMES = {
    *ROW.names,
    *("row", "row_index", "analyzer", "announce", "route", "sequence", "write_buffer", "catch_up"),
}
# Not streams or rows, but with some of the same field names: an object's own attributes, and the
# fast path's records.
OTHER_OWNERS = {"self", "block", "entry", "entries", "handles"}


def list_path(node):
    """Return the names and string keys in an expression such as `a.b[0]["c"]`, root first."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Attribute(value=owner, attr=name):
            return [*list_path(owner), name]
        case ast.Subscript(value=owner, slice=ast.Constant(value=str(name))):
            return [*list_path(owner), name]
        case ast.Subscript(value=owner):
            return list_path(owner)
    return [""]


def is_row_write(node):
    if isinstance(node, ast.Call):
        is_setattr = list_path(node.func) == ["setattr"]
        return is_setattr and not {"row", "rows"}.isdisjoint(list_path(node.args[0]))
    if not isinstance(node, ast.Attribute | ast.Subscript) or isinstance(node.ctx, ast.Load):
        return False
    path = list_path(node)
    if not {"row", "rows"}.isdisjoint(path):
        return True
    return len(path) > 1 and path[-1] in PROTECTED_NAMES and path[-2] not in OTHER_OWNERS


def find_row_writes(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if is_row_write(node)]


def assert_same_layout(structure_type, dtype):
    assert ctypes.sizeof(structure_type) == dtype.itemsize
    assert tuple(name for name, _ in structure_type._fields_) == dtype.names
    for name, field_type in structure_type._fields_:
        field_dtype, offset = dtype.fields[name]
        assert getattr(structure_type, name).offset == offset, name
        if field_dtype.names:
            assert_same_layout(field_type, field_dtype)
        else:
            assert np.dtype(field_type) == field_dtype, name


def test_ctypes_layout_equals_the_dtype_layout():
    assert_same_layout(type(create_row()), ROW)


def test_row_shares_memory_with_its_table():
    rows = np.zeros(3, ROW)
    row = copy_row_into(create_row(), rows, 1)
    row.lag_s, rows["analysed_samples"][1] = 2.5, 7
    assert (rows["lag_s"].tolist(), row.analysed_samples) == ([0, 2.5, 0], 7)


def test_assignment_to_an_unknown_field_raises():
    with pytest.raises(AttributeError):
        create_row().misspelt = True


def test_only_the_stream_and_its_table_write_rows():
    writes = {
        path.relative_to(DAEMON_DIRECTORY).as_posix(): targets
        for path in DAEMON_DIRECTORY.rglob("*.py")
        if (targets := find_row_writes(path.read_text("utf-8")))
    }
    assert writes.keys() >= ROW_OWNERS
    assert {name: targets for name, targets in writes.items() if name not in ROW_OWNERS} == {}


@pytest.mark.parametrize(
    "statement",
    [
        "stream.row.lag_s = 0",
        "row.expected_sample += 1",
        "count, stream.row.has_overrun = 0, True",
        "alias.is_fast_path = True",
        'table.rows["silent_s"][mask] = 0',
        "rows[0] = other",
        'columns["lag_s"] = 0',
        'setattr(stream.row, "lag_s", 0)',
        "stream.analyzer = analyzer",
        "stream.sequence.offset = 0",
        "stream.write_buffer.is_recording = True",
    ],
)
def test_row_write_is_detected(statement):
    assert find_row_writes(statement)


def test_import_emits_no_deprecation_warning():
    command = (
        sys.executable,
        "-W",
        "error::DeprecationWarning",
        "-c",
        "import monitor.daemon.stream_state.row",
    )
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
