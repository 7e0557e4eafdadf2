"""Apply the live PCA kernels to the rows of a matrix."""

from kernels.core.jit import Array, Record, kernel
from kernels.models.components import add_press
from kernels.models.pca import learn_vector, score_vector


@kernel
def learn_rows(model: Record, rows: Array) -> None:
    for i in range(len(rows)):
        learn_vector(model, rows[i])


@kernel
def accumulate_press(model: Record, rows: Array, press: Array) -> None:
    """Add to `press` the prediction errors of `rows`, which `model` must not have learned."""
    for i in range(len(rows)):
        score_vector(model, rows[i])
        add_press(model.loadings, model.centred, model.size, press, model.deviation)


@kernel
def score_rows(
    model: Record, rows: Array, centred: Array, whitened: Array, residual: Array
) -> None:
    """Fill each row of `centred`, `whitened` and `residual` from `score_vector`."""
    for i in range(len(rows)):
        score_vector(model, rows[i])
        for j in range(model.size):
            centred[i, j] = model.centred[j]
            whitened[i, j] = model.whitened[j]
            residual[i, j] = model.residual[j]
