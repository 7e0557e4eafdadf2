"""Format events and tables as human-readable text."""

import time

import click
import msgspec

from monitor.protocol.events import Alarm, Beat, Event, Trend

_COLOUR_BY_PRIORITY = {"high": "red", "medium": "yellow", "low": "cyan"}
_MAX_DISPLAYED_SLOPES = 3  # per trend event, the steepest first

add_json_lines_option = click.option(
    "--json", "as_json", is_flag=True, help="Print each event as one line of JSON."
)


def echo_event(event: Event, as_json: bool, *, include_date: bool = False) -> None:
    click.echo(
        msgspec.json.encode(event) if as_json else format_event(event, include_date=include_date)
    )


def format_event(event: Event, *, include_date: bool = False) -> str:
    """Return one line: the wall time if known, the stream, the stream time and the details."""
    timestamp = ""
    if event.wall_time is not None:
        time_format = "%Y-%m-%d %H:%M:%S  " if include_date else "%H:%M:%S  "
        timestamp = time.strftime(time_format, time.localtime(event.wall_time))
    stream = escape_unprintable(event.stream)
    return f"{timestamp}{stream:<12} {format_elapsed(event.t):>9}  {_format_details(event)}"


def format_elapsed(seconds: float) -> str:
    """Return `seconds` as H:MM:SS.S."""
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def escape_unprintable(text: str) -> str:
    """Return `text` with control characters escaped, so that a terminal cannot interpret them."""
    return text if text.isprintable() else repr(text)[1:-1]


def format_alarm_state(alarm: Alarm) -> str:
    states = [alarm.state, *["latched"] * alarm.latched, *["silenced"] * alarm.silenced]
    return ", ".join(dict.fromkeys(states))


def _format_details(event: Event) -> str:
    if isinstance(event, Beat):
        return _format_beat(event)
    if isinstance(event, Trend):
        slopes = sorted(event.slopes.items(), key=lambda slope: -abs(slope[1]))
        slopes = slopes[:_MAX_DISPLAYED_SLOPES]
        steepest = ", ".join(f"{name} {slope:+.2f} SD/min" for name, slope in slopes)
        forecasts = [escape_unprintable(forecast.message) for forecast in event.forecasts]
        return "; ".join([f"trend  {steepest}", *forecasts])
    if isinstance(event, Alarm):
        header = f"ALARM  {event.kind} ({event.priority}) {format_alarm_state(event)}"
        colour = _COLOUR_BY_PRIORITY[event.priority] if event.state == "raised" else None
        return f"{click.style(header, fg=colour, bold=True)}: {escape_unprintable(event.message)}"
    return f"status {event.status}: {escape_unprintable(event.message)}"


def _format_beat(beat: Beat) -> str:
    parts = [f"beat   {beat.label}", f"QRS {beat.qrs_ms:3.0f} ms"]
    if beat.rr_ms is not None:
        parts.append(f"RR {beat.rr_ms:4.0f} ms")
    if beat.heart_rate_bpm is not None:
        parts.append(f"{beat.heart_rate_bpm:3.0f} bpm")
    if beat.outlier:
        parts.append("outlier")
    return "  ".join(parts)


def print_table(
    headers: list[str], rows: list[list[str]], leading_blank_line: bool = False
) -> None:
    if not rows:
        return
    table = [[escape_unprintable(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    click.echo(nl=leading_blank_line)
    for row in table:
        click.echo("  ".join(map(str.ljust, row, widths, strict=True)).rstrip())
