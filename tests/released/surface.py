"""Lists the names that programs can use, and selects those that the user docs show.

An entry is one line, such as `command history --since` or `event beat.previous.label`. Messages
are identified by their wire tags and results by the call that returns them, so that renaming an
undocumented class changes no entry. The code and the docs are those of the importable `monitor`.
"""

import inspect
import re
from annotationlib import Format, get_annotations
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_args

import click
import msgspec
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import monitor
from monitor.cli import main
from monitor.daemon.common.counters import Counters
from monitor.daemon.metrics import render_metrics
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.web.app import build_app
from monitor.daemon.web.guard import Guard
from monitor.offline.analyze import Summary
from monitor.protocol import events, frames, recordings, requests
from monitor.settings.daemon import DaemonSettings, LimitSettings, SecuritySettings
from monitor.settings.load import apply_limits
from tests.monitor.daemon import helpers

DOCS_DIRECTORY = Path(monitor.__file__).parent.parent / "docs"

type Entries = Iterator[tuple[str, bool]]  # each entry, and whether the user docs show it


def list_documented_entries() -> set[str]:
    """Return the entries that the user docs show, which a release stores as `surface.txt`."""
    return {entry for entry, is_documented in list_entries() if is_documented}


def list_entries() -> Entries:
    yield from list_python_names()
    yield from list_commands()
    yield from list_wire_fields()
    yield from list_settings()
    yield from list_values()
    yield from list_routes()
    yield from list_metrics()


def read_docs(page: str, heading: str | None = None) -> str:
    """Return the text of `page`, or of its section `heading` with the subsections."""
    text = (DOCS_DIRECTORY / page).read_text("utf-8")
    if heading is None:
        return text
    level = heading.index(" ")
    return re.split(rf"\n#{{2,{level}}} ", text.split(f"\n{heading}\n")[1])[0]


def find_code_words(*texts: str) -> set[str]:
    """Return the identifiers in the code blocks, code spans and doctests of `texts`."""
    pattern = r"```(?s:.*?)```|`[^`\n]+`|^ *(?:>>>|\.\.\.) .*"
    code = "\n".join(re.findall(pattern, "\n".join(texts), re.MULTILINE))
    return set(re.findall(r"\w+", code))


def find_event_words() -> set[str]:
    example = read_docs("examples/why_flagged.py")
    hermite_text = re.search(r".* has a `hermite` list.*", read_docs("methods.md"))[0]
    return find_code_words(read_docs("protocol.md", "## Events"), hermite_text, f"```{example}```")


def find_member_words(function: Any) -> set[str]:
    """Return the words that the docstring of `function` shows for its result."""
    return find_code_words(inspect.getdoc(function).partition("\nReturns\n")[2])


def list_python_names() -> Entries:
    """The reference shows each export, and each member with a docstring, with its signature."""
    record_text = read_docs("python.md", "## A whole record")
    guide_words = {
        "Analyzer": find_code_words(read_docs("python.md", "## Block by block"))
        - {"alarms", "fs", "leads", "settings", "stream"},  # not shown as attributes
        "Subscriber": find_code_words(read_docs("python.md", "## Receiving events")),
        "CompressedQrs": {"save", "labels"},  # in the docstring of `compress_qrs`
        "RefusedError": {"reason"},
    } | dict.fromkeys(("Alarm", "Beat", "Status", "Trend"), find_event_words())
    for name in monitor.__all__:
        value = getattr(monitor, name)
        yield f"python {name}", True
        if inspect.isfunction(value):
            yield from list_parameters(name, value, None)
            result_type = inspect.signature(
                value, annotation_format=Format.FORWARDREF
            ).return_annotation
            if inspect.isclass(result_type) and result_type.__name__ not in monitor.__all__:
                is_analyze = name == "analyze"
                words = find_code_words(record_text) if is_analyze else find_member_words(value)
                yield from list_members(f"{name}()", result_type, words)
            continue
        if "__init__" in vars(value):
            yield from list_parameters(name, value, None)
        yield from list_members(name, value, guide_words.get(name, set()), is_in_reference=True)
    stream_type = inspect.signature(monitor.Sender.open).return_annotation
    stream_words = find_code_words(read_docs("python.md", "## Sending samples"))
    yield from list_members("Sender.open()", stream_type, stream_words)
    summary_words = find_code_words(record_text[record_text.index("`result.summary` is") :])
    yield from list_fields("python analyze().summary", Summary, summary_words, with_properties=True)


