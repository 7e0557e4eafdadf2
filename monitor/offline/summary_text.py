"""Format a summary as text, for both the terminal and the report."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from kernels.core.labels import LABELS
from monitor.offline.summary import Period, Run, Summary
from monitor.output.writing import format_count, format_table, format_time

TimeFormatter = Callable[[float], str]

HOUR_COLUMNS = (
    *("beats", "low", "mean", "high", *("all", "couplets", "runs") * 2),
    *("pauses", "irregular", "paced", "unreadable"),
)
HOUR_GROUPS = (("", 1), ("bpm", 3), ("V", 3), ("S", 3), ("", 1), ("% of the time", 3))


class Extreme(NamedTuple):
    title: str
    value: str
    start_s: float
    end_s: float


def list_extremes(summary: Summary) -> list[Extreme]:
    """Return the extreme rates, runs and pause. A rate has the time of the beat that gave it."""
    extremes = [
        Extreme(f"{title} rate", f"{bpm:.0f} bpm", t, t)
        for title, bpm, t in (
            ("lowest", summary.lowest_bpm, summary.lowest_t),
            ("highest", summary.highest_bpm, summary.highest_t),
        )
        if bpm and t
    ]
    for label, ectopy in summary.ectopy.items():
        runs: dict[str, Run | None] = {"longest": ectopy.longest, "fastest": ectopy.fastest}
        if ectopy.longest == ectopy.fastest:
            runs = {"longest and fastest": ectopy.longest}
        for title, run in runs.items():
            if run:
                value = f"{run.beats} beats at {run.bpm:.0f} bpm"
                extremes.append(Extreme(f"{title} {label} run", value, run.t, run.t + run.seconds))
    if pause := summary.longest_pause:
        end_s = pause.t + pause.seconds
        extremes.append(Extreme("longest pause", f"{pause.seconds:.1f} s", pause.t, end_s))
    return extremes


def format_findings(period: Period) -> dict[str, str]:
    texts = {
        label: f"{format_count(ectopy.singles, 'single')}, "
        f"{format_count(ectopy.couplets, 'couplet')}, {format_count(ectopy.runs, 'run')}"
        for label, ectopy in period.ectopy.items()
    }
    percentages = (f"{100 * fraction:.1f} % {name}" for name, fraction in period.shares.items())
    return texts | {"pauses": f"{period.pauses:,}", "time": ", ".join(percentages)}


def format_hour_cells(hour: Period) -> list[str]:
    """Return the start time of `hour`, and then a cell for each of HOUR_COLUMNS."""
    rates = hour.lowest_bpm, hour.mean_bpm, hour.highest_bpm
    cells = [format_time(hour.start_s), str(sum(hour.beats.values()))]
    cells += [f"{bpm:.0f}" if bpm else "-" for bpm in rates]
    for label, ectopy in hour.ectopy.items():
        cells += map(str, (hour.beats.get(label, 0), ectopy.couplets, ectopy.runs))
    return [
        *cells,
        str(hour.pauses),
        *(f"{100 * fraction:.1f}" for fraction in hour.shares.values()),
    ]


def format_summary(
    summary: Summary, time_formatter: TimeFormatter = format_time, *, is_detailed: bool = True
) -> Iterator[str]:
    """Yield the lines of `summary`. `is_detailed` adds the extremes and the hourly table."""
    name = summary.stream + " (synthetic)" * summary.synthetic
    duration = time_formatter(summary.samples / summary.fs)
    yield f"{name}: {duration} at {summary.fs:g} Hz, {', '.join(summary.leads)}"
    labels = [f"{summary.beats[label]} {label}" for label in LABELS if label in summary.beats]
    detail = f" ({', '.join(labels)}); outliers {summary.outliers}" if labels else ""
    yield f"  beats   {sum(summary.beats.values())}{detail}"
    if summary.mean_bpm:
        low, high = summary.lowest_bpm, summary.highest_bpm
        rate_range = f", from {low:.0f} to {high:.0f}" if low and high else ""
        yield f"  rate    {summary.mean_bpm:.0f} bpm{rate_range}"
    yield from (f"  {title:<8}{text}" for title, text in format_findings(summary).items())
    if is_detailed:
        for extreme in list_extremes(summary):
            yield f"    {time_formatter(extreme.start_s)}  {extreme.title}: {extreme.value}"
    if is_detailed and len(summary.hours) > 1:
        rows = [["from", *HOUR_COLUMNS], *map(format_hour_cells, summary.hours)]
        yield from (f"  {line}" for line in format_table(rows, HOUR_GROUPS).splitlines())
    kinds = ", ".join(f"{count} {kind}" for kind, count in summary.alarms.items())
    total = sum(summary.alarms.values())
    yield f"  alarms  {total} ({kinds})" if total else "  alarms  none"
