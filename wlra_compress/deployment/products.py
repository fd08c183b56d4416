"""Puts each compressed layer of a model on the fastest kernels that are accurate enough."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.deployment.kernels import KERNELS, Int8Table, Kernel
from wlra_compress.deployment.staging import StagedLayer, staged_product
from wlra_compress.deployment.summary import LayerKernels
from wlra_compress.deployment.trials import Trial, difference, try_kernel
from wlra_compress.errors import Error
from wlra_compress.layers import CompressedLayer, stored_bytes
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.convert import readable_stock
from wlra_compress.layers.packed import PackedLayer
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.progress import track

JUDGED_ROWS = 64
_MOST_TIMED_ROWS = 256


@dataclass(frozen=True)
class Probe:
    """Some of the (rows, inputs) that a layer gets, and how many it gets in a call."""

    inputs: Tensor
    rows: int


def rebuild_layers(
    model: nn.Module,
    probes: Mapping[nn.Module, Probe],
    kinds: Sequence[type[Kernel]],
    rows: int | None,
    tolerance: float,
    progress: bool,
) -> tuple[dict[nn.Module, nn.Module], list[LayerKernels]]:
    """Return the replacements, and what each is. A layer without a probe gets random inputs."""
    layers = compressed_layers(model)
    trials = {
        layer: _trials(layer, probes.get(layer), rows)
        for layer in layers.values()
        if isinstance(layer, PackedLayer)
        and layer.operation.takes_rows
        and not layer.operation.looks_up
    }
    for kind in track(kinds, "Timing kernels", progress):
        judged = [own for layer, own in trials.items() if layer in probes or not kind.needs_example]
        if wanted := [trial for own in judged for trial in own.values()]:
            try_kernel(wanted, kind, tolerance)
    replacements: dict[nn.Module, nn.Module] = {}
    described = []
    for name, layer in layers.items():
        if isinstance(layer, PackedLayer) and layer in trials:
            new, own = _on_kernels(name, layer, trials[layer])
        else:
            new, own = _unpacked(name, layer, tolerance)
        replacements |= {layer: new} if new is not layer else {}
        described.append(own)
    return replacements, described


def _trials(layer: PackedLayer, probe: Probe | None, rows: int | None) -> dict[PackedMatrix, Trial]:
    inputs = probe.inputs if probe else torch.randn(JUDGED_ROWS, layer.shape[1], device="cpu")
    timed, trials = min(rows or (probe.rows if probe else 1), _MOST_TIMED_ROWS), {}
    for piece in layer.pieces()[0]:
        matrices, own = [stage.matrix for stage in piece.stages()], inputs.to(layer.reference)
        for matrix, following in zip(matrices, [*matrices[1:], None], strict=True):
            trials[matrix] = Trial(matrix, None if following else piece.bias, own, following, timed)
            own = F.linear(own, matrix.rows()) if following else own
    return trials


def _on_kernels(
    name: str, layer: PackedLayer, trials: Mapping[PackedMatrix, Trial]
) -> tuple[nn.Module, LayerKernels]:
    kernels = {m: trial.best or Kernel(m, trial.bias) for m, trial in trials.items()}
    plain = (trials[matrix] for matrix, kernel in kernels.items() if type(kernel) is Kernel)
    refusals = {kind: why for trial in plain for kind, why in trial.refusals.items()}
    note = "; ".join(f"no {kind}: {refusals[kind]}" for kind in KERNELS if kind in refusals)
    labels, size = tuple(k.label for k in kernels.values()), sum(k.nbytes for k in kernels.values())
    new = staged_product(layer, lambda stage, _: kernels[stage.matrix])
    return new, LayerKernels(name, labels, size + stored_bytes(layer), note)


def _unpacked(
    name: str, layer: CompressedLayer, tolerance: float
) -> tuple[nn.Module, LayerKernels]:
    """Rebuild a table, a convolution, or factors that were never rounded and so stay exact."""
    new: nn.Module = layer
    label, note, kept = Kernel.label, "", 0
    if isinstance(layer, PackedLayer) and layer.operation.looks_up:
        dense, indices = (
            layer.to_dense(),
            torch.arange(layer.shape[0], device=layer.reference.device),
        )
        table: nn.Module = Int8Table(dense)
        if (change := difference(table(indices), dense)) <= tolerance:
            label = Int8Table.label
        else:
            table, note = (
                layer.operation.stock(dense),
                f"no int8: it changes the rows by {change:.1%}",
            )
        new, kept = StagedLayer(layer, table), stored_bytes(layer)
    elif layer.operation.takes_rows:
        note = layer.note
        with suppress(Error):
            new = layer.fold()
    else:
        new = readable_stock(layer)
        note = "torch has no convolution for packed weights" if layer.bits else ""
    return new, LayerKernels(name, (label,), stored_bytes(new) + kept, note)
