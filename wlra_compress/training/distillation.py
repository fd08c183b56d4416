"""Matches rounded layers to the dense model's outputs on the calibration inputs."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice, repeat
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration import Calibration
from wlra_compress.layers.packed import PackedLayer
from wlra_compress.layers.swap import Replacements, swapping
from wlra_compress.progress import track
from wlra_compress.running.batches import Batch, device_of
from wlra_compress.running.modes import calibration_mode
from wlra_compress.running.outputs import predictions
from wlra_compress.training.adam import Adam, Rate
from wlra_compress.training.divergence import divergence
from wlra_compress.training.latent import packed_matrices, peak_rate, unpacked
from wlra_compress.training.restoring import Snapshot, average_gradients

MOST_EPOCHS = 30
MULTIPLY_ADDS = 3e12
"""By default, the epochs are as many as make this much arithmetic in the dense model, from 1 up."""
BIAS_RATE = 0.3
GAIN_RATE = 0.1
_REMEMBERED_BYTES = 2**26
_HOLD_OUT = 8
"""One batch in this many takes no step, and judges the result."""


def distil(
    calibration: Calibration, replacements: Replacements, epochs: int | None, multiply_adds: int
) -> str:
    """Tune the packed layers among `replacements`, and say how that went.

    `multiply_adds` are those of one example. The model itself is not changed.
    """
    layers = [
        m for new in replacements.values() for m in new.modules() if isinstance(m, PackedLayer)
    ]
    if not layers:
        return ""
    calibration.keep()
    model, comm = calibration.model, calibration.comm
    sizes = [batch.size for batch in calibration]
    held = set(range(_HOLD_OUT // 2, len(sizes), _HOLD_OUT))
    # The trace counted the arithmetic of an example of the first batch. Others may be longer.
    volumes = [batch.inputs.numel() for batch in calibration]
    examples = sum(volumes) * sizes[0] / max(1, volumes[0]) if sizes else 0
    shares = comm.gather([examples, len(sizes) - len(held), len(held)])
    examples, steps = sum(share[0] for share in shares), max(share[1] for share in shares)
    if epochs is None:
        epochs = max(1, min(MOST_EPOCHS, int(MULTIPLY_ADDS / max(1, examples * multiply_adds))))
    judged = held if any(share[2] for share in shares) else range(len(sizes))

    remembered: dict[int, Any] = {}

    def loss(index: int, batch: Batch, backward: bool) -> Tensor:
        if (taught := remembered.get(index)) is None:
            with torch.no_grad():
                taught = predictions(batch.map(torch.clone).run(model))
            if sum(tensor.nbytes for tensor in taught.values()) * len(sizes) <= _REMEMBERED_BYTES:
                remembered[index] = taught
        with swapping(model, replacements, trial=True), torch.set_grad_enabled(backward):
            value = divergence(batch.map(torch.clone).run(model), taught, batch, hedged=True)
            if value.requires_grad:
                value.backward()
        return value.detach()

    def judge() -> float:
        losses = [loss(i, b, False) * b.size for i, b in enumerate(calibration) if i in judged]
        totals = comm.gather([float(sum(losses)), sum(sizes[index] for index in judged)])
        return sum(total for total, _ in totals) / sum(count for _, count in totals)

    def batches() -> Iterator[tuple[int, Batch] | None]:
        for _ in range(epochs):
            own = (pair for pair in enumerate(calibration) if pair[0] not in held)
            yield from islice(chain(own, repeat(None)), steps)

    total, matrices = epochs * steps, packed_matrices(layers)
    free = [
        Rate(m.gain, peak_rate(GAIN_RATE * 2.0 ** (2 - m.grid.bits), total), "gains")
        for m in matrices
    ]
    for layer in (layer for layer in layers if layer.bias is not None):
        free.append(
            Rate(
                layer.get_parameter("bias"),
                peak_rate(BIAS_RATE * _bias_unit(layer), total),
                "biases",
            )
        )
    with ExitStack() as stack:
        for module in (model, *replacements.values()):
            stack.enter_context(calibration_mode(module))
        before = judge()
        start = Snapshot(t for layer in layers for t in (*layer.parameters(), *layer.buffers()))
        for rate in free:
            stack.callback(rate.tensor.requires_grad_, False)
            rate.tensor.requires_grad_(True)
        with unpacked(matrices, total) as latents:
            optimizer, tensors = Adam(free + latents), [rate.tensor for rate in free + latents]
            for index, pair in enumerate(
                track(batches(), "Distilling", calibration.run.progress, total)
            ):
                value = (
                    torch.zeros((), device=device_of(model)) if pair is None else loss(*pair, True)
                )
                optimizer.step((index + 0.5) / total, average_gradients(tensors, value, comm))
        after = judge()
    done = f"Distilling for {epochs} epoch{'s' * (epochs > 1)}"
    if after < before:
        return f"{done} took the divergence from the dense model from {before:.3g} to {after:.3g}"
    start.restore()
    return f"{done} did not lower the divergence from the dense model, {before:.3g}, and was undone"


@torch.no_grad()
def _bias_unit(layer: PackedLayer) -> float:
    """Return about what rounding does to one output, for inputs of unit size."""
    probe = torch.arange(
        0, layer.shape[0], max(1, layer.shape[0] // 64), device=layer.reference.device
    )
    return float(layer.take(probe).float().norm(dim=1).mean()) * 2.0 ** (2 - min(layer.bits))
