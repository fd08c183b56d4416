"""A short training run that wins back what compression lost."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from wlra_compress.calibration.running.batches import (
    NO_BATCHES,
    Batch,
    Data,
    StoredBatches,
    device_of,
)
from wlra_compress.calibration.running.change import divergence
from wlra_compress.calibration.running.modes import (
    OverwriteGuard,
    differentiable_eval,
    in_mode,
    seeded,
    trial_mode,
    tuning_mode,
)
from wlra_compress.calibration.running.outputs import widened
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.calibration.running.spread import Scale, output_scales
from wlra_compress.calibration.running.state import InferenceTensorCopies, forgetting
from wlra_compress.calibration.running.trees import moved, tensors_in
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_count, check_number, warn, wrap_errors
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.matrices import QuantizedMatrix, quantized_matrices
from wlra_compress.layers.site import site_of
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.options import flattened
from wlra_compress.progress import length_of, track
from wlra_compress.scalars import all_finite, read_together
from wlra_compress.training import adam, loop
from wlra_compress.training.latent import (
    LEAST_STEPS_FOR_CODES,
    has_zeros_to_learn,
    training_quantized,
)
from wlra_compress.training.scaling import LossScale

_VALIDATION_EXAMPLES = 4096
_NO_LABELS = "No batch has a label that counts. Pass labelled data, or a teacher."
_NO_BACKWARD = "The backward pass failed", "Check that the loss is differentiable."
_SECOND_TRY = 0.1
_STEP_LIMIT_WITH_LABELS = 3.0
"""Most of a gradient from labels is noise, which Adam averages away."""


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
        model: The model to train. Frozen parameters stay as they are.
        data: The batches, in any form that `compress` takes.
        epochs: The number of passes over `data`.
        lr: The peak of a rate that rises, then falls to zero. By default each tensor gets its
            own, from its scale, the number of steps and how much loss is left.
        teacher: A model whose outputs are the targets, so that `data` needs no labels. A `loss`
            then gets the teacher's output as its target.

    The loss is measured before and after, on the same examples. If it did not fall, the model is
    put back as it was, with a warning. A failure puts it back too. Quantized layers train their
    scales and codes, and keep their size. Frozen norms keep their statistics. With a teacher,
    the model trains in eval mode.
    """
    inner = unwrap(model)
    refuse_sharded(inner, "finetune", "Train it in your own loop, or tune it before fully_shard.")
    check_count("epochs", epochs)
    lr = None if lr is None else check_number("lr", lr)
    trained = {parameter for parameter in inner.parameters() if parameter.requires_grad}
    if not trained:
        raise Error("Every parameter is frozen. Call model.requires_grad_(True) first.")
    if teacher is not None and not trained.isdisjoint(unwrap(teacher).parameters()):
        raise Error("The teacher shares parameters with the model. Compress without inplace=True.")
    with ExitStack() as stack:
        stack.enter_context(seeded(run.seed, inner))
        stack.enter_context(InferenceTensorCopies(inner).applied(trial=False))
        stack.enter_context(torch.enable_grad())
        # Dropout's noise would drown the small errors that compression leaves.
        stack.enter_context(tuning_mode(model) if teacher is None else differentiable_eval(model))
        if teacher is not None:
            stack.enter_context(forgetting(teacher))
            stack.enter_context(in_mode(teacher, training=False))
        tuning = _Tuning(model, data, teacher, epochs, run)
        start = stack.enter_context(_undone_on_failure(inner))
        before = after = tuning.validate()
        for _ in tuning.attempts(lr):
            if (after := tuning.validate()) < before:
                break
            start.restore()
    if not after < before:
        warn(
            f"Tuning did not lower the loss ({before:.4g} before, {after:.4g} after), so it was "
            "undone. Pass more data, or a lower lr."
        )
    return tuning.history


