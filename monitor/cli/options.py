"""Decorators for shared options. Each docstring names the arguments that the command receives."""

import math
from functools import wraps
from typing import Any

import click

from monitor.analysis.alarms.settings import PROFILES
from monitor.cli.connection_options import Command

RECORD_HELP = (
    "A RECORD is a WFDB path with or without its extension; a PhysioNet name such as mitdb/208; a "
    "file such as EDF, CSV, text, JSON, BIDS, WAV, MATLAB, NumPy, HDF5, Parquet, xlsx, XDF, FIF, "
    "BrainVision, EEGLAB, DICOM or ECG XML; a directory of records; a synthetic patient such as "
    "synthetic:vtach; - for standard input; a serial port; lsl:NAME for a Lab Streaming Layer "
    "stream, or lsl: for all of type ECG."
)


class PositiveNumber(click.ParamType):
    """A finite number above zero, or infinity if the value is `infinity_keyword`."""

    name = "number"

    def __init__(self, infinity_keyword: str | None = None) -> None:
        self._infinity_keyword = infinity_keyword

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        if str(value).lower() == self._infinity_keyword:
            return math.inf
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not 0 < number < math.inf:
            alternative = f" or {self._infinity_keyword!r}" if self._infinity_keyword else ""
            self.fail(f"{value!r} is not a number above 0{alternative}", param, ctx)
        return number


def add_record_options(command: Command) -> Command:
    """Add --fs, --units, --leads and --variable as `read_options`, for `open_record`."""

    @click.option(
        "--fs",
        type=PositiveNumber(),
        metavar="HZ",
        help="The sampling rate, if the file has none or a wrong one.",
    )
    @click.option(
        "--units",
        metavar="U",
        callback=_validate_units,
        help="The unit of the values: mV, uV, V, or a converter's gain such as 200/mV.",
    )
    @click.option(
        "--leads",
        metavar="A,B",
        help="The channels to use, by name or by position counted from 1.  [default: every ECG]",
    )
    @click.option(
        "--variable",
        metavar="PATH",
        help="The array or group to read from a JSON, HDF5, MATLAB, NumPy or Parquet file that "
        "holds several.",
    )
    @wraps(command)
    def call_with_read_options(
        fs: float | None,
        units: str | None,
        leads: str | None,
        variable: str | None,
        **arguments: Any,
    ) -> Any:
        lead_names = [name.strip() for name in (leads or "").split(",") if name.strip()]
        read_options = {"fs": fs, "units": units, "leads": lead_names or None}
        return command(
            read_options=read_options | ({"variable": variable} if variable else {}), **arguments
        )

    return call_with_read_options


def add_force_option(command: Command) -> Command:
    """Add --force as `force`, for `OutputGuard`."""
    return click.option(
        "--force", is_flag=True, help="Overwrite the results of another record with the same name."
    )(command)


def add_baud_option(command: Command) -> Command:
    """Add --baud to `read_options`. Place this decorator below `add_record_options`."""

    @click.option(
        "--baud", type=click.IntRange(min=1), metavar="N", help="Open a serial port at this speed."
    )
    @wraps(command)
    def call_with_baud(baud: int | None, read_options: dict[str, Any], **arguments: Any) -> Any:
        return command(read_options=read_options | ({"baud": baud} if baud else {}), **arguments)

    return call_with_baud


def add_plugin_option(command: Command) -> Command:
    """Add --plugin as `plugins`. If `add_config_option` is below this, they go into `config`."""
    return click.option(
        "--plugin",
        "plugins",
        multiple=True,
        metavar="FILE_OR_MODULE:CLASS",
        help="Also run this rule of your own, a subclass of qrsmon.Rule. May be repeated.",
    )(command)


def add_config_option(command: Command) -> Command:
    """Add --config as `config`, the loaded `Config`."""

    @click.option("--config", "config_path", metavar="FILE", help="A TOML settings file.")
    @wraps(command)
    def call_with_config(config_path: str | None, **arguments: Any) -> Any:
        from monitor.settings.load import load_config

        config = load_config(config_path, arguments.pop("plugins", ()))
        return command(config=config, **arguments)

    return call_with_config


def add_profile_option(command: Command) -> Command:
    """Apply --profile to `config`. Place this decorator below `add_config_option`."""

    @click.option(
        "--profile",
        type=click.Choice(PROFILES),
        help="The kind of patient, which supplies the alarm limits.  [default: adult]",
    )
    @wraps(command)
    def call_with_profile(profile: str | None, config: Any, **arguments: Any) -> Any:
        return command(config=config.apply_profile(profile) if profile else config, **arguments)

    return call_with_profile


def add_cohort_options(command: Command) -> Command:
    """Add --jobs and --scheduler as `jobs` and `scheduler`, for `run_cohort`."""
    jobs_option = click.option(
        "--jobs",
        "-j",
        type=click.IntRange(min=1),
        default=1,
        show_default=True,
        metavar="N",
        help="Work on N records at once.",
    )
    scheduler_option = click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on a Dask cluster. Its workers must have access to the same paths.",
    )
    return jobs_option(scheduler_option(command))


def add_speed_option(command: Command) -> Command:
    """Add --speed as `speed`: a multiple of real time, infinity for max, or None if omitted."""
    return click.option(
        "--speed",
        type=PositiveNumber(infinity_keyword="max"),
        metavar="N|max",
        help="Play N times as fast as real time, or with max as fast as the daemon can analyse.  "
        "[default: 1]",
    )(command)


def _validate_units(_: click.Context, __: click.Parameter, units: str | None) -> str | None:
    if units is not None:
        from replay.records.units import parse_units

        parse_units(units)
    return units
