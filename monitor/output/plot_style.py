"""The style of every plot. pyplot is not used, so no display or global state is involved."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from monitor.errors import InputError
from monitor.output.writing import IMAGE_SUFFIXES, write_file

FOREGROUND = "#1c2430"
MUTED = "#6b7585"
GRID_COLOUR = "#e3e6eb"
# Okabe and Ito's colour-blind-safe palette.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
LABEL_COLOURS = {"N": BLUE, "S": GREEN, "V": RED, "F": ORANGE, "Q": PURPLE}
PRIORITY_COLOURS = {"high": "#c62828", "medium": "#e69f00", "low": "#3b9fc9"}

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": FOREGROUND,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, FOREGROUND, MUTED]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.titlesize": 12,
    "font.size": 9,
    "grid.color": GRID_COLOUR,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "savefig.dpi": 130,
    "svg.fonttype": "none",
    "svg.hashsalt": "qrsmon",  # makes the output reproducible
    "text.color": FOREGROUND,
    "text.parse_math": False,  # a lead or a record may have a $ in its name
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


@contextmanager
def create_figure(
    width_in: float, height_in: float, factory: Callable[..., Figure] = Figure
) -> Iterator[Figure]:
    """Yield a figure. Draw and save it inside the `with` block, where the style applies."""
    with matplotlib.rc_context(_STYLE):
        yield factory(figsize=(width_in, height_in))


def save_figure(fig: Figure, path: str | Path) -> None:
    """Write `fig` in the format given by the suffix of `path`, creating its directory."""
    path = Path(path)
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise InputError(f"the image path must end in .png, .svg or .pdf, got {path}")
    buffer = io.BytesIO()
    fig.savefig(buffer, format=path.suffix[1:].lower())
    write_file(path, buffer.getvalue())


def to_svg(fig: Figure) -> bytes:
    buffer = io.BytesIO()
    fig.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    # Truncating coordinates to 0.01 pt is invisible, and halves the size of a trace.
    return re.sub(rb"(?m)^(L \d+\.\d\d)\d* (\d+\.\d\d)\d* \n", rb"\1 \2", buffer.getvalue())
