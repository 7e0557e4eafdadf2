"""Draw docs/pca.png: PCA monitoring of synthetic beats, with two measurements of each."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BEAT_COUNT = 200
CONFIDENCE = 0.99
NORMAL_COLOUR = "#8a949e"
LIMIT_COLOUR = "#222222"
# For each outlier: its beat index, its R height and S depth in mV, and its colour.
OUTLIERS = {"A": (70, (1.36, 0.70), "#0072b2"), "B": (140, (0.93, 0.72), "#d55e00")}
TIME_MS = np.linspace(-70, 90, 200)


def make_qrs(r_mv: float, s_mv: float, width_scale: float = 1.0) -> np.ndarray:
    """Return a QRS complex in mV at `TIME_MS`, as the sum of three Gaussian waves."""
    waves = ((-0.1 * r_mv, -26), (r_mv, 0), (-s_mv, 30))
    return np.sum(
        [
            mv * np.exp(-(((TIME_MS / width_scale - centre_ms) / 12) ** 2))
            for mv, centre_ms in waves
        ],
        axis=0,
    )


def draw_beats(axes: Axes, normal_beats: np.ndarray) -> None:
    for r_mv, s_mv in normal_beats[:40]:
        axes.plot(TIME_MS, make_qrs(r_mv, s_mv), color=NORMAL_COLOUR, lw=0.5, alpha=0.5)
    axes.plot([], [], color=NORMAL_COLOUR, label="usual beats")
    for (name, (_, beat, colour)), note in zip(
        OUTLIERS.items(), ("too tall", "deep S"), strict=True
    ):
        axes.plot(TIME_MS, make_qrs(*beat), color=colour, label=f"{name}: {note}")
    axes.set(title="1. One patient's beats", xlabel="ms from R", ylabel="mV")
    axes.legend(frameon=False, loc="upper right")


def draw_points(
    axes: Axes, normal_beats: np.ndarray, basis: np.ndarray, half_widths: np.ndarray
) -> None:
    mean = normal_beats.mean(axis=0)
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) * half_widths
    axes.scatter(*normal_beats.T, s=6, color=NORMAL_COLOUR)
    axes.plot(*(mean + corners @ basis).T, color=LIMIT_COLOUR, lw=1, ls="--", label="limits")
    axes.plot(
        *(mean + np.outer((-0.3, 0.4), basis[0])).T, color=LIMIT_COLOUR, lw=0.7, label="component"
    )
    for (name, (_, beat, colour)), note in zip(OUTLIERS.items(), ("T²", "SPE"), strict=True):
        projection = mean + (beat - mean) @ basis[0] * basis[0]
        axes.plot(*np.array([mean if note == "T²" else projection, beat]).T, color=colour, lw=2)
        axes.scatter(*beat, color=colour)
        axes.text(beat[0], beat[1] + 0.03, f"{name}: high {note}", color=colour, ha="center")
    axes.set(title="2. Each beat as a point", xlabel="R height, mV", ylabel="S depth, mV")
    axes.set(xlim=(0.7, 1.48), ylim=(0.28, 0.82), aspect="equal")
    axes.legend(frameon=False, loc="lower right")


def draw_control_chart(axes: Axes, ratios: np.ndarray, title: str) -> None:
    axes.plot(ratios, color=NORMAL_COLOUR, lw=0.8)
    axes.axhline(1, color=LIMIT_COLOUR, lw=1, ls="--")
    for name, (index, _, colour) in OUTLIERS.items():
        axes.scatter(index, ratios[index], color=colour, zorder=3)
        axes.annotate(name, (index, ratios[index]), (6, 2), textcoords="offset points", c=colour)
    axes.set(title=title, xlabel="beat", ylim=(None, 1.15 * ratios.max()))


def draw_drift(axes: Axes) -> None:
    for width_scale in (1.1, 1.2):
        axes.plot(TIME_MS, make_qrs(1, 0.5, width_scale), color=NORMAL_COLOUR, lw=0.6)
    axes.plot(TIME_MS, make_qrs(1, 0.5), color=LIMIT_COLOUR, label="first minute")
    axes.plot(TIME_MS, make_qrs(1, 0.5, 1.3), color="#009e73", label="now")
    axes.set(title="5. Drift of the mean beat", xlabel="ms from R", ylabel="mV")
    axes.legend(frameon=False, loc="upper right", handlelength=1, borderaxespad=0)


def main() -> None:
    rng = np.random.default_rng(0)
    normal_beats = np.outer(rng.normal(1, 0.08, BEAT_COUNT), (1, 0.5)) + rng.normal(
        0, 0.025, (BEAT_COUNT, 2)
    )
    mean = normal_beats.mean(axis=0)
    basis = np.linalg.svd(normal_beats - mean, full_matrices=False)[2]
    basis *= np.sign(basis[:, :1])
    # With one of two components retained, T² and SPE are proportional to the squared coordinates.
    limits = np.quantile(((normal_beats - mean) @ basis.T) ** 2, CONFIDENCE, axis=0)
    beats = normal_beats.copy()
    for index, beat, _ in OUTLIERS.values():
        beats[index] = beat
    ratios = ((beats - mean) @ basis.T) ** 2 / limits

    figure = Figure(figsize=(10, 6.6), layout="constrained")
    panels = figure.subplot_mosaic("aaabbb;ccddee", height_ratios=(3, 2))
    draw_beats(panels["a"], normal_beats)
    draw_points(panels["b"], normal_beats, basis, np.sqrt(limits))
    draw_control_chart(panels["c"], ratios[:, 0], "3. T² divided by its limit")
    draw_control_chart(panels["d"], ratios[:, 1], "4. SPE divided by its limit")
    draw_drift(panels["e"])
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_name("pca.png"), dpi=110)


if __name__ == "__main__":
    main()
