"""The alarm rules, with a module for each rule or group of related rules."""

from monitor.analysis.alarms.definition import AlarmRegistry
from monitor.analysis.alarms.rule import Rule
from monitor.analysis.alarms.rules.arrest import Arrest
from monitor.analysis.alarms.rules.daemon import DaemonFaults
from monitor.analysis.alarms.rules.ectopy import Ectopy
from monitor.analysis.alarms.rules.irregular import Irregular
from monitor.analysis.alarms.rules.lead_off import LeadOff
from monitor.analysis.alarms.rules.models import ModelAlarms
from monitor.analysis.alarms.rules.no_capture import NoCapture
from monitor.analysis.alarms.rules.noise import Noise
from monitor.analysis.alarms.rules.rate import Brady, Tachy
from monitor.analysis.alarms.rules.standstill import Standstill
from monitor.analysis.alarms.rules.svt import SupraventricularTachycardia
from monitor.analysis.alarms.rules.ventricular_run import VentricularRun
from monitor.analysis.alarms.rules.vfib import VentricularFibrillation
from monitor.analysis.alarms.rules.vtach import VentricularTachycardia

# The keys are the names under which snapshots store the rules' state. The rules are called in this
# order, so a rule precedes those that it inhibits.
RULES: dict[str, type[Rule]] = {
    "lead_off": LeadOff,
    "vfib": VentricularFibrillation,
    "standstill": Standstill,
    "vtach": VentricularTachycardia,
    "arrest": Arrest,
    "ventricular_run": VentricularRun,
    "brady": Brady,
    "tachy": Tachy,
    "svt": SupraventricularTachycardia,
    "no_capture": NoCapture,
    "noise": Noise,
    "irregular": Irregular,
    "ectopy": Ectopy,
    "models": ModelAlarms,
    "daemon": DaemonFaults,
}
KINDS = AlarmRegistry(
    {kind: definition for rule in RULES.values() for kind, definition in rule.kinds.items()}
)
