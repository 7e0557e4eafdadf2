"""Reload the settings file, and apply the settings that a running daemon can change."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from msgspec import structs

from monitor.analysis.analyzer import Analyzer
from monitor.daemon.bed_changes import BedChanges
from monitor.daemon.common.mailbox import Mailbox, resolve_future
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.store.recorder import Recorder
from monitor.daemon.streams.registry import Registry
from monitor.errors import InputError, QrsmonError
from monitor.protocol.requests import ReloadResult
from monitor.settings.load import Config, apply_limits, list_changed_keys, reload_config

log = logging.getLogger("qrsmon")

# By table, the keys that are read at each use, and so can change without a restart.
_RELOADABLE_KEYS = {
    "daemon": ("no_data_s", "overrun_s", "forget_after_s", "record", "record_days", "record_gb"),
    "limits": ("max_streams", "max_leads", "min_fs", "max_fs"),
    "security": (),
}


@dataclass
class Reloader:
    _registry: Registry
    _changes: BedChanges
    _recorder: Recorder
    _publisher: Publisher
    _mailbox: Mailbox

    def __post_init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "reload")  # loading may block or compile

    def start_reload(self) -> Future[ReloadResult]:
        """Start a reload, and return a future that is resolved on the loop's thread."""
        loading = self._thread.submit(_load_and_check_config, self._registry.config)
        future: Future[ReloadResult] = Future()
        finish = partial(resolve_future, future, partial(self._finish_reload, loading))
        loading.add_done_callback(lambda _: self._mailbox.submit(finish))
        return future

    def _finish_reload(self, loading: Future[Config]) -> ReloadResult:
        try:
            result = self._apply_config(loading.result())
        except QrsmonError as error:
            message = f"The settings were not reloaded, and nothing has changed: {error}"
            log.error("%s", message)
            self._publisher.publish_status("reload_refused", message)
            raise
        log.log(logging.WARNING if result.needs_restart else logging.INFO, "%s", result.summary)
        self._publisher.publish_status("reloaded", result.summary, **structs.asdict(result))
        return result

    def _apply_config(self, new: Config) -> ReloadResult:
        settings, streams = self._registry.settings, self._registry.streams.values()
        old, changed, needs_restart = settings.config, [], []
        for stream in streams:
            needs_restart += self._check_stream(new, stream.analyzer)
        for table, reloadable in _RELOADABLE_KEYS.items():
            running, requested = getattr(old, table), getattr(new, table)
            names = list_changed_keys(running, requested)
            changed += [f"{table}.{name}" for name in names if name in reloadable]
            needs_restart += [f"{table}.{name}" for name in names if name not in reloadable]
            updated = structs.replace(
                running, **{name: getattr(requested, name) for name in reloadable}
            )
            new = replace(new, **{table: updated})
        if new.plugin_references != old.plugin_references:
            needs_restart.append("plugins")
            new = replace(new, plugin_references=old.plugin_references)
        changed += list_changed_keys(old.list_all_settings()[0], new.list_all_settings()[0])
        tables = old.overrides | new.overrides
        changed += [
            f'streams."{n}"' for n in tables if old.overrides.get(n) != new.overrides.get(n)
        ]
        settings.config, self._recorder.settings = new, new.daemon
        for stream in streams:
            stream.set_recording(new.should_record(stream.id))
            self._changes.apply_file_limits(stream.id)
        return ReloadResult(
            [name for name in changed if name not in needs_restart], sorted(set(needs_restart))
        )

    def _check_stream(self, new: Config, analyzer: Analyzer) -> list[str]:
        """Return the settings in `new` that `analyzer` cannot change. Raise if `new` is invalid."""
        overrides = self._registry.settings.overrides.get(analyzer.stream, {})
        try:
            requested = apply_limits(new.get_stream_settings(analyzer.stream), overrides)
        except InputError as error:
            limits = f", with the {', '.join(overrides)} set for it" if overrides else ""
            raise InputError(f"{new.path}: for {analyzer.stream!r}{limits}: {error}") from None
        changed = list_changed_keys(
            structs.replace(analyzer.settings, alarms=requested.alarms), requested
        )
        return [name for name in changed if name != "models.confidence"]  # `alarms` carries it


def _load_and_check_config(running: Config) -> Config:
    new = reload_config(running)
    for settings in set(new.list_all_settings()):  # loads each basis and any extra kernels
        Analyzer(250, ["I"], settings=settings).flush()
    return new
