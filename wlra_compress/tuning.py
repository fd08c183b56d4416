"""A short training run that wins back what compression lost."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_count, check_number, wrap_errors
from wlra_compress.layers import unwrap
from wlra_compress.options import flattened
from wlra_compress.progress import length_of, track
from wlra_compress.running.batches import NO_BATCHES, Batch, Data, StoredBatches, device_of
from wlra_compress.running.losses import Loss
from wlra_compress.running.modes import in_mode, seeded
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.running.outputs import widened
from wlra_compress.scalars import all_finite
from wlra_compress.training.adam import Adam, Rate
from wlra_compress.training.divergence import divergence
from wlra_compress.training.latent import packed_matrices, unpacked
from wlra_compress.training.restoring import Snapshot, average_gradients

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
    matrices = [matrix for matrix in packed_matrices([inner]) if matrix.gain.requires_grad]
    count = sum(p.numel() for p in trained) + sum(matrix.own_numbers() for matrix in matrices)
    usual = min(_HIGHEST_RATE, 0.5 / math.sqrt(count))
    peak = usual if lr is None else check_number("lr", lr)
    # DDP averages only the gradients of parameters.
    comm = Communicator(
        model.process_group if matrices and isinstance(model, DistributedDataParallel) else False
    )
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
        latents = stack.enter_context(unpacked(matrices, epochs * steps))
        # The few free numbers of a packed model are near their optimum, as its scales are.
        rates = [Rate(p, peak, "parameters" if matrices else "") for p in trained]
        rates += [rate._replace(peak=rate.peak * peak / usual) for rate in latents]
        optimizer, history = Adam(rates), []
        for epoch in range(epochs):
            label, losses = f"Tuning {epoch + 1}/{epochs}", []
            for index, batch in enumerate(track(batches, label, run.progress, steps)):
                # A mean over no labels is NaN.
                if criterion.examples(batch):
                    losses.append(
                        _backward(_objective(model, batch, teacher, criterion, bool(matrices)))
                    )
                    value = average_gradients([rate.tensor for rate in latents], losses[-1], comm)
                    optimizer.step((epoch * steps + index + 0.5) / (epochs * steps), value)
            if not losses:
                raise Error("No batch has a label that counts. Pass labelled data, or a teacher.")
            history.append(float(torch.stack(losses).mean()))
            if not (math.isfinite(history[-1]) and all_finite(rate.tensor for rate in rates)):
                raise Error(
                    f"Tuning diverged in epoch {epoch + 1}, so the model is back as it was. "
                    f"Check the data for NaN, or pass an lr below {peak:.2g}."
                )
    return history


def _backward(value: Tensor) -> Tensor:
    with wrap_errors("The backward pass failed", "Check that the loss is differentiable."):
        value.backward()
    return widened(value.detach())


def _objective(
    model: nn.Module, batch: Batch, teacher: nn.Module | None, loss: Loss, packed: bool
) -> Tensor:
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
        return divergence(output, taught, batch, hedged=packed)


@contextmanager
def _undone_on_failure(model: nn.Module) -> Iterator[None]:
    """Restore the model's values if the block fails, and its gradients in any case."""
    start = Snapshot([*(p for p in model.parameters() if p.requires_grad), *model.buffers()])
    gradients = {p: p.grad for p in model.parameters()}
    model.zero_grad()
    try:
        yield
    except BaseException:
        start.restore()
        raise
    finally:
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
