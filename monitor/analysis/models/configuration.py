"""Write the settings of the PCA models to their kernels' state."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from kernels.core.jit import Array
from kernels.core.labels import FEATURES
from kernels.core.timebase import PATTERN_SIZE
from kernels.models.components import FIXED, RULES
from kernels.models.pca import ROUNDING_FLOOR
from kernels.models.state import LEAD_MODEL, MODELS
from monitor.analysis.settings import ModelSettings

# The minimum standard deviation of each feature, in mV or ms: a smaller change is insignificant in
# any patient. RR is already in standard deviations.
FEATURE_RESOLUTION = (0.07, 0.1, 0.09, 0.12, 13.0, 12.0, 25.0, 0.5)
# The variance added along each component of the standardised features. Their tails are heavy,
# since a small Q, S or P wave is located inconsistently.
FEATURE_FLOOR = 2.0
CHARTS = ("feature_t2", "feature_spe", "shape_t2", "shape_spe")


@lru_cache(maxsize=16)
def create_initial_state(settings: ModelSettings) -> list[Array]:
    """Return the bytes of a new stream's state and lead state; copying is faster than setting."""
    state, lead_state = np.zeros(1, MODELS), np.zeros(1, LEAD_MODEL)
    configure_models(state, lead_state, settings)
    return [state.view(np.uint8), lead_state.view(np.uint8)]


def configure_models(state: Array, lead_state: Array, settings: ModelSettings) -> None:
    is_calibrated = settings.limits == "calibrated"
    options = state["options"]
    options["calibrated"] = is_calibrated
    for chart in CHARTS:
        widening = state[chart]["widening"]
        widening[:] = np.maximum(widening, 1) if is_calibrated else 1
    for name in ("learning_beats", "morphology_beats", "relearn_after_s", "trend_interval_s"):
        options[name] = getattr(settings, name)
    options["drift_limits"] = (
        -math.log(1 - settings.drift_width_percent / 100),
        -math.log(1 - settings.drift_amplitude_percent / 100),
        settings.drift_shape_percent / 100,
    )
    features, shapes = state["pca"], lead_state["pca"]
    for model, size in (features, len(FEATURES)), (shapes, PATTERN_SIZE):
        model["size"] = size
        model["retention"] = 1 - 1 / settings.memory_beats
        if isinstance(settings.components, int):
            model["rule"], model["rule_value"] = FIXED, settings.components
        else:
            model["rule"] = RULES.index(settings.components)
            model["rule_value"] = settings.variance_share
    features["standardised"] = True
    features["resolution"][0, : len(FEATURES)] = FEATURE_RESOLUTION if is_calibrated else 0
    features["floor"] = FEATURE_FLOOR if is_calibrated else ROUNDING_FLOOR
    shapes["floor"] = ROUNDING_FLOOR  # the kernel raises it for each beat, if calibrated


def set_confidence(state: Array, confidence: float) -> None:
    """Request `confidence`. The kernel moves the limits before it scores the next beat."""
    options, normal = state["options"], NormalDist()
    options["z"] = normal.inv_cdf(confidence)
    options["calibration_z"] = normal.inv_cdf(1 - (1 - confidence) / len(CHARTS))
