"""Does for any model what `compress` does for the speed of a quantized one."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from wlra_compress.calibration.running import evidence
from wlra_compress.calibration.running.batches import Batch, Forward, device_of
from wlra_compress.calibration.running.change import same_outputs
from wlra_compress.calibration.running.modes import calibration_mode, seeded
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.calibration.trace import trace_model
from wlra_compress.errors import Error, check_count, check_number
from wlra_compress.kernels import gpu
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers import CompressedLayer, stored_bytes
from wlra_compress.layers.compiled import widths
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import is_computed
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.site import site_of
from wlra_compress.layers.surgery import folding
from wlra_compress.layers.surgery.convert import as_torch_layers
from wlra_compress.layers.surgery.copying import copy_with, deep_copy
from wlra_compress.layers.surgery.swap import Replacements, fused_operators, swapping, unwrap
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.pipeline.input_bits import (
    adjustable,
    choose_input_bits,
    describe_inputs,
    outputs_of,
)
from wlra_compress.progress import track
from wlra_compress.text import describe_bytes, wrapped

_WHOLE_MODEL = 2.5


@dataclass(frozen=True)
class InferenceReport:
    input_bits: dict[str, int]
    """Each quantized layer's, by its name. Exact inputs count as 24."""
    notes: tuple[str, ...]
    """What became of the norms and of the memory layout, and why inputs stay as they were."""
    bytes_before: int
    bytes_after: int
    difference: float | None
    """The change in the outputs on the example, as a share of their spread, if it was measured."""

    def __str__(self) -> str:
        sizes = " -> ".join(map(describe_bytes, (self.bytes_before, self.bytes_after)))
        lines = [f"Memory of the weights: {sizes}", *describe_inputs(self.input_bits.values())]
        if self.difference is not None:
            lines.append(f"Change in the outputs on the example: {self.difference:.2%}")
        return wrapped("\n".join([*lines, *self.notes]))

    __repr__ = __str__


def for_inference(
    model: nn.Module,
    example: Any = None,
    *,
    rows: int | None = None,
    tolerance: float = 0.02,
    progress: bool = True,
    forward: Forward | None = None,
) -> nn.Module:
    """Return a frozen copy that runs faster. Its `inference_report` says what was done.

    It serves dense models, those that are compressed by rank, and quantized ones whose inputs are
    still exact. It folds BatchNorms, keeps channels last, and lowers the precision of inputs.

    Args:
        model: A compressed or a dense model, which is left as it is.
        example: One batch of real inputs, with at least 8 different examples or 64 tokens. With
            less, or with none, each layer's inputs keep their precision.
        rows: The rows that a layer gets in a call. On a GPU, more than 64 unpack the weights.
        tolerance: Each output of the model may change by 2.5 times this share of its own spread.
            With 0, all inputs are exact.
        progress: Show a progress bar.
        forward: forward(model, example) runs the model in your own way.
    """
    model, tolerance = unwrap(model), check_number("tolerance", tolerance, zero=True)
    rows = 1 if rows is None else check_count("rows", rows)
    with seeded(0, model), exact_arithmetic(device_of(model)):
        twin = copy_with(model, {}).eval()
        batch = None if example is None else one_batch(example, twin, forward)
        layers = adjustable(_outermost(twin))
        saved = {layer: (layer.input_bits, layer.channels_last) for layer in layers}
        for layer in layers:
            layer.set_inputs(EXACT)
        original = batch and outputs_of(twin, [batch])[0]
        with swapping(twin, _in_torch(twin, rows, progress) | fused_operators(twin)):
            notes = _fold_norms(twin.eval(), batch, original) + _channels_last(
                twin, batch, original
            )
        del original
        layers, change = [layer for layer in twin.modules() if layer in saved], None
        if layers and tolerance:
            if batch is not None:
                change = choose_input_bits(twin, layers, [batch], _WHOLE_MODEL * tolerance)
            for layer in layers if change is None else ():
                layer.set_inputs(*saved[layer])
            if change is None and all(layer.input_bits == EXACT for layer in layers):
                notes.append(f"All inputs stay exact. For more speed, pass {evidence.NEEDED}.")
    bits = {name: layer.input_bits for name, layer in twin.named_modules() if layer in saved}
    sizes = stored_bytes(model), stored_bytes(twin)
    vars(twin)["inference_report"] = InferenceReport(bits, tuple(notes), *sizes, change)
    return twin.eval().requires_grad_(False)