def list_members(
    prefix: str, owner: type, words: set[str], *, is_in_reference: bool = False
) -> Entries:
    fields = getattr(owner, "__struct_fields__", ()) or get_annotations(owner, format=Format.STRING)
    attributes = getattr(owner, "__static_attributes__", ())  # those assigned through `self`
    for name in {*vars(owner), *fields, *attributes}:
        if name.startswith("_"):
            continue
        member = getattr(owner, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        has_docstring = (is_method or isinstance(member, property)) and bool(member.__doc__)
        has_signature = is_in_reference and has_docstring
        yield f"python {prefix}.{name}", has_signature or name in words
        if is_method:
            documented_words = None if has_signature else words if name in words else set()
            yield from list_parameters(f"{prefix}.{name}", member, documented_words)


def list_parameters(name: str, function: Any, words: set[str] | None) -> Entries:
    """`words` has the documented parameter names, or is None if the whole signature is shown."""
    parameters = dict(inspect.signature(function, annotation_format=Format.STRING).parameters)
    parameters.pop("self", None)
    for index, parameter in enumerate(parameters.values()):
        is_documented = words is None or parameter.name in words
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"python {name} takes {parameter.kind.description} arguments", words is None
            continue
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"python {name} takes {parameter.name}", is_documented
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name} takes {parameter.name} at {index}", is_documented
        if parameter.default is parameter.empty:
            key = parameter.name if parameter.kind == parameter.KEYWORD_ONLY else index
            yield f"required {name} {key}", words != set()


def list_commands() -> Entries:
    context, shared_text = click.Context(main), read_docs("commands.md", "## Shared options")
    for name in main.list_commands(context):
        yield f"command {name}", True
        section = read_docs("commands.md", f"## {name}")
        flags = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", section))
        for option in main.get_command(context, name).params:
            if isinstance(option, click.Option):
                for flag in (*option.opts, *option.secondary_opts):
                    is_shared = f"`{flag}, " in shared_text and not flags.isdisjoint(option.opts)
                    yield f"command {name} {flag}", flag in flags or is_shared


def list_wire_fields() -> Entries:
    request_text = read_docs("protocol.md", "## Requests")
    request_words = find_code_words(request_text)
    ingest_words = find_code_words(read_docs("protocol.md", "## Sending samples"))
    for category, union, words in (
        ("event", events.Event, find_event_words()),
        ("request", requests.Request, request_words),
        ("ingest", frames.Reply | frames.Announce | frames.End, ingest_words),
    ):
        for struct in get_args(union):
            tag = struct.__struct_config__.tag
            yield f"{category} {tag}", tag in words
            yield from list_fields(f"{category} {tag}", struct, words)
    strip_row = re.search(r"`GET /api/strip`.*", read_docs("ward.md"))[0]
    recording_words = find_code_words(read_docs("recording.md", "## From a program"))
    for name, struct, words in (
        ("status", requests.DaemonStatus, request_words),
        ("catch_up", requests.JournalPage, request_words),
        ("set_limits", requests.Limits, request_words),
        ("reload", requests.ReloadResult, request_words),
        ("strip", requests.Strip, find_code_words(strip_row)),
        ("recording", recordings.RecordingPage, recording_words | {"chunks", "next"}),
        ("segments", recordings.Segment, recording_words - {"stream"}),
    ):
        yield from list_fields(f"response {name}", struct, words)


