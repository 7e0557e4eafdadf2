"""Convert a beat to a table row."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import msgspec
from msgspec import inspect

from monitor.protocol.beat_revisions import REPOLARISATION_FIELDS, FinalBeat

# Programs may depend on the column order, so any field that is not listed here comes last.
_LEADING_FIELDS = (
    *("stream", "sample", "t", "label", "outlier", "quality", "lead", "heart_rate_bpm", "rr_ms"),
    *("qrs_ms", "qs_ms", "qr_ms", "pq_ms", "qa_mv", "ra_mv", "sa_mv", "pa_mv"),
    *("p_onset_sample", "p_sample", "qrs_onset_sample", "q_sample", "s_sample", "qrs_end_sample"),
    "prediction_error_uv",
)
_MODELS = ("features", "shape")
_SCORE_FIELDS = ("t2", "t2_limit", "spe", "spe_limit")
_OMITTED_FIELDS = (
    "v",
    "seq",
    "wall_time",
    "decided_sample",
    "searched_back",
    "hermite",
    "previous",
)
_LISTED_FIELDS = {*_LEADING_FIELDS, *_MODELS, *REPOLARISATION_FIELDS, "st_mv", *_OMITTED_FIELDS}
_FIELD_TYPES = {field.name: field.type for field in msgspec.structs.fields(FinalBeat)}
_TRAILING_FIELDS = [name for name in _FIELD_TYPES if name not in _LISTED_FIELDS]
_DTYPES: dict[type, str] = {
    **dict.fromkeys((inspect.StrType, inspect.LiteralType), "str"),
    **{inspect.IntType: "Int64", inspect.FloatType: "float64", inspect.BoolType: "boolean"},
}
_UNSCORED = (None,) * len(_SCORE_FIELDS)
_get_leading_values = attrgetter(*_LEADING_FIELDS)
_get_score_values = attrgetter(*_SCORE_FIELDS)
_get_repolarisation_values = attrgetter(*REPOLARISATION_FIELDS)
_get_trailing_values = attrgetter(*_TRAILING_FIELDS)


def get_beat_columns(leads: Sequence[str]) -> dict[str, str]:
    """Return the pandas dtype of each column by name, in column order."""
    return {
        **{name: _get_dtype(name) for name in _LEADING_FIELDS},
        **{f"{model}_{field}": "float64" for model in _MODELS for field in _SCORE_FIELDS},
        **{name: _get_dtype(name) for name in REPOLARISATION_FIELDS},
        **{f"st_mv_{lead}": "float64" for lead in leads},
        **{name: _get_dtype(name) for name in _TRAILING_FIELDS},
        "sample": "int64",
    }


def make_beat_row(beat: FinalBeat, leads: Sequence[str]) -> tuple[Any, ...]:
    return (
        *_get_leading_values(beat),
        *(_get_score_values(beat.features) if beat.features else _UNSCORED),
        *(_get_score_values(beat.shape) if beat.shape else _UNSCORED),
        *_get_repolarisation_values(beat),
        *(beat.st_mv.values() or [None] * len(leads)),
        *_get_trailing_values(beat),
    )


def _get_dtype(name: str) -> str:
    type_info = inspect.type_info(_FIELD_TYPES[name])
    return _DTYPES.get(type(getattr(type_info, "types", [type_info])[0]), "object")