def _outermost(model: nn.Module) -> list[nn.Module]:
    """List the compressed layers, and in the place of a corrected one its base."""
    return [layer._modules.get("base") or layer for layer in compressed_layers(model).values()]


def _in_torch(model: nn.Module, rows: int, progress: bool) -> dict[nn.Module, nn.Module]:
    """Return `torch.nn` layers for those that no kernel runs faster, and fold any weights W."""
    replacements: dict[nn.Module, nn.Module] = {}
    for layer in track(compressed_layers(model).values(), "Preparing layers", progress):
        operation, device = layer.operation, layer.reference.device.type
        on_gpu = device in gpu.DEVICES and operation.takes_rows and rows <= max(gpu.PRODUCTS)
        if layer.bits and (on_gpu or operation.looks_up or (device == "cpu" and widths(operation))):
            continue
        if layer.bits or not operation.takes_rows:
            replacements[layer] = as_torch_layers(layer)
        else:
            with suppress(Error):
                replacements[layer] = layer.fold()
    return {old: new for old, new in replacements.items() if new is not old}


def _swap_if_same(model: nn.Module, new: Replacements, batch: Batch, original: Any) -> bool:
    """Swap in `new` if the output stays the `original` one, but for the rounding of its dtype."""
    same = False
    with swapping(model, new, trial=True), suppress(Error):
        same = same_outputs(outputs_of(model, [batch])[0], original, model)
    with swapping(model, new if same else {}):
        return same


def _fold_norms(model: nn.Module, batch: Batch | None, original: Any) -> list[str]:
    if not (norms := {m: name for name, m in model.named_modules() if folding.is_batch_norm(m)}):
        return []
    if batch is None:
        return ["No BatchNorm is folded, since that needs an example."]
    sites = {name: site for name, m in model.named_modules() if (site := site_of(m, name))}
    sites = {name: site for name, site in sites.items() if not site.operation.looks_up}
    pairs, new = {}, dict[nn.Module, nn.Module]()
    with calibration_mode(model), suppress(Error):
        pairs = folding.foldable(model, sites, trace_model(model, sites, batch, False).norms)
    for site, norm in pairs.items():
        if (folded := _folded(site.module, norm)) is not None:
            new |= {site.module: folded, norm: folding.in_place_of(norm)}
    if not _swap_if_same(model, new, batch, original):
        return ["No BatchNorm is folded, since that changed the outputs."]
    left = [name for norm, name in norms.items() if norm not in new]
    note = f"{len(norms) - len(left)} of {len(norms)} BatchNorm layers are folded."
    if left:
        note += f" The others, such as {left[0]!r}, do not follow one layer of floats alone."
    return [note]


def _folded(layer: nn.Module, norm: nn.Module) -> nn.Module | None:
    """Return a new layer that computes `layer` and then `norm`, unless it is quantized."""
    if isinstance(layer, CompressedLayer) and layer.bits:
        return None
    new = as_torch_layers(layer) if isinstance(layer, CompressedLayer) else deep_copy(layer)
    if (last := site_of(new[-1] if isinstance(new, nn.Sequential) else new)) is None:
        return None
    last.module._parameters.update(folding.folded_parameters(last, norm))
    return new


def _channels_last(model: nn.Module, batch: Batch | None, original: Any) -> list[str]:
    """Keep the maps of 2-D convolutions channels last, which is faster, if the model allows it."""
    if not (
        dense := [m for m in model.modules() if isinstance(m, nn.Conv2d) and not is_computed(m)]
    ):
        return []
    if batch is None:
        return ["Channels last was not tried, since that needs an example."]
    last: Replacements = {
        old: deep_copy(old, no_hooks(old)).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for old in dense
    }
    if _swap_if_same(model, last, batch, original):
        return ["Channels last is on."]
    return ["Channels last is off, since the model does not work with it."]
