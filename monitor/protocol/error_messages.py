"""Format spelling suggestions, setting values and exceptions for messages."""

import json
import traceback
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path


def format_suggestion(word: str, valid_words: Iterable[str]) -> str:
    """Return an error suffix with the closest match to `word` in `valid_words`, or "" if none."""
    matches = get_close_matches(word.lower(), list(valid_words), 1)
    return f" (did you mean {matches[0]!r}?)" if matches else ""


def format_toml_value(value: object) -> str:
    """Return a setting's `value` in TOML syntax."""
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


def format_settings(settings: Mapping[str, object]) -> str:
    return " ".join(f"{name}={format_toml_value(value)}" for name, value in settings.items())


def describe_exception(error: BaseException) -> str:
    """Return the type and message of `error`, and the last line of the user's code that it passed.

    The user's code is the first file in the traceback that is outside this package.
    """
    package_directory = Path(__file__).parents[1]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(package_directory)
        and "importlib" not in frame.filename
    ]
    locations = [(f.filename, f.lineno) for f in frames if f.filename == frames[0].filename]
    text = traceback.format_exception_only(error)[-1].strip()
    if isinstance(error, SyntaxError) and error.filename:
        locations.append((error.filename, error.lineno))
    if not locations:
        return text
    filename, line_number = locations[-1]
    return f"{text} ({Path(filename).name}, line {line_number})"
