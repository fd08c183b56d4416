"""A short training run that wins back what compression lost."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.errors import Error, check_count, check_number, wrap_errors
from wlra_compress.layers import unwrap
from wlra_compress.options import flattened
from wlra_compress.progress import length_of, track
from wlra_compress.running.batches import NO_BATCHES, Batch, Data, StoredBatches, device_of
from wlra_compress.running.losses import Loss
from wlra_compress.running.modes import in_mode, seeded
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.running.outputs import as_logits, counted_positions, predictions, widened
from wlra_compress.scalars import all_finite

_WARM_UP = 0.1
_HIGHEST_RATE = 0.01


@flattened
def finetune(
    model: nn.Module,
    data: Data,
    *,
    epochs: int = 1,
    lr: float | None = None,
    teacher: nn.Module | None = None,
    run: SeededRunOptions,
) -> list[float]:
    """Train `model` in place with Adam, and return the mean loss of each epoch.

    Args:
        lr: The peak of a rate that rises, then falls to zero. The default is 0.5/√n for
            n parameters that train, and at most 0.01.
        teacher: A model whose outputs are the targets, so that `data` needs no labels. A `loss`
            then gets the teacher's output as its target.

    A failure or an interruption puts the model back as it was.
    """
    inner, criterion = unwrap(model), run.criterion()
    check_count("epochs", epochs)
    trained = [p for p in inner.parameters() if p.requires_grad]
    if not trained:
        raise Error("Every parameter is frozen. Call model.requires_grad_(True) first.")
    if teacher is not None and not set(trained).isdisjoint(unwrap(teacher).parameters()):
        raise Error("The teacher shares parameters with the model. Compress without inplace=True.")
    if lr is None:
        lr = min(_HIGHEST_RATE, 0.5 / math.sqrt(sum(p.numel() for p in trained)))
    peak = check_number("lr", lr)
    reader = run.reader(data, inner, shuffle=True)
    with ExitStack() as stack:
        stack.enter_context(seeded(run.seed, device_of(inner)))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(in_mode(model, training=True))
        if teacher is not None:
            stack.enter_context(in_mode(teacher, training=False))
        # The schedule needs the number of batches, so data of unknown length is stored.
        batches = reader if length_of(reader) else StoredBatches(reader, device_of(inner))
        if not (steps := length_of(batches)):
            raise Error(NO_BATCHES)
        stack.enter_context(_undone_on_failure(inner))
        optimizer, history = _Adam(trained), []
        for epoch in range(epochs):
            label, losses = f"Tuning {epoch + 1}/{epochs}", []
            for index, batch in enumerate(track(batches, label, run.progress, steps)):
                # A mean over no labels is NaN.
                if criterion.examples(batch):
                    losses.append(_backward(_objective(model, batch, teacher, criterion)))
                    done = (epoch * steps + index + 0.5) / (epochs * steps)
                    optimizer.step(peak * _schedule(done))
            if not losses:
                raise Error("No batch has a label that counts. Pass labelled data, or a teacher.")
            history.append(float(torch.stack(losses).mean()))
            if not (math.isfinite(history[-1]) and all_finite(trained)):
                raise Error(
                    f"Tuning diverged in epoch {epoch + 1}, so the model is back as it was. "
                    f"Check the data for NaN, or pass an lr below {peak:.2g}."
                )
    return history


class _Adam:
    """Adam on at least float32 copies: in half precision its small steps would round away."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        self._pairs = [(p, widened(p.detach())) for p in parameters]
        self._adam = torch.optim.Adam([copy for _, copy in self._pairs], betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, lr: float) -> None:
        for parameter, copy in self._pairs:
            copy.grad = None if parameter.grad is None else widened(parameter.grad.to_dense())
            parameter.grad = None
        self._adam.param_groups[0]["lr"] = lr
        self._adam.step()
        for parameter, copy in self._pairs:
            if copy.dtype != parameter.dtype:
                parameter.copy_(copy)


def _backward(value: Tensor) -> Tensor:
    with wrap_errors("The backward pass failed", "Check that the loss is differentiable."):
        value.backward()
    return widened(value.detach())


def _schedule(done: float) -> float:
    return max(0.0, min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)))


def _objective(model: nn.Module, batch: Batch, teacher: nn.Module | None, loss: Loss) -> Tensor:
    output = batch.run(model)
    if teacher is None:
        return loss.mean(output, batch)
    with torch.no_grad():
        taught = batch.map(lambda tensor: tensor.to(device_of(teacher))).run(teacher)
    if loss.function is not None:
        return loss.mean(output, replace(batch, target=taught))
    with wrap_errors(
        "The teacher's outputs do not fit the model's", "Pass the uncompressed model."
    ):
        return _distance(output, taught, batch)


def _distance(output: Any, taught: Any, batch: Batch) -> Tensor:
    """KL divergence for logits, and squared error for other outputs."""
    wanted, terms = predictions(taught), []
    for name, tensor in predictions(output).items():
        mine = widened(tensor)
        theirs = wanted[name].to(mine).view_as(mine)
        logits, aimed = (as_logits(name, each, batch) for each in (mine, theirs))
        if logits is not None and aimed is not None:
            distances = F.kl_div(logits.log_softmax(-1), aimed.softmax(-1), reduction="none").sum(
                -1
            )
        else:
            distances = (mine - theirs).square()
        counted = counted_positions(mine, output, batch)
        terms.append(distances.mean() if counted is None else _mean_where(counted, distances))
    return torch.stack(terms).sum()


def _mean_where(counted: Tensor, values: Tensor) -> Tensor:
    """Return values[counted].mean(), without the wait for the device that indexing takes."""
    positions = values.reshape(*counted.shape, -1).mean(-1)
    return positions.where(counted, 0).sum() / counted.sum()


@contextmanager
def _undone_on_failure(model: nn.Module) -> Iterator[None]:
    """Restore the model's values if the block fails, and its gradients in any case."""
    changing = [*(p for p in model.parameters() if p.requires_grad), *model.buffers()]
    values = [tensor.detach().to("cpu", copy=True) for tensor in changing]
    gradients = {p: p.grad for p in model.parameters()}
    model.zero_grad()
    try:
        yield
    except BaseException:
        for tensor, value in zip(changing, values, strict=True):
            tensor.detach().copy_(value)
        raise
    finally:
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