def list_settings() -> Entries:
    words = find_code_words(read_docs("settings.md"))
    yield from list_fields("setting analysis", monitor.Settings, words)
    yield from list_fields("setting daemon", DaemonSettings, words)
    yield from list_fields("setting limits", LimitSettings, words)
    yield from list_fields("setting security", SecuritySettings, words)


def list_fields(
    prefix: str, struct: type, words: set[str], *, with_properties: bool = False
) -> Entries:
    """A field is documented if it and all its parents are in `words`."""

    def visit_type(path: str, info: Any, is_documented: bool, parents: tuple[Any, ...]) -> Entries:
        struct_type = getattr(info, "cls", None)
        if struct_type is events.Alarm and parents:  # listed as `event alarm`
            return
        if with_properties and struct_type:
            for name, member in inspect.getmembers(struct_type):
                if isinstance(member, property) and not name.startswith("_"):
                    yield f"{path}.{name}", is_documented and name in words
        for field in getattr(info, "fields", ()):
            field_path = f"{path}.{field.encode_name}"
            is_field_documented = is_documented and field.encode_name in words
            yield field_path, is_field_documented
            if struct_type not in parents:
                yield from visit_type(
                    field_path, field.type, is_field_documented, (*parents, struct_type)
                )
        for inner in getattr(info, "types", [getattr(info, "item_type", None)]):
            if inner is not None:
                yield from visit_type(path, inner, is_documented, parents)

    return visit_type(prefix, msgspec.inspect.type_info(struct), True, ())


def list_values() -> Entries:
    words = find_code_words(read_docs("protocol.md"), read_docs("alarms.md"))
    words |= set(re.findall(r"\b([A-Z]) \(", read_docs("protocol.md", "### `beat`")))
    for field, literal in {
        "alarm.kind": events.AlarmKind,
        "alarm.state": events.AlarmState,
        "alarm.priority": events.Priority,
        "beat.label": events.Label,
        "announce.units": frames.Units,
        "refused.reason": frames.RefusalReason,
    }.items():
        yield from ((f"value {field} {value}", value in words) for value in get_args(literal))


def list_routes() -> Entries:
    text = read_docs("ward.md") + read_docs("metrics.md")
    paths = set(re.findall(r"(?:`|GET |POST )(/[\w/]+)", text))
    for route in build_app(None, None, Guard([], None), True).router.routes():
        path = route.resource.canonical
        yield f"route {route.method} {path}", route.method != "HEAD" and path in paths


def list_metrics() -> Entries:
    """Scrape a stream that has every series: an alarm, a disabled alarm kind and a forecast."""
    settings = apply_limits(monitor.Settings(), {"disabled": ["bigeminy"]})
    analyzer = monitor.Analyzer(helpers.FS, helpers.LEADS, settings=settings)
    analyzer.push(
        np.vstack(
            [
                helpers.make_asystole_signal(1),
                helpers.make_sinus(80),
                helpers.make_fading_sinus(160),
            ]
        )
    )
    stream = Stream(frames.Announce(stream="ecg", fs=helpers.FS, leads=helpers.LEADS), analyzer)
    view = SimpleNamespace(
        is_ready=True, is_healthy=True, yield_to_loop=lambda: None, counters=Counters()
    )
    view.list_streams, view.list_current_alarms = (
        lambda: [stream],
        analyzer.alarms.list_active_or_latched,
    )
    words = find_code_words(read_docs("metrics.md"))
    for family in text_string_to_metric_families(render_metrics(view, Counter(), True).decode()):
        name = f"{family.name}_total" if family.type == "counter" else family.name
        if name.startswith("qrsmon_"):
            yield f"metric {name}", name in words
            for label in {label for sample in family.samples for label in sample.labels}:
                yield f"metric {name} {label}", name in words and label in words
