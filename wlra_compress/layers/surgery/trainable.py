"""Switches quantized layers between their packed state and one that an optimizer trains."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from wlra_compress.errors import Error
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.coding.stream import write_matrix
from wlra_compress.layers.latent import LatentEntropy, LatentWeights, Repacked
from wlra_compress.layers.matrices import KernelMatrix, quantized_matrices, without_gain
from wlra_compress.layers.product import is_quantized
from wlra_compress.layers.surgery.inventory import adapter_parts
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.layers.surgery.optimizer import (
    check_optimizer,
    listed,
    regrouping,
    within_limits,
)
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import undo_log, unwrap
from wlra_compress.scalars import all_finite

_COARSER = [1.0, *(1 + 2 ** (power / 2) for power in range(-18, 47))]
"""The steps to try, in turn, until entropy-coded matrices fit their old bytes."""
_USUAL_COARSER = 9
"""Beyond this, a step is tried only while it stays below half of each matrix's typical entry."""


def make_trainable(
    model: nn.Module,
    enable: bool = True,
    *,
    optimizer: Optimizer | Sequence[Optimizer] | None = None,
) -> nn.Module:
    """Let the quantized weights of `model` learn in your own loop. It is changed in place.

    Each matrix gets latent weights, which take the memory of floats. Those of a frozen layer are
    frozen, and learn once you unfreeze it. Outputs stay as they are. Saving writes the model
    packed.

    Args:
        model: A model with quantized layers, or a part of one.
        enable: With False, the latent weights are rounded into the packed codes and removed.
        optimizer: The optimizers that you have already, which gain or lose the latent weights.
            Without it, make the optimizer afterwards.
    """
    inner, optimizers = unwrap(model), listed(optimizer)
    refuse_sharded(inner, "make_trainable", "Call it before fully_shard.")
    for each in optimizers:
        check_optimizer(each, inner)
    if not quantized_matrices(inner):
        raise Error(
            "The model has no quantized layer, and its other layers train as they are. "
            "Compress it with `shrink=`, `max_bytes=` or `bits=` first."
        )
    with ExitStack() as undo, torch.inference_mode(False):
        if enable:
            undo.enter_context(with_latents(inner, optimizers))
            undo.enter_context(within_limits(optimizers, inner))
        else:
            gone: dict[Tensor, tuple[()]] = {each.values: () for each in _latents(inner).values()}
            for each in optimizers:
                undo.enter_context(regrouping(each, gone))
            undo.enter_context(packed(inner, trial=False))
    return model


@contextmanager
def with_latents(model: nn.Module, optimizers: Sequence[Optimizer]) -> Iterator[None]:
    """Add latent weights to `model`, and take them away again if the block fails.

    In the `optimizers`, each joins the group of its matrix's gain.
    """
    # Adapters are there so that a frozen base can stay packed.
    has_adapters = bool(adapter_parts(model))
    added: dict[Tensor, list[tuple[str, Tensor]]] = {}
    with undo_log(trial=False) as undo:
        for layer in filter(is_quantized, list(model.modules())):
            for matrix in layer.matrices:
                trains = matrix.gain.requires_grad or not has_adapters
                if isinstance(matrix, KernelMatrix) and trains and matrix.latent is None:
                    undo.callback(matrix.set_latent, None)
                    matrix.set_latent(latent := matrix.new_latent())
                    added[matrix.gain] = [("gain", matrix.gain), ("latent.values", latent.values)]
                if isinstance(matrix.latent, LatentEntropy) and layer.bias is not None:
                    width = (vectors.exact_width(layer.bias) or [0])[0]
                    matrix.latent.anchor[1].clamp_(min=width)
        with ExitStack() as stack:
            for optimizer in optimizers:
                stack.enter_context(regrouping(optimizer, added))
            yield


@contextmanager
def packed(model: nn.Module, trial: bool = True) -> Iterator[None]:
    """Round the latent weights of `model` into their matrices, and remove them.

    A failure, or the end of a `trial`, undoes that.
    """
    with undo_log(trial) as undo:
        if latents := _latents(model):
            refuse_sharded(model, "Packing", "Call wlra.save in every process.")
            _pack(model, latents, undo)
        yield


def is_trainable(model: nn.Module) -> bool:
    """Tell whether any quantized matrix of `model` has latent weights."""
    return bool(_latents(model))


def _latents(model: nn.Module) -> dict[KernelMatrix, LatentWeights]:
    matrices = (m for m in quantized_matrices(model) if isinstance(m, KernelMatrix))
    return {m: m.latent for m in matrices if isinstance(m.latent, LatentWeights)}


@torch.no_grad()
def _pack(model: nn.Module, latents: dict[KernelMatrix, LatentWeights], undo: ExitStack) -> None:
    if not all_finite(latent.values for latent in latents.values()):
        raise Error("Training has made the weights NaN or infinite. Go back to a checkpoint.")

    def assign(tensor: Tensor, value: Tensor) -> None:
        undo.callback(setattr, tensor, "data", tensor.data)
        tensor.data = value.to(tensor.dtype)

    # A matrix that has not learned, such as a frozen one, gives up no bits to those that have.
    moved = {m: x for m, x in latents.items() if not x.values.equal(without_gain(m.packed()))}
    coded = {m: latent for m, latent in moved.items() if isinstance(latent, LatentEntropy)}
    if (repacked := in_old_bytes(coded)) is None:
        raise Error(
            "The weights have outgrown their file. Go back to a checkpoint, and lower the lr."
        )
    found = {m: Repacked({}) for m in latents} | repacked
    found |= {m: latent.repacked(m.packed()) for m, latent in moved.items() if m not in coded}
    for vector, narrow in _narrowed(model):
        assign(vector, narrow)
    for matrix, (tensors, growth) in found.items():
        undo.callback(matrix.set_latent, latents[matrix])
        undo.callback(matrix._buffers.update, dict(matrix._buffers))
        matrix.set_latent(None)
        for name, tensor in tensors.items():
            matrix.register_buffer(name, tensor)
        assign(matrix.gain, matrix.gain * growth)


def in_old_bytes(latents: dict[KernelMatrix, LatentEntropy]) -> dict[KernelMatrix, Repacked] | None:
    """Encode the `latents` in no more bytes than their matrices take, or return None."""
    allowed = sum(len(write_matrix(m.stored())) for m in latents)
    most = max(_USUAL_COARSER, min((0.5 / matrix.coarseness for matrix in latents), default=0))
    for coarser in (each for each in _COARSER if each <= most):
        found = {m: latent.repacked(m.packed(), coarser) for m, latent in latents.items()}
        if sum(len(write_matrix(each.tensors)) for each in found.values()) <= allowed:
            return found
    return None


def _narrowed(model: nn.Module) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the vectors that a file has in few bits, each with its rounding."""
    for vector, (_, _, half) in halvable(model).items():
        yield vector, vector.to(half)
    for layer in filter(is_quantized, model.modules()):
        latent, bias = layer.matrices[0].latent, layer.bias
        if latent is not None and bias is not None:
            if isinstance(latent, LatentEntropy) and (width := int(latent.anchor[1])):
                yield bias, vectors.at_width(bias.float(), width)
            elif isinstance(latent, LatentEntropy) or len(bias) >= vectors.LONG_BIAS:
                yield bias, vectors.halved(bias)
