"""The multilayer perceptron of the recipes, and its training."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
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
    """Return an MLP whose Linear layers are named "0", "2" and so on.

    Args:
        widths: The number of inputs, the width of each hidden layer, and the number of outputs.
        activation: The name of the function between the layers, such as "relu" or "gelu".
        seed: The same seed gives the same initial weights.
    """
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

    The loss is cross-entropy for classes, and squared error for real targets.

    Args:
        model: Any model that takes a batch of `examples.inputs`.
        examples: The training inputs and their labels.
        epochs: The number of passes over the examples.
        lr: Adam's learning rate.
        batch_size: The number of examples in a step.
        seed: The same seed gives the same order of examples.
        progress: Show a progress bar.
        cosine: Let the learning rate fall to zero along a cosine.
        after_epoch: Is called with the number of epochs done, and the optimizer.
    """
    device = next(model.parameters()).device
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    batches = Batches(*examples, size=batch_size, seed=seed)
    criterion = nn.MSELoss() if examples.labels.is_floating_point() else nn.CrossEntropyLoss()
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
