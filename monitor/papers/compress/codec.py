"""Encode one lead's QRS complexes as integers, and decode them."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from kernels.core.jit import Array
from kernels.hermite import ORDERS, UNREACHED, evaluate_hermite_functions
from monitor.papers.compress.expansions import HermiteExpansion, Placement, tune_placement

# Sentinel values of a mask of orders:
AS_SAMPLES = -1  # no Hermite expansion meets the bound, so the samples are stored
MISSING = -2  # the lead has missing samples in this beat

_ERROR_MARGIN = 0.999  # scales the bound, to allow for rounding when values are printed
LEVEL_STEP_MV = 0.01  # to which isoelectric levels are rounded
# A beat's values are quantised in steps of 2 ** (exponent / 2) mV.
_MAX_EXPONENT_STEPS = 48  # from the beat's largest value down to float32 precision
_MAX_EXPONENT = 400  # in absolute value; exceeds the range of float32


class CodedLead(Struct, frozen=True, array_like=True):
    """A level, a mask and an exponent for each beat. `values` concatenates all the beats."""

    name: str
    centre_ms: float
    scale_ms: Annotated[float, Meta(gt=0)]
    level_changes: list[int]  # in LEVEL_STEP_MV, relative to the previous beat
    masks: list[Annotated[int, Meta(ge=MISSING, lt=2**ORDERS)]]  # bit l: order l is kept
    exponents: list[Annotated[int, Meta(ge=-_MAX_EXPONENT, le=_MAX_EXPONENT)]]
    values: list[int]

    @property
    def complex_count(self) -> int:
        return len(self.masks) - self.masks.count(MISSING)

    @property
    def levels_mv(self) -> Array:
        return LEVEL_STEP_MV * np.cumsum(self.level_changes)


def encode_lead(
    name: str,
    waves: Array,
    levels: Array,
    times_ms: Array,
    error_bound: float,
    expand: HermiteExpansion,
) -> CodedLead:
    """Encode the rows of `waves`, from which their `levels` have been subtracted.

    `error_bound` holds for the quantised values that are stored, not only before quantisation.
    """
    error_bound *= _ERROR_MARGIN
    is_present: Array = np.all(np.isfinite(waves), axis=1)
    placement = tune_placement(expand, waves[is_present], times_ms, error_bound)
    waves = np.where(is_present[:, None], waves, 0.0)
    coefficients, counts = expand(waves, placement.normalise_times(times_ms), error_bound)

    functions = evaluate_hermite_functions(placement.normalise_times(times_ms))
    terms, term_exponents, meets_bound = _quantise_rows(coefficients, functions, waves, error_bound)
    samples, sample_exponents, _ = _quantise_rows(waves, np.eye(len(times_ms)), waves, error_bound)
    uses_terms = meets_bound & (counts != UNREACHED)

    masks = np.where(uses_terms, (terms != 0) @ (1 << np.arange(ORDERS)), AS_SAMPLES)
    values: list[int] = []
    for beat in np.flatnonzero(is_present):
        values += (terms[beat, terms[beat] != 0] if uses_terms[beat] else samples[beat]).tolist()
    return CodedLead(
        name,
        *placement,
        level_changes=np.diff(np.rint(levels / LEVEL_STEP_MV).astype(int), prepend=0).tolist(),
        masks=np.where(is_present, masks, MISSING).tolist(),
        exponents=np.where(uses_terms, term_exponents, sample_exponents).tolist(),
        values=values,
    )


def _quantise_rows(
    coefficients: Array, functions: Array, waves: Array, error_bound: float
) -> tuple[Array, Array, Array]:
    """Quantise each row of `coefficients` with the coarsest step that meets `error_bound`.

    Return the integers, each row's step exponent, and a mask of the rows that meet the bound.
    """
    quantised = np.zeros(coefficients.shape, np.int64)
    exponents = 2 * np.frexp(np.abs(coefficients).max(axis=1))[1].astype(np.int64)
    max_errors = error_bound * np.linalg.norm(waves, axis=1)
    pending_rows = np.arange(len(coefficients))  # those that have not met the bound yet
    for _ in range(_MAX_EXPONENT_STEPS):
        steps = _compute_step(exponents[pending_rows, None])
        quantised[pending_rows] = np.rint(coefficients[pending_rows] / steps)
        restored = steps * quantised[pending_rows] @ functions
        pending_rows = pending_rows[
            np.linalg.norm(restored - waves[pending_rows], axis=1) > max_errors[pending_rows]
        ]
        exponents[pending_rows] -= 1
    return quantised, exponents, ~np.isin(np.arange(len(coefficients)), pending_rows)


def _compute_step(exponent: Array | int) -> Array:
    return np.exp2(exponent / 2)


def count_values(lead: CodedLead, length: int) -> int:
    """Return the number of values that `lead.masks` requires, at `length` samples per complex."""
    term_count = sum(mask.bit_count() for mask in lead.masks if mask >= 0)
    return term_count + length * lead.masks.count(AS_SAMPLES)


def decode_lead(lead: CodedLead, times_ms: Array) -> Array:
    """Return one row per beat in mV, with NaN where the lead was missing."""
    functions = evaluate_hermite_functions(
        Placement(lead.centre_ms, lead.scale_ms).normalise_times(times_ms)
    )
    waves = np.full((len(lead.masks), len(times_ms)), np.nan)
    identity, start = np.eye(len(times_ms)), 0
    for beat, (mask, exponent) in enumerate(zip(lead.masks, lead.exponents, strict=True)):
        if mask == MISSING:
            continue
        basis = identity if mask == AS_SAMPLES else functions[(mask >> np.arange(ORDERS)) & 1 == 1]
        waves[beat] = (
            _compute_step(exponent) * np.array(lead.values[start : start + len(basis)]) @ basis
        )
        start += len(basis)
    return waves + lead.levels_mv[:, None]
