"""The multilayer perceptron of the recipes, and its training."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error, check_choice
from wlra_compress.progress import track
from wlra_compress.tasks.examples import BATCH_SIZE, Batches, Examples

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "gelu": nn.GELU,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "silu": nn.SiLU,
    "elu": nn.ELU,
    "leaky_relu": nn.LeakyReLU,
}


def build_mlp(widths: Sequence[int], activation: str = "relu", *, seed: int = 0) -> nn.Sequential:
    """Return Linear layers "0", "2", ... of these `widths`, inputs first, drawn from `seed`."""
    check_choice("activation", activation, ACTIVATIONS)
    layers: list[nn.Module] = []
    with seeded(seed, torch.device("cpu")):
        for inputs, outputs in pairwise(widths):
            layers += [nn.Linear(inputs, outputs), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


def train(
    model: nn.Module,
    examples: Examples,
    *,
    epochs: int = 5,
    lr: float = 1e-3,
    batch_size: int = BATCH_SIZE,
    seed: int = 0,
    progress: bool = True,
    cosine: bool = False,
    after_epoch: Callable[[int, torch.optim.Optimizer], None] | None = None,
) -> list[float]:
    """Train in place with Adam, end in eval mode, and return each epoch's loss.

    That is cross-entropy for classes, and squared error for real targets. With `cosine`, the rate
    falls to zero. `after_epoch` gets the number of epochs done, and the optimizer.
    """
    device = next(model.parameters()).device
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    batches = Batches(*examples, size=batch_size, seed=seed)
    criterion: Any = F.mse_loss if examples.labels.is_floating_point() else F.cross_entropy
    losses, steps = [], epochs * len(batches)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if cosine else None
    model.train()
    for epoch in track(range(1, epochs + 1), "Training", progress):
        total = torch.zeros((), device=device)
        for inputs, labels in batches:
            loss = criterion(model(inputs.to(device)), labels.to(device))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            if schedule:
                schedule.step()
            total += loss.detach() * len(labels)
        if not total.isfinite():
            raise Error(f"Training diverged in epoch {epoch}. Lower the learning rate from {lr}.")
        losses.append(float(total) / len(examples.labels))
        if after_epoch:
            after_epoch(epoch, optimizer)
    model.eval()
    return losses
