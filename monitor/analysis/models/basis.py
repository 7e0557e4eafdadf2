"""The basis file that `qrsmon basis` writes, which is used to score a stream's first beats."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from kernels.core.jit import Record
from kernels.core.timebase import PATTERN_SIZE, PATTERN_TIMES_MS
from kernels.models.pca import MIN_VECTORS, PCA, set_component_count
from monitor.errors import InputError

FORMAT = "qrsmon basis"
VERSION = 1

_PATTERN_LENGTH = Meta(min_length=PATTERN_SIZE, max_length=PATTERN_SIZE)
_Vector = Annotated[list[Annotated[float, Meta(ge=-1e9, le=1e9)]], _PATTERN_LENGTH]


class LeadBasis(Struct, frozen=True):
    """The principal components of one lead's pattern vectors."""

    beats: Annotated[int, Meta(ge=MIN_VECTORS, le=10**12)]
    components: Annotated[int, Meta(ge=1, lt=PATTERN_SIZE)]
    mean_mv: _Vector
    eigenvalues: Annotated[list[Annotated[float, Meta(ge=0, le=1e18)]], _PATTERN_LENGTH]  # in mV²
    eigenvectors: Annotated[list[_Vector], _PATTERN_LENGTH]  # one per row, by descending eigenvalue

    def __post_init__(self) -> None:
        vectors = np.array(self.eigenvectors)
        if not np.allclose(vectors @ vectors.T, np.eye(PATTERN_SIZE), atol=1e-4):
            raise ValueError("eigenvectors must be orthonormal")

    def initialise_model(self, model: Record) -> None:
        """Set a lead's `PCA` record `model` to score with this basis until its first fit."""
        model["centre"], model["gain"] = self.mean_mv, 1.0
        model["eigenvalues"], model["loadings"] = self.eigenvalues, self.eigenvectors
        model["effective_count"] = self.beats
        set_component_count(model, self.components)


class _Header(Struct, frozen=True):
    format: str
    version: int


class SavedBasis(_Header, frozen=True):
    """A basis for each named lead, and a pooled basis for any other lead."""

    times_ms: _Vector
    leads: dict[str, LeadBasis]
    pooled: LeadBasis

    def get_lead_basis(self, name: str) -> LeadBasis:
        folded_name = name.casefold()
        matches = (basis for lead, basis in self.leads.items() if lead.casefold() == folded_name)
        return next(matches, self.pooled)


def load_basis(path: str | Path) -> SavedBasis:
    """Return the basis in the file `path`. The result is cached while the file is unchanged."""
    try:
        file = Path(path).expanduser().absolute()
        stat = file.stat()
        return _read_basis(file, stat.st_mtime_ns, stat.st_size)
    except OSError as error:
        raise InputError(f"cannot read the basis {path}: {error.strerror}") from error
    except (msgspec.DecodeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is not a usable basis from `qrsmon basis`: {error}") from error


@lru_cache(maxsize=16)
def _read_basis(file: Path, *_cache_key: int) -> SavedBasis:
    data = file.read_bytes()
    text = data.decode(json.detect_encoding(data))  # an editor may have added a byte-order mark
    header = msgspec.json.decode(text, type=_Header)
    if header.format != FORMAT:
        raise ValueError(f"its format is {header.format!r}, expected {FORMAT!r}")
    if header.version != VERSION:
        raise ValueError(f"it has version {header.version}, expected {VERSION}")
    basis = msgspec.json.decode(text, type=SavedBasis)
    if not np.allclose(basis.times_ms, PATTERN_TIMES_MS):
        raise ValueError(
            f"its patterns are sampled at other times: times_ms is {basis.times_ms}, "
            f"expected {PATTERN_TIMES_MS.tolist()}"
        )
    basis.pooled.initialise_model(np.zeros(1, PCA)[0])  # compile before the first block
    return basis
