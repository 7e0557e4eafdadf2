"""Tests of kernels that are compiled separately from their caller."""

import numba
import numpy as np
import pytest

from kernels.core.jit import kernel
from kernels.core.stage import Stage, make_array_type

NARROW = np.dtype([("total", "f8")])
WIDE = np.dtype([("other", "f8"), ("total", "f8")])


@kernel
def add_up(state, values, twice: bool) -> float:
    for value in values:
        state.total += value * (1 + twice)
    return state.total


def compile_caller(stage):
    call = stage.call
    return numba.njit(lambda states, values: call(states[0], values, True))


@pytest.mark.parametrize("layout", [NARROW, WIDE])
def test_a_caller_can_be_compiled_before_its_stage(layout):
    stage = Stage(add_up, layout, make_array_type("f4"), bool)
    caller, states, values = compile_caller(stage), np.zeros(1, layout), np.float32([1, 2, 3])
    with pytest.raises(RuntimeError, match="has not been loaded"):
        caller(states, values)
    stage.load()
    assert caller(states, values) == states["total"] == 12
    assert stage.is_cached()


def test_code_for_another_layout_is_a_cache_miss():
    Stage(add_up, NARROW, make_array_type("f8"), bool).load()
    assert not Stage(add_up, WIDE, make_array_type("f8"), bool).is_cached()


def test_an_argument_of_another_type_is_rejected():
    caller = compile_caller(Stage(add_up, NARROW, make_array_type("i8"), bool))
    with pytest.raises(numba.TypingError):
        caller(np.zeros(1, NARROW), np.float32([1]))
