"""A short training run that wins back what compression lost."""

import math
import warnings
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
from wlra_compress.running.modes import differentiable_eval, in_mode, seeded
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.running.outputs import widened
from wlra_compress.running.trees import moved, tensors_in
from wlra_compress.scalars import all_finite
from wlra_compress.training.adam import Adam, Rate
from wlra_compress.training.divergence import divergence
from wlra_compress.training.latent import improve, packed_matrices
from wlra_compress.training.restoring import Snapshot, average_gradients, mean_loss

_HIGHEST_RATE = 0.01
_UNDONE = "Tuning did not lower the loss, so it was undone. Pass more data, or a lower lr."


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

    Rounded layers train their scales and codes, and keep their size. A model that has any is put
    back as it was if its loss on `data` did not fall. So is any model after a failure. It learns
    from a teacher in eval mode, with no dropout.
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
    shared = matrices and isinstance(model, DistributedDataParallel)
    comm = Communicator(model.process_group if shared else False, device_of(inner))  # type: ignore[arg-type]
    reader = run.reader(data, inner, shuffle=True)
    with ExitStack() as stack:
        stack.enter_context(seeded(run.seed, inner))
        stack.enter_context(torch.enable_grad())
        # Dropout's noise would drown the small errors that rounding leaves.
        steady = matrices and teacher is not None
        stack.enter_context(differentiable_eval(model) if steady else in_mode(model, training=True))
        if teacher is not None:
            stack.enter_context(in_mode(teacher, training=False))
        # The schedule needs the number of batches, so data of unknown length is stored.
        batches = reader if length_of(reader) else StoredBatches(reader, device_of(inner))
        if not (steps := length_of(batches)):
            raise Error(NO_BATCHES)
        start, history = stack.enter_context(_undone_on_failure(inner)), list[float]()

        def objective(module: nn.Module, batch: Batch) -> Tensor:
            return _objective(module, batch, teacher, criterion, hedged=bool(matrices))

        def counted(label: str) -> Iterator[tuple[int, Batch]]:
            # A mean over no labels is NaN.
            pairs = enumerate(track(batches, label, run.progress, steps))
            return (pair for pair in pairs if criterion.examples(pair[1]))

        def train(latents: list[Rate]) -> None:
            # The few free numbers of a packed model are near their optimum, as its scales are.
            rates = [Rate(p, peak, "parameters" if matrices else "") for p in trained]
            rates += [rate._replace(peak=rate.peak * peak / usual) for rate in latents]
            optimizer, history[:] = Adam(rates), []
            for epoch in range(epochs):
                losses = []
                for index, batch in counted(f"Tuning {epoch + 1}/{epochs}"):
                    losses.append(_backward(objective(model, batch)))
                    loss = average_gradients([rate.tensor for rate in latents], losses[-1], comm)
                    optimizer.step((epoch * steps + index + 0.5) / (epochs * steps), loss)
                history.append(_checked_mean(losses, rates, epoch, peak))

        def judge() -> float:
            with seeded(run.seed, inner), in_mode(inner, training=False):
                losses = [(objective(inner, b).detach(), b.size) for _, b in counted("Measuring")]
            return mean_loss(losses, comm)

        if not matrices:
            train([])
        elif improve(matrices, epochs * steps, train, judge, start)[1] is None:
            warnings.warn(_UNDONE, stacklevel=3)
    return history


def _checked_mean(losses: list[Tensor], rates: list[Rate], epoch: int, peak: float) -> float:
    if not losses:
        raise Error("No batch has a label that counts. Pass labelled data, or a teacher.")
    mean = float(torch.stack(losses).mean())
    if not (math.isfinite(mean) and all_finite(rate.tensor for rate in rates)):
        raise Error(
            f"Tuning diverged in epoch {epoch + 1}, so the model is back as it was. "
            f"Check the data for NaN, or pass an lr below {peak:.2g}."
        )
    return mean


def _backward(value: Tensor) -> Tensor:
    with wrap_errors("The backward pass failed", "Check that the loss is differentiable."):
        value.backward()
    return widened(value.detach())


def _objective(
    model: nn.Module, batch: Batch, teacher: nn.Module | None, loss: Loss, hedged: bool
) -> Tensor:
    output = batch.run(model)
    if teacher is None:
        return loss.mean(output, batch)
    with torch.no_grad():
        taught = batch.to(device_of(teacher)).run(teacher)
    if loss.function is not None:
        taught = moved(taught, next((t.device for t in tensors_in(output)), device_of(model)))
        return loss.mean(output, replace(batch, target=taught))
    with wrap_errors(
        "The teacher's outputs do not fit the model's", "Pass the uncompressed model."
    ):
        return divergence(output, taught, batch, hedged)


@contextmanager
def _undone_on_failure(model: nn.Module) -> Iterator[Snapshot]:
    """Restore the model's values if the block fails, and its gradients in any case."""
    start = Snapshot([*(p for p in model.parameters() if p.requires_grad), *model.buffers()])
    gradients = {p: p.grad for p in model.parameters()}
    model.zero_grad()
    try:
        yield start
    except BaseException:
        start.restore()
        raise
    finally:
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
