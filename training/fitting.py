"""Fit a network with PyTorch, and export it as the layers that the kernels run."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from kernels.core.jit import Array
from kernels.core.network import GROUP_SIZE
from monitor.analysis.weights.files import Layer
from training.examples import NO_TARGET

Loss = Callable[[Tensor, Tensor], Tensor]  # maps logits and targets to one loss per example


class Network(nn.Module):
    """Convolutions, each given as a size and a stride in frames, followed by dense layers."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        hidden: Sequence[int] = (GROUP_SIZE, GROUP_SIZE),
        convolutions: Sequence[tuple[int, int]] = (),
        channels: int = 1,
    ) -> None:
        super().__init__()
        self.channels, self.spans = channels, []
        frames, sizes = inputs // channels, []
        for size, stride in convolutions:
            frames = (frames - size) // stride + 1
            self.spans.append((frames, stride * channels))
            sizes.append((size * channels, GROUP_SIZE))
            channels = GROUP_SIZE
        sizes += pairwise([frames * channels, *hidden, outputs])
        self.linears = nn.ModuleList(nn.Linear(*size) for size in sizes)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        for linear in self.linears[:-1]:
            nn.init.kaiming_normal_(linear.weight, nonlinearity="relu")

    def forward(self, inputs: Tensor) -> Tensor:
        values = (inputs - self.centre) / self.spread
        channels = self.channels
        for linear, (_, stride) in zip(self.linears, self.spans, strict=False):
            frames = values.view(len(values), 1, -1, channels).permute(0, 3, 1, 2)
            taps = linear.weight.view(GROUP_SIZE, 1, -1, channels).permute(0, 3, 1, 2)
            units = functional.conv2d(frames, taps, linear.bias, (1, stride // channels))
            values, channels = units.relu_().permute(0, 2, 3, 1).flatten(1), GROUP_SIZE
        for linear in self.linears[len(self.spans) : -1]:
            values = linear(values).relu_()
        return self.linears[-1](values)

    def export_layers(self) -> list[Layer]:
        """Return the layers, with a dense network's input standardisation folded into the first."""
        spans = self.spans + [(1, 0)] * (len(self.linears) - len(self.spans))
        parts = [(linear.weight.detach().T, linear.bias.detach()) for linear in self.linears]
        if not self.spans:
            weights = parts[0][0] / self.spread[:, None]
            parts[0] = weights, parts[0][1] - self.centre @ weights
        return [
            Layer(w.numpy(), b.numpy(), *span) for (w, b), span in zip(parts, spans, strict=True)
        ]


def fit_network(
    make_network: Callable[[], Network],
    examples: Sequence[Array],
    loss: Loss,
    *,
    epochs: float,
    decay: float = 0.05,
    batch: int = 512,
    rate: float = 4e-3,
    jitter: float = 0.0,
) -> list[Layer]:
    """Fit the network from `make_network` on `examples`: the inputs, targets and weights.

    `jitter` is the noise added to each input, in its standard deviations. It keeps the network from
    memorising patients.
    """
    if not np.isfinite(examples[0]).all():
        columns = np.flatnonzero(~np.isfinite(examples[0]).all(axis=0))
        raise ValueError(f"the inputs {columns.tolist()} are not always finite")
    torch.set_flush_denormal(True)
    network = make_network()
    inputs, targets, weights = map(torch.from_numpy, examples)
    weights = weights / weights.mean()
    if not network.spans:
        batch_inputs = inputs[:: 1 + len(inputs) // 200_000].float()
        network.centre, network.spread = batch_inputs.mean(0), batch_inputs.std(0) + 0.02
    steps = round(epochs * len(inputs) / batch)
    optimiser = torch.optim.AdamW(network.parameters(), rate, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.1)
    order = torch.cat([torch.randperm(len(inputs)) for _ in range(int(epochs) + 2)])
    for rows in order.split(batch)[:steps]:
        batch_inputs = inputs[rows].float()
        if jitter:
            batch_inputs += jitter * network.spread * torch.randn_like(batch_inputs)
        logits = network(batch_inputs)
        optimiser.zero_grad()
        (loss(logits, targets[rows]) * weights[rows]).mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        schedule.step()
    torch.set_flush_denormal(False)
    return network.export_layers()


def compute_binary_loss(logits: Tensor, targets: Tensor) -> Tensor:
    """Return the summed binary cross-entropy of independent `targets`: 1, 0 or NO_TARGET."""
    targets = targets.view(logits.shape).float()
    losses = functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")
    return (losses * (targets != NO_TARGET)).sum(1)


def compute_partial_label_loss(logits: Tensor, allowed: Tensor) -> Tensor:
    """Return the cross-entropy where any of the `allowed` classes counts as correct."""
    return logits.logsumexp(1) - logits.masked_fill(allowed == 0, -1e4).logsumexp(1)