class _Tuning:
    """One call of `finetune`: its batches, its loss, and its attempts to lower that."""

    def __init__(
        self,
        model: nn.Module,
        data: Data,
        teacher: nn.Module | None,
        epochs: int,
        run: SeededRunOptions,
    ) -> None:
        self._model, self._inner, self._teacher = model, unwrap(model), teacher
        self._epochs, self._run, self._criterion = epochs, run, run.criterion()
        # Latent weights are parameters like any others.
        packed = (matrix for matrix in quantized_matrices(self._inner) if not matrix.latent)
        self._matrices = [matrix for matrix in packed if matrix.gain.requires_grad]
        group = model.process_group if isinstance(model, DistributedDataParallel) else False
        self._comm = Communicator(group, device_of(self._inner))
        reader = run.reader(data, self._inner, shuffle=True)
        # The schedule needs the number of batches, so data of unknown length is stored.
        self._batches = reader if length_of(reader) else StoredBatches(reader)
        self._steps = length_of(self._batches) or 0
        if not self._steps:
            raise Error(NO_BATCHES)
        with seeded(run.seed, self._inner):
            self._validation = StoredBatches(self._sample_for_validation())
        if not any(self._comm.gather(len(self._validation))):
            raise Error(_NO_LABELS)
        self.history: list[float] = []
        self._scales = self._teachers_scales()
        self._overwrites = OverwriteGuard()
        if teacher is not None and len(self._validation):
            # A student runs in eval mode, in which a model may overwrite what it computed. DDP
            # cannot repeat a failed step, so this is tried first. A step reports other failures.
            with suppress(RuntimeError):
                self._overwrites.run(self._try_backward)

    def _teachers_scales(self) -> dict[str, Scale]:
        """Measure the spreads of the teacher's outputs, unless the caller's loss weights those."""
        if (teacher := self._teacher) is None or self._criterion.function is not None:
            return {}
        with trial_mode(teacher):
            return output_scales(partial(_taught, teacher), self._validation, self._comm)

    def _try_backward(self) -> None:
        """Run one batch forward and backward, and leave the model as it was."""
        trained = [parameter for parameter in self._inner.parameters() if parameter.requires_grad]
        batch = next(iter(self._validation)).map(torch.clone)
        with seeded(self._run.seed, self._inner), forgetting(self._inner):
            torch.autograd.grad(self._objective(self._inner, batch), trained, allow_unused=True)

    def attempts(self, lr: float | None) -> Iterator[None]:
        """Train once for each item, with a lower rate or fewer moving parts each time."""
        steps = self._epochs * self._steps
        if self._matrices:
            yield from self._quantized_attempts(steps, lr)
            return
        rates = adam.rates_for(self._inner, steps, lr)
        limit = _STEP_LIMIT_WITH_LABELS if self._teacher is None else adam.STEP_LIMIT
        for factor in (1, _SECOND_TRY) if lr is None else (1,):
            self._train(adam.scaled(rates, factor), [], factor * limit)
            yield

    def _quantized_attempts(self, steps: int, lr: float | None) -> Iterator[None]:
        """Train codes and blocks of zeros too, where that can work, and then only the scales."""
        model, matrices = self._inner, self._matrices
        rates, factor = adam.rates_beside_quantized(model, matrices, lr)
        zeros = set(filter(has_zeros_to_learn, matrices)) - _zeros_of_teacher(model, self._teacher)
        moves_codes = steps >= LEAST_STEPS_FOR_CODES
        attempts = [(moves_codes, zeros)] if moves_codes or zeros else []
        for with_codes, with_zeros in [*attempts, (False, set())]:
            with training_quantized(model, matrices, steps, with_codes, with_zeros) as latents:
                self._train(rates, adam.scaled(latents, factor))
            yield

    def _train(
        self, rates: list[adam.Rate], latents: list[adam.Rate], step_limit: float = adam.STEP_LIMIT
    ) -> None:
        # DDP averages only the gradients of parameters.
        local, steps = [rate.tensor for rate in latents], self._epochs * self._steps
        losses = self._backward_passes(rates + latents)
        loop.take_steps(rates + latents, losses, steps, step_limit, self._comm, local)

    def _backward_passes(self, rates: list[adam.Rate]) -> Iterator[Tensor | None]:
        """Backpropagate and yield each batch's loss in all epochs, or None if it has no labels."""
        scale, tensors = LossScale(self._inner, self._comm), [rate.tensor for rate in rates]
        self.history = []
        for epoch in range(self._epochs):
            losses = []
            for batch in self._tracked(f"Tuning {epoch + 1}/{self._epochs}"):
                loss = None
                # A mean over no labels is NaN.
                if self._criterion.examples(batch):
                    with self._overwrites.guarded(), wrap_errors(*_NO_BACKWARD):
                        loss = scale.backward(partial(self._learnable, batch), tensors)
                    losses.append(loss)
                yield loss
            self.history.append(_checked_mean(losses, rates, epoch))

    def validate(self) -> float:
        """Return the mean loss on a sample of the data, which is the same each time."""
        try:
            with in_mode(self._inner, training=False):
                losses = self._losses()
        except Error:
            # A detector gives its loss in train mode alone.
            buffers = loop.Snapshot(self._inner.buffers())
            losses = self._losses()
            buffers.restore()
        return loop.mean_loss(losses, self._comm)

    def _losses(self) -> list[tuple[Tensor, int]]:
        with seeded(self._run.seed, self._inner), forgetting(self._inner):
            batches = track(self._validation, "Measuring", self._run.progress)
            return [(widened(self._objective(self._inner, b).detach()), b.size) for b in batches]

    def _sample_for_validation(self) -> Iterator[Batch]:
        """Yield labelled batches from all over the data, with about `_VALIDATION_EXAMPLES`."""
        stride = 0
        for count, batch in enumerate(filter(self._criterion.examples, self._tracked("Reading"))):
            stride = stride or math.ceil(self._steps * batch.size / _VALIDATION_EXAMPLES)
            if count % stride == 0:
                yield batch

    def _tracked(self, label: str) -> Iterator[Batch]:
        return track(self._batches, label, self._run.progress, self._steps)

    def _learnable(self, batch: Batch) -> Tensor:
        if not (loss := self._objective(self._model, batch)).requires_grad:
            raise RuntimeError("the loss has no gradient")
        return loss

    def _objective(self, model: nn.Module, batch: Batch) -> Tensor:
        """Return the loss of `model` on the labels of `batch`, or on the teacher's outputs."""
        if self._teacher is None:
            return self._criterion.mean(batch.run(model), batch)
        taught, output = _taught(self._teacher, batch), batch.run(model)
        if self._criterion.function is not None:
            taught = moved(taught, next((t.device for t in tensors_in(output)), device_of(model)))
            return self._criterion.mean(output, replace(batch, target=taught))
        with wrap_errors("The teacher's outputs do not fit the model's", "Pass the dense model."):
            return divergence(output, taught, batch, bool(self._matrices), self._scales)


