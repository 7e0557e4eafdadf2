"""Run plugins as rules of an engine, isolated from its built-in rules."""

import copy
import logging
import time
from collections.abc import Callable
from typing import Any, TypeGuard

import msgspec

from monitor.analysis.alarms.lifecycle import AlarmLifecycle
from monitor.analysis.alarms.plugins.context import (
    ActiveAlarms,
    PluginAlarms,
    PluginContext,
    WaveformSource,
)
from monitor.analysis.alarms.plugins.loading import Plugin
from monitor.analysis.alarms.plugins.settings import select_plugin_settings
from monitor.analysis.alarms.plugins.stored_state import PluginState, decode_rule, encode_rule
from monitor.analysis.alarms.rule import ALWAYS_IDLE, NEEDS_STATUSES, IdleRange, Rule, RuleContext
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.observations import BeatObservation, SignalStatus
from monitor.protocol.error_messages import describe_exception
from monitor.protocol.events import AlarmKind, Beat, Status

log = logging.getLogger("qrsmon")

PLUGIN_FAILED = "plugin_failed"  # the `status` of the event


class PluginHost(Rule):
    """Passes every input to one plugin on one stream, and disables it if it raises an exception."""

    plugin: Plugin
    sequencer: EventSequencer
    waveform: WaveformSource
    rule: Any = None  # created at the first call
    error: str | None = None
    is_error_reported: bool = False
    is_state_lost: bool = False  # so the rule may not know of its active alarms
    has_logged_storage_error: bool = False

    def on_beat(self, context: RuleContext[Any], beat: Beat, observation: BeatObservation) -> None:
        def call_handler(plugin_context: PluginContext) -> None:
            own_observation = _copy_struct(observation)
            self.rule.on_beat(plugin_context, own_observation.beat, own_observation)

        self._handle_input(context, beat.decided_sample, call_handler)

    def on_signal_status(self, context: RuleContext[Any], status: SignalStatus) -> None:
        self._handle_input(
            context, status.sample, lambda own: self.rule.on_signal_status(own, copy.copy(status))
        )

    def on_acknowledge(self, context: RuleContext[Any], kinds: list[AlarmKind], now: int) -> None:
        # `now` is the next sample, so the waveform is known only up to the one before.
        self._call_guarded(
            lambda: self.rule.on_acknowledge(
                self._make_context(context, max(now - 1, 0)), [*kinds], now
            )
        )

    def on_new_patient(self, now: int) -> None:
        if self.error:
            self.rule, self.error, self.is_error_reported = None, None, False
        self._call_guarded(lambda: self.rule.on_new_patient(now))

    def on_restart(self, now: int) -> None:
        self._call_guarded(lambda: self.rule.on_restart(now))

    def store_state(self) -> PluginState:
        """Return the state for a snapshot.

        Fields that cannot be encoded are omitted. The plugin keeps running, or its alarms would
        depend on when snapshots are taken.
        """
        state = PluginState(self.plugin.digest, None, self.error, self.is_error_reported)
        if not (self.error or self.rule is None):
            try:
                state.fields = encode_rule(self.rule)
            except Exception as error:
                if not self.has_logged_storage_error:
                    self._log_warning("cannot be stored, so a restart will reset it", error)
                self.has_logged_storage_error = True
        return state

    def restore_state(self, state: PluginState) -> None:
        """Resume from `state`. A plugin that had failed runs again if its source has changed."""
        if state.error and state.digest == self.plugin.digest:
            self.error, self.is_error_reported = state.error, state.is_error_reported
        elif state.fields is not None:
            try:
                self.rule = decode_rule(state.fields, self.plugin.rule_type)
            except (Exception, SystemExit) as error:
                self._log_warning("does not fit its fields, and is reset", error)
        self.is_state_lost = self.rule is None and not self.error

    def _handle_input(
        self, context: RuleContext[Any], now: int, call_handler: Callable[[PluginContext], None]
    ) -> None:
        def call_handlers() -> None:
            plugin_context = self._make_context(context, now)
            # The engine's own deadline is not shared, since an earlier one would delay it.
            if now > self.rule.get_deadline(plugin_context):
                self.rule.on_deadline(plugin_context, now)
            call_handler(plugin_context)

        if self.is_state_lost:
            self.is_state_lost = False
            self._close_alarms(context.alarms, now, "is judged anew by its restarted plugin")
        self._call_guarded(call_handlers)
        if self.error:
            self._close_alarms(context.alarms, now, "is no longer monitored by its failed plugin")
            if not self.is_error_reported:
                self.is_error_reported = True
                context.alarms.events.append(self._make_failure_status(now))

    def _call_guarded(self, function: Callable[[], object]) -> None:
        """Call `function` unless the plugin has failed. The clock serves only the metric."""
        if self.error:
            return
        plugin, start_time = self.plugin, time.perf_counter()
        try:
            if self.rule is None:
                self.rule = plugin.rule_type()
            function()
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # includes `sys.exit`, which would stop the daemon
            self.error = describe_exception(error).encode(errors="replace").decode()[:1000]
            plugin.failure_count += 1
            stream = self.sequencer.stream
            log.error("stream %s: plugin %s is switched off", stream, plugin.name, exc_info=True)
        finally:
            plugin.seconds += time.perf_counter() - start_time

    def _make_context(self, context: RuleContext[Any], now: int) -> PluginContext:
        alarms: Any = PluginAlarms(context.alarms, self.plugin.rule_type.kinds, now)
        active_alarms: Any = ActiveAlarms(context.active_alarms)
        settings = select_plugin_settings(context.settings, self.plugin)
        history = _copy_struct(context.history)
        return PluginContext(
            settings, context.fs, history, alarms, active_alarms, None, now, self.waveform
        )

    def _close_alarms(self, alarms: AlarmLifecycle, now: int, reason: str) -> None:
        for kind in self.plugin.rule_type.kinds:
            alarms.close_alarm(kind, now, reason)

    def _make_failure_status(self, now: int) -> Status:
        return Status(
            **self.sequencer.make_header("status", now),
            status=PLUGIN_FAILED,
            message=f"The plugin {self.plugin.name} is switched off after {self.error}.",
            detail={"plugin": self.plugin.name, "error": self.error},
        )

    def _log_warning(self, problem: str, error: BaseException) -> None:
        stream, name = self.sequencer.stream, self.plugin.name
        log.warning("stream %s: the state of plugin %s %s: %s", stream, name, problem, error)


class UnknownKindCloser(Rule):
    """Ends the alarms that an earlier run's plugins left active, since no rule can clear them."""

    def on_signal_status(self, context: RuleContext[Any], status: SignalStatus) -> None:
        for kind in context.alarms.list_unknown_active_kinds():
            reason = "is no longer monitored without its plugin"
            context.alarms.close_alarm(kind, status.sample, reason)

    def get_idle_range(self, context: RuleContext[Any]) -> IdleRange:
        return NEEDS_STATUSES if context.alarms.list_unknown_active_kinds() else ALWAYS_IDLE


def is_plugin_failure(event: object) -> TypeGuard[Status]:
    return type(event) is Status and event.status == PLUGIN_FAILED


def _copy_struct[S: msgspec.Struct](value: S) -> S:
    """Return a deep copy of `value`, many times faster than `copy.deepcopy`."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value), type=type(value))
