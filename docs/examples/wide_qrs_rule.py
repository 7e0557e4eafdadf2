"""A plugin that raises `wide_qrs` for a QRS over 120 ms.

qrsmon analyze synthetic:ectopy --plugin wide_qrs_rule.py:WideQrs
"""

from typing import Annotated

import qrsmon
from msgspec import Meta

CLEAR_BEATS = 8  # consecutive narrow beats that end the alarm


class Settings(qrsmon.CommonSettings):
    wide_qrs_ms: Annotated[float, Meta(ge=40, le=300, title="Wide QRS, ms")] = 120.0


class WideQrs(qrsmon.Rule):
    settings_type = Settings
    kinds = {"wide_qrs": qrsmon.AlarmDefinition(title="The wide QRS", headline="Wide QRS")}

    narrow_count: int = 0  # each stream has its own, and it survives a restart

    def on_beat(self, context, beat, observation):
        limit_ms = context.settings.wide_qrs_ms
        if beat.qrs_ms > limit_ms:
            self.narrow_count = 0
            message = f"The QRS lasts {beat.qrs_ms:.0f} ms, above the limit of {limit_ms:g} ms."
            condition = qrsmon.Condition(beat.sample, message, {"qrs_ms": beat.qrs_ms})
            context.alarms.raise_alarm("wide_qrs", condition)
        else:
            self.narrow_count += 1
            if self.narrow_count >= CLEAR_BEATS:
                context.alarms.clear_alarm("wide_qrs")