def _zeros_of_teacher(model: nn.Module, teacher: nn.Module | None) -> set[QuantizedMatrix]:
    """Return the matrices of the layers that have rows of zeros in the teacher too."""
    layers, found = compressed_layers(model), set[QuantizedMatrix]()
    for name, module in unwrap(teacher).named_modules() if teacher is not None else ():
        if name in layers and (site := site_of(module)):
            padding = 0 if site.operation.padding_row is None else 1
            if site.is_zero or (site.zero_rows is not None and site.zero_rows.sum() > padding):
                found.update(quantized_matrices(layers[name]))
    return found


def _checked_mean(losses: list[Tensor], rates: list[adam.Rate], epoch: int) -> float:
    """Return the mean of an `epoch`'s `losses`, or raise if they or the tensors are not finite."""
    if not losses:
        raise Error(_NO_LABELS)
    values = read_together(losses)
    if math.isfinite(sum(values)) and all_finite(rate.tensor for rate in rates):
        return sum(values) / len(values)
    fix = f"Pass an lr below {max(rate.peak for rate in rates):.2g}, or check the data for NaN."
    if not (epoch or math.isfinite(values[0])):
        fix = (
            "The loss was not finite before the first step: check the data and the model's outputs."
        )
    raise Error(f"Tuning diverged in epoch {epoch + 1}, so the model is back as it was. {fix}")


@contextmanager
def _undone_on_failure(model: nn.Module) -> Iterator[loop.Snapshot]:
    """Restore the model's values if the block fails, and its gradients in any case."""
    start = loop.Snapshot([*(p for p in model.parameters() if p.requires_grad), *model.buffers()])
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


@torch.no_grad()
def _taught(teacher: nn.Module, batch: Batch) -> Any:
    return batch.to(device_of(teacher)).run_on_copy(teacher)
