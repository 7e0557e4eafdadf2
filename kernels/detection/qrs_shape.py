"""Classify a peak as a QRS or not, by a convolutional network on two seconds of one lead.

The network uses no patient state, so wrongly learned levels or templates cannot affect it.
"""

from kernels.conditioning.window import DECIMATION, extract_normalised_window
from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import TICK_SAMPLES, to_samples

QRS_WINDOW = 256  # decimated values
MAX_LOOKAHEAD = to_samples(352)  # signal after the peak that is available at the latest second pass
# The network's logits: a QRS at the peak, one soon after it, and one shortly before it.
AT_PEAK, AFTER_PEAK, BEFORE_PEAK = range(3)
QRS_OUTPUTS = 3


@kernel
def extract_qrs_window(ecg: Array, tick: int, lookahead: int, out: Array) -> None:
    """Fill `out` with the window around `tick`, zero-padded after `lookahead` ticks."""
    peak = tick * TICK_SAMPLES
    extract_normalised_window(
        ecg, peak + MAX_LOOKAHEAD - DECIMATION * QRS_WINDOW, peak + lookahead * TICK_SAMPLES, out
    )


@kernel
def classify_shape(network: Record, lead: Record, tick: int, lookahead: int, logits: Array) -> None:
    window = allocate_on_stack(QRS_WINDOW)
    extract_qrs_window(lead.ecg, tick, lookahead, window)
    infer(network, window, logits)
