"""Puts each compressed layer on the first kernel that is accurate enough, and says which."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.change import relative_change
from wlra_compress.deploy.torch.frozen import PACKED, FrozenLayer
from wlra_compress.deploy.torch.kernels import KERNELS, Kernel
from wlra_compress.deploy.torch.staging import staged_product
from wlra_compress.errors import Error
from wlra_compress.kernels import library
from wlra_compress.layers import CompressedLayer, stored_bytes
from wlra_compress.layers.product import ProductLayer, Stage, is_quantized
from wlra_compress.layers.surgery.convert import as_torch_layers
from wlra_compress.text import WIDTH, describe_bytes, folded, printable, table, wrapped

NAMES = (*PACKED, *KERNELS)
"""All kernels, in the order in which they are preferred."""
_FEW_ROWS = 16
_FOR_FEW_ROWS = ("int4 weights", "int8 weights")
_EXACT = "packed"


@dataclass(frozen=True)
class LayerKernels:
    name: str
    kernels: tuple[str, ...]
    """One for each of the layer's matrices."""
    bytes: int
    note: str = ""
    """Why a faster kernel could not be used."""


@dataclass(frozen=True)
class InferenceReport:
    """Prints as a table."""

    layers: tuple[LayerKernels, ...]
    notes: tuple[str, ...]
    """What became of the norms and of the memory layout, and why all inputs stay exact."""
    bytes_before: int
    bytes_after: int
    """The memory of all weights that the copy holds, in every form."""
    difference: float | None
    """The change in the outputs on the example, as a share of their spread, if there was one."""
    bytes_shared: int = 0
    """The part of `bytes_after` that is the memory of the original's packed weights."""

    def __str__(self) -> str:
        sizes = " -> ".join(map(describe_bytes, (self.bytes_before, self.bytes_after)))
        if self.bytes_shared:
            sizes += f", of which {describe_bytes(self.bytes_shared)} is shared with the original"
        lines, rows, notes = [f"Memory of the weights: {sizes}"], [], []
        if self.difference is not None:
            lines.insert(0, f"Change in the outputs on the example: {self.difference:.2%}")
        for name, alike in folded(self.layers, lambda k: (k.name, frozenset(k.kernels))):
            kernels, size = dict.fromkeys(alike[0].kernels), sum(each.bytes for each in alike)
            rows.append([name, ", ".join(kernels), f"{size:,}"])
            notes += [f"{each.name}: {each.note}" for each in alike if each.note][:1]
        lines += [table(["layer", "kernels", "bytes"], rows, "<<>", WIDTH)] if rows else []
        return wrapped("\n".join([*lines, *map(printable, (*notes, *self.notes))]))

    __repr__ = __str__


def default_kernels(rows: int) -> list[str]:
    """List the kernels that keep examples apart, and that suit layers which get so many `rows`."""
    slow = _FOR_FEW_ROWS if rows > _FEW_ROWS else ()
    return [name for name in NAMES if name not in ("int8", *slow)]


def frozen_layers(
    layers: Iterable[CompressedLayer], names: Sequence[str]
) -> dict[nn.Module, nn.Module]:
    """Return replacements for the layers that go to the compiled kernel."""
    if PACKED.keys().isdisjoint(names):
        return {}
    packed = (layer for layer in layers if is_quantized(layer))
    return {m: FrozenLayer(m) for m in packed if m.fits_kernel() and library.is_on()}


def choose_input_bits(
    name: str, layer: FrozenLayer, probe: Tensor | None, names: Sequence[str], tolerance: float
) -> LayerKernels:
    """Give `layer` the fewest bits that keep it within `tolerance`, or all without a `probe`."""
    source, label, notes = layer._source, _EXACT, []
    layer.use(PACKED[_EXACT])
    if layer.obstacle:
        notes.append(f"unpacked for each call, since {layer.obstacle}")
    elif probe is not None:
        expected = _as_rows(layer, probe)
        # Each row counts alike. A language model's first token is often far larger than the rest.
        sizes = expected.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(torch.float32).tiny)
        for label in (each for each in PACKED if each in names or each == _EXACT):
            layer.use(PACKED[label])
            if label == _EXACT:
                break
            change = relative_change(_as_rows(layer, probe) / sizes, expected / sizes)
            if change <= tolerance:
                break
            notes.append(f"no {label}: it changes the outputs by {change:.2%}")
    labels = (label,) * len(source.matrices)
    return LayerKernels(name, labels, stored_bytes(source), "; ".join(notes))


def on_torch_kernels(
    name: str, layer: CompressedLayer, probe: Tensor | None, names: Sequence[str], tolerance: float
) -> tuple[nn.Module, LayerKernels]:
    """Rebuild a layer that the compiled kernel does not take. Unquantized factors stay exact."""
    new: nn.Module = layer
    label, note = Kernel.label, ""
    if not layer.operation.takes_rows:
        new = as_torch_layers(layer)
        note = "torch has no convolution for packed weights" if layer.bits else ""
    elif not is_quantized(layer):
        note = layer.note
        with suppress(Error):
            new = layer.fold()
    elif layer.operation.looks_up:
        label = _EXACT
    else:
        return _on_products(name, layer, probe, names, tolerance)
    return new, LayerKernels(name, (label,), stored_bytes(new), note)


def _on_products(
    name: str, layer: ProductLayer, probe: Tensor | None, names: Sequence[str], tolerance: float
) -> tuple[nn.Module, LayerKernels]:
    kinds = [kind for label, kind in KERNELS.items() if label in names and kind is not Kernel]
    kinds = [] if probe is None else kinds
    asked = not PACKED.keys().isdisjoint(names)
    refusals = {_EXACT: "it needs the compiled kernel, a CPU and no float64"} if asked else {}
    made = list[Kernel]()

    def first_that_runs(stage: Stage, bias: Tensor | None) -> nn.Module:
        for kind in kinds:
            try:
                kernel = kind(stage.matrix, bias)
                kernel(layer.reference.new_ones(1, stage.matrix.shape[1]))
                break
            except (AttributeError, RuntimeError, TypeError, ValueError) as error:
                refusals[kind.label] = str(error).strip().partition("\n")[0][:80]
        else:
            kernel = Kernel(stage.matrix, bias)
        made.append(kernel)
        return kernel

    while True:
        made.clear()
        new = staged_product(layer, first_that_runs)
        used = [kind for kind in kinds if kind in map(type, made)]
        if probe is None or not used:
            break
        if (change := relative_change(new(probe), layer.multiply(probe))) <= tolerance:
            break
        kinds.remove(used[0])
        refusals[used[0].label] = f"it changes the outputs by {change:.1%}"
    note = "; ".join(f"no {label}: {why}" for label, why in refusals.items())
    size = stored_bytes(layer) + sum(kernel.nbytes for kernel in made)
    return new, LayerKernels(name, tuple(kernel.label for kernel in made), size, note)


def _as_rows(layer: FrozenLayer, inputs: Tensor) -> Tensor:
    return layer.operation.output_rows(layer.forward(inputs)).float()
