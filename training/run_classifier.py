"""Fit the classifier of ventricular runs.

The loss is on each bag's most probable run (multiple-instance learning).
"""

from collections.abc import Sequence

import torch
from numpy.random import Generator

from training.run_classifier_data import Bag, build_all_examples

# A bag's weight, by its source and its label. The challenge counts a miss five times.
WEIGHTS = {
    ("bedside", True): 3.0,
    ("bedside", False): 1.0,
    ("one lead", True): 0.5,
    ("one lead", False): 0.3,
    ("holter", True): 1.0,
    ("holter", False): 2.0,
    ("hand-held", False): 2.0,
    ("synthetic", True): 0.06,
    ("synthetic", False): 0.12,
}
RIDGE = 6.0


def fit_classifier(bags: Sequence[Bag]) -> dict[str, float]:
    bags = [bag for bag in bags if bag.runs]
    names = list(bags[0].runs[0])
    values = torch.tensor([list(run.values()) for bag in bags for run in bag.runs]).double()
    bag_indices = torch.tensor([index for index, bag in enumerate(bags) for _ in bag.runs])
    truth = torch.tensor([bag.is_true for bag in bags]).double()
    weights = torch.tensor([WEIGHTS[bag.source, bag.is_true] for bag in bags]).double()
    centre, spread = values.mean(0), values.std(0)
    slopes = (
        torch.tensor([float(name == "ventricular") for name in names]).double().requires_grad_()
    )
    bias = torch.zeros(1, dtype=torch.double, requires_grad=True)
    optimiser = torch.optim.Adam([slopes, bias], 0.05)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, 400)
    for _ in range(400):
        logits = (values - centre) / spread @ slopes + bias
        best = torch.zeros_like(truth).scatter_reduce(
            0, bag_indices, logits, "amax", include_self=False
        )
        errors = torch.nn.functional.binary_cross_entropy_with_logits(best, truth, reduction="none")
        optimiser.zero_grad()
        (errors @ weights + RIDGE * slopes @ slopes).backward()
        optimiser.step()
        schedule.step()
    raw_slopes = (slopes / spread).detach()
    fitted = {
        "bias": (bias - raw_slopes @ centre).item(),
        **dict(zip(names, raw_slopes.tolist(), strict=True)),
    }
    return {name: round(weight, 4) for name, weight in fitted.items()}


def fit_weights(rng: Generator) -> list[dict[str, float]]:
    return [fit_classifier(build_all_examples(rng))]
