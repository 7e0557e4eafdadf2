"""The architecture and the loss of the networks that locate the boundaries of waves."""

import torch
from torch import Tensor, nn

from kernels.beats.boundaries import CONVOLUTIONS, FRAME_BINS
from kernels.core.network import GROUP_SIZE
from monitor.analysis.weights.files import Layer
from training.fitting import Network
from training.wave_marks import ABSENT, PRESENT

MASKED_LOGIT = -1e4


class BoundaryNetwork(Network):
    """A fully convolutional network, so that its output shifts with the wave.

    Its logits have the shape (examples, outputs, bins).
    """

    def __init__(self, input_count: int, channel_count: int, output_count: int) -> None:
        super().__init__(input_count, 1, (), CONVOLUTIONS, channel_count)
        self.linears[-1] = _FramewiseLinear(GROUP_SIZE, output_count * FRAME_BINS)

    def export_layers(self) -> list[Layer]:
        *first, last = super().export_layers()
        return [*first, last._replace(positions=first[-1].positions, stride=GROUP_SIZE)]


class _FramewiseLinear(nn.Linear):
    def forward(self, values: Tensor) -> Tensor:
        frames = super().forward(values.view(len(values), -1, GROUP_SIZE))
        return frames.unflatten(2, (-1, FRAME_BINS)).transpose(1, 2).flatten(2)


def compute_boundary_loss(logits: Tensor, targets: Tensor, sd_bins: float) -> Tensor:
    """Return the cross-entropy with a Gaussian of `sd_bins` around each annotation.

    `targets` is (examples, outputs, 3): a bin, ABSENT or PRESENT, and the range of searched bins.
    """
    bins = torch.arange(logits.shape[2])
    position, first, stop = targets.split(1, dim=2)
    is_outside = (bins < first) | (bins >= stop)
    logits = logits.masked_fill(is_outside, MASKED_LOGIT)
    distances = -0.5 * ((bins - position) / sd_bins) ** 2
    distribution = distances.masked_fill(is_outside, MASKED_LOGIT).softmax(2)
    present_logit, position = logits.logsumexp(2), position[..., 0]
    target_logit = torch.where(position == PRESENT, present_logit, (distribution * logits).sum(2))
    return (nn.functional.softplus(present_logit) - target_logit * (position != ABSENT)).sum(1)
