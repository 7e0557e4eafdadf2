"""Load a plugin from a file, a module or a class."""

import hashlib
import importlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from monitor.analysis.alarms.plugins.checks import check_rule_type
from monitor.analysis.alarms.rule import Rule
from monitor.errors import InputError
from monitor.protocol.error_messages import describe_exception


@dataclass(eq=False)
class Plugin:
    """A checked rule class, with its totals over all the streams of this process."""

    rule_type: type[Rule]
    reference: str | None  # FILE_OR_MODULE:CLASS; None if it was given as a class
    digest: str  # of its source file; empty if it has none
    seconds: float = 0.0  # spent in its handlers
    failure_count: int = 0

    @property
    def name(self) -> str:
        """The name in events, metrics and snapshots."""
        return self.rule_type.__name__

    @property
    def is_importable(self) -> bool:
        """Whether a worker process can load it."""
        module = sys.modules.get(self.rule_type.__module__)
        is_top_level = "<locals>" not in self.rule_type.__qualname__
        return bool(self.reference or (is_top_level and hasattr(module, "__file__")))

    def __reduce__(self) -> tuple[Any, ...]:
        return load_plugin, (self.reference or self.rule_type,)


PluginSource = str | type[Rule] | Plugin


def load_plugins(sources: Iterable[PluginSource]) -> tuple[Plugin, ...]:
    """Load each of `sources`. A plugin that is given twice is returned once."""
    if isinstance(sources, str | type):
        sources = [sources]
    return tuple(dict.fromkeys(map(load_plugin, sources)))


def load_plugin(source: PluginSource) -> Plugin:
    """Load and check `source`: a `Rule` subclass, or the text FILE_OR_MODULE:CLASS."""
    if isinstance(source, Plugin):
        return source
    label = source if isinstance(source, str) else getattr(source, "__name__", repr(source))
    try:
        reference = resolve_reference(source, Path()) if isinstance(source, str) else None
        rule_type = _import_class(reference) if reference else source
        check_rule_type(rule_type)
    except InputError as error:
        raise InputError(f"plugin {label}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"plugin {label}: {describe_exception(error)}") from error
    plugin = _get_plugin(rule_type)
    plugin.reference = reference or plugin.reference
    return plugin


def resolve_reference(reference: str, directory: Path) -> str:
    """Return `reference` with its file, if it names one, made absolute from `directory`."""
    location, _, class_name = reference.rpartition(":")
    if not _is_file_location(location):
        return reference
    path = directory / os.path.expanduser(location)  # noqa: PTH111 (never raises)
    return f"{path.resolve()}:{class_name}"


def _is_file_location(location: str) -> bool:
    return location.endswith(".py") or Path(location).name != location


@lru_cache
def _get_plugin(rule_type: type[Rule]) -> Plugin:
    digest = ""
    with suppress(AttributeError, KeyError, OSError):
        digest = _hash_source(Path(str(sys.modules[rule_type.__module__].__file__)).read_bytes())
    return Plugin(rule_type, None, digest)


def _hash_source(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()[:16]


def _import_class(reference: str) -> Any:
    location, _, class_name = reference.rpartition(":")
    if not (location and class_name.isidentifier()):
        raise InputError("expected FILE_OR_MODULE:CLASS, such as my_rule.py:MyRule")
    module = _import_file(Path(location)) if _is_file_location(location) else _import_name(location)
    if not hasattr(module, class_name):
        names = [name for name, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"there is no class {class_name}; it has {', '.join(names) or 'none'}")
    return getattr(module, class_name)


def _import_name(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise InputError(f"no module {name} is installed; for a file, write {name}.py") from None


def _import_file(path: Path) -> ModuleType:
    """Execute `path`, once for each content. No bytecode is cached, so an edit always applies."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    name = f"qrsmon_plugin_{_hash_source(os.fsencode(path) + source)}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # for its sibling modules; last, to shadow nothing
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
