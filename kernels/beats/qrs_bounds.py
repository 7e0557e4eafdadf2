"""Locate the onset and the end of a template's QRS with a network, on all leads together."""

import math

import numpy as np

from kernels.beats.boundaries import (
    END,
    FRAME_BINS,
    MARGIN_BINS,
    ONSET,
    PROMINENCE_BINS,
    WAVE_CHANNELS,
    describe_waves,
    locate_boundary,
)
from kernels.beats.templates import ANCHOR, BEAT_SAMPLES, QRS_SAMPLES, QRS_START
from kernels.core.jit import Array, Record, kernel
from kernels.core.memory import view_array
from kernels.core.network import GROUP_SIZE, infer
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import MAX_LEADS, to_samples
from kernels.core.vectors import EPSILON, find_min_max

# A bin is one sample of the template.
QRS_BINS = to_samples(320)  # searched, around the anchor
FIRST_SAMPLE = ANCHOR - QRS_BINS // 2
ONSET_STOP = QRS_BINS // 2 + to_samples(32)  # the onset is in an earlier bin
MIN_QRS_BINS = to_samples(32)
NEAR_BINS = to_samples(48)  # a boundary is the mean of its distribution over this radius

QRS_CHANNELS = WAVE_CHANNELS + 1
POSITION = WAVE_CHANNELS  # from the anchor
INPUT_BINS = QRS_BINS + 2 * MARGIN_BINS
QRS_INPUTS = INPUT_BINS * QRS_CHANNELS
QRS_OUTPUTS = QRS_BINS // FRAME_BINS * GROUP_SIZE
SCALED_QRS_HEIGHT = 20.0  # so that the slope at a boundary is somewhat below 1
_WAVE_BINS = INPUT_BINS + 2 * PROMINENCE_BINS
_WAVE_START = FIRST_SAMPLE - MARGIN_BINS - PROMINENCE_BINS
_WAVE_VALUES = MAX_LEADS * _WAVE_BINS


@kernel
def get_template_weight(lead: Record, template: int) -> float:
    """Return the reliability of `lead`, or 0 if it has not recorded `template`."""
    return lead.reliability if lead.shape_beats[template] > 0 else 0.0


@kernel
def measure_qrs_height(lead: Record, template: int) -> float:
    low, high = find_min_max(lead.shapes[template], QRS_START, QRS_SAMPLES)
    return high - low + EPSILON


@kernel
def describe_qrs(leads: Array, template: int, out: Array) -> None:
    """Fill `out` with the network's inputs. Each lead is scaled by the height of its own QRS."""
    values, power = allocate_on_stack(_WAVE_VALUES), EPSILON
    waves = view_array(values.ctypes.data, (len(leads), _WAVE_BINS), np.float32)
    for index in range(len(leads)):
        power += get_template_weight(leads[index], template) ** 2
    for index in range(len(leads)):
        lead = leads[index]
        weight = get_template_weight(lead, template) / math.sqrt(power)
        gain = np.float32(SCALED_QRS_HEIGHT * weight / measure_qrs_height(lead, template))
        shape, wave = lead.shapes[template], waves[index]
        for i in range(_WAVE_BINS):
            wave[i] = gain * shape[min(_WAVE_START + i, BEAT_SAMPLES - 1)]
    describe_waves(waves, out, QRS_CHANNELS)
    for i in range(INPUT_BINS):
        out[i * QRS_CHANNELS + POSITION] = (i - INPUT_BINS // 2) * (4 / QRS_BINS)


@kernel
def find_qrs_bounds(network: Record, leads: Array, template: int) -> tuple[float, float]:
    """Return the QRS onset and end of `template`, as indices into its window."""
    inputs, logits = allocate_on_stack(QRS_INPUTS), allocate_on_stack(QRS_OUTPUTS)
    describe_qrs(leads, template, inputs)
    infer(network, inputs, logits)
    onset, _ = locate_boundary(logits, ONSET, 0, ONSET_STOP, NEAR_BINS)
    end, _ = locate_boundary(logits, END, round(onset) + MIN_QRS_BINS, QRS_BINS, NEAR_BINS)
    return FIRST_SAMPLE + onset, FIRST_SAMPLE + end
