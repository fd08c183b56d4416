"""A frozen copy of a model that runs as fast as it can."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.calibration.memory import return_freed_memory
from wlra_compress.calibration.running.batches import Batch, Forward, device_of
from wlra_compress.calibration.running.change import same_outputs
from wlra_compress.calibration.running.modes import calibration_mode, seeded, trial_mode
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.calibration.trace import trace_model
from wlra_compress.deploy.onnx import evidence
from wlra_compress.deploy.probes import probing
from wlra_compress.deploy.torch import products
from wlra_compress.deploy.torch.frozen import FrozenLayer
from wlra_compress.deploy.torch.memory import held_bytes
from wlra_compress.deploy.torch.products import InferenceReport, LayerKernels
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import CompressedLayer, Site, stored_bytes
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import is_computed
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.site import site_of
from wlra_compress.layers.surgery import folding
from wlra_compress.layers.surgery.convert import as_torch_layers
from wlra_compress.layers.surgery.copying import copy_with, deep_copy
from wlra_compress.layers.surgery.swap import Replacements, swapping, unwrap
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.progress import track

_WHOLE_MODEL = 2.5
"""The errors of layers add up, so the model's outputs may change by this multiple of a layer's."""
_TIGHTENING = (1, 1 / 2, 1 / 3, 1 / 4, 1 / 8, 1 / 100, 0)
"""The shares of the tolerance that layers get in turn, until the model's outputs are close."""


def for_inference(
    model: nn.Module,
    example: Any = None,
    *,
    rows: int | None = None,
    tolerance: float = 0.02,
    kernels: Sequence[str] | None = None,
    progress: bool = True,
    forward: Forward | None = None,
) -> nn.Module:
    """Return a frozen copy on the fastest kernels. Its `inference_report` says which.

    Quantized layers take 8-bit inputs where the example shows that this does no harm. Nothing is
    timed, so the same model and example always give the same copy.

    Args:
        model: A compressed or a dense model, which is left as it is.
        example: One batch of real inputs, with at least 8 different examples or 64 tokens. With
            less, or with none, all inputs stay exact, which is slower.
        rows: The rows that a layer gets in a call, if not as in `example`: 1 for `generate`.
            It matters only where the compiled kernel does not run, as on a GPU.
        tolerance: The relative change in a quantized layer's output that a kernel may make.
            Each output of the model may change by 2.5 times that share of its own spread.
        kernels: The kernels to choose from, by the names in the report.
        progress: Show a progress bar.
        forward: forward(model, example) runs the model in your own way.

    To save or to tune, use `model`.
    """
    model = unwrap(model)
    check_not_frozen(model)
    tolerance = check_number("tolerance", tolerance, zero=True)
    rows = None if rows is None else check_count("rows", rows)
    names = [kernels] if isinstance(kernels, str) else list(kernels or ())
    for name in names:
        check_choice("kernels", name, products.NAMES)
    with seeded(0, model), exact_arithmetic(device_of(model)):
        twin = copy_with(model, {})
        with swapping(twin, in_two_terms(twin)):
            twin.eval().requires_grad_(False)
        layers = compressed_layers(twin)
        batch = None if example is None else one_batch(example, twin, forward)
        with probing(layers) as probes:
            original = _run(twin, batch) if batch else None
        pairs = _layers_and_norms(twin, batch)
        names = names or products.default_kernels(rows or probes.most_rows)
        # Inputs stay exact until the norms and the layout have been checked.
        frozen = products.frozen_layers(layers.values(), names)
        fused = {m: make() for m in twin.modules() if (make := extensions.FUSIONS.get(type(m)))}
        with swapping(twin, frozen | fused):
            notes = _fold_norms(twin, pairs, frozen, batch, original)
        expected = evidence.judged(original, batch.named) if batch else []
        del original
        if not (batch and evidence.is_enough(expected, batch.size)):
            probes.clear()
            if any(layer.bits for layer in layers.values()):
                notes.append(f"All inputs stay exact. For more speed, pass {evidence.NEEDED}.")
        rest = compressed_layers(twin)
        linear = {n: m for n, m in rest.items() if m.bits and m.operation.takes_rows}
        others = {name: layer for name, layer in rest.items() if name not in linear}
        replacements, chosen = _on_torch(others, {}, names, 0, progress)
        with swapping(twin, replacements):
            notes += _channels_last(twin.eval().requires_grad_(False), batch)
        change = None
        for share in _TIGHTENING if probes and tolerance else [0]:
            samples, allowed = probes if share else {}, share * tolerance
            replacements, on_torch = _on_torch(linear, samples, names, allowed, progress)
            chosen |= on_torch | _choose_input_bits(twin, samples, names, allowed)
            if batch is not None and expected:
                with swapping(twin, replacements, trial=True):
                    found = evidence.judged(_run(twin, batch), batch.named)
                change = evidence.largest_change(found, expected)
                if change <= _WHOLE_MODEL * tolerance:
                    break
        with swapping(twin, replacements):
            twin.eval().requires_grad_(False)
    del probes, samples
    return_freed_memory()
    held, shared = held_bytes(twin, model)
    listed = tuple(chosen[name] for name in layers if name in chosen)
    twin.inference_report = InferenceReport(  # type: ignore[assignment]
        listed, tuple(notes), stored_bytes(model), held, change, shared
    )
    twin.register_state_dict_pre_hook(_refuse_saving)
    return twin


def check_not_frozen(model: nn.Module) -> None:
    if isinstance(vars(model).get("inference_report"), InferenceReport):
        _refuse_saving()


def _refuse_saving(*_: Any) -> None:
    raise Error(
        "This copy from for_inference only runs: its kernels hold weights that cannot be saved "
        "or changed. Use the model that it was made from."
    )


def _run(model: nn.Module, batch: Batch) -> Any:
    """Run `model` with the same random numbers each time, and let it keep no state."""
    with trial_mode(model):
        return batch.run_on_copy(model)


def _on_torch(
    layers: Mapping[str, CompressedLayer],
    probes: Mapping[str, Tensor],
    names: Sequence[str],
    tolerance: float,
    progress: bool,
) -> tuple[dict[nn.Module, nn.Module], dict[str, LayerKernels]]:
    """Return replacements for `layers` that the compiled kernel did not take, and their kernels."""
    replacements: dict[nn.Module, nn.Module] = {}
    chosen = {}
    for name, layer in track(layers.items(), "Preparing layers", progress):
        probe = probes.get(name)
        new, chosen[name] = products.on_torch_kernels(name, layer, probe, names, tolerance)
        replacements |= {} if new is layer else {layer: new}
    return replacements, chosen


def _choose_input_bits(
    model: nn.Module, probes: Mapping[str, Tensor], names: Sequence[str], tolerance: float
) -> dict[str, LayerKernels]:
    return {
        name: products.choose_input_bits(name, module, probes.get(name), names, tolerance)
        for name, module in model.named_modules()
        if isinstance(module, FrozenLayer)
    }


def _swap_if_same(model: nn.Module, new: Replacements, batch: Batch, original: Any) -> bool:
    """Swap in `new` if the output stays the `original` one, but for the rounding of its dtype."""
    same = False
    with swapping(model, new, trial=True), suppress(Error):
        same = same_outputs(_run(model, batch), original, model)
    with swapping(model, new if same else {}):
        return same


def _layers_and_norms(model: nn.Module, batch: Batch | None) -> dict[Site, nn.Module]:
    """Trace `batch` for the BatchNorms that can be folded."""
    if batch is None or not any(map(folding.is_batch_norm, model.modules())):
        return {}
    sites = {name: site for name, m in model.named_modules() if (site := site_of(m, name))}
    sites = {name: site for name, site in sites.items() if not site.operation.looks_up}
    with calibration_mode(model), suppress(Error):
        return folding.foldable(model, sites, trace_model(model, sites, batch, False).norms)
    return {}


def _fold_norms(
    model: nn.Module,
    pairs: Mapping[Site, nn.Module],
    frozen: Replacements,
    batch: Batch | None,
    original: Any,
) -> list[str]:
    if not (norms := {m: name for name, m in model.named_modules() if folding.is_batch_norm(m)}):
        return []
    if batch is None:
        return ["No BatchNorm is folded, since that needs an example."]
    new: dict[nn.Module, nn.Module] = {}
    for site, norm in pairs.items():
        layer = frozen.get(site.module, site.module)
        if (folded := _folded(layer, norm)) is not None:
            new |= {layer: folded, norm: folding.in_place_of(norm)}
    if not _swap_if_same(model, new, batch, original):
        return ["No BatchNorm is folded, since that changed the outputs."]
    left = [name for norm, name in norms.items() if norm not in new]
    note = f"{len(norms) - len(left)} of {len(norms)} BatchNorm layers are folded."
    if left:
        note += f" The others, such as {left[0]!r}, were not shown to follow one layer alone."
    return [note]


def _folded(layer: nn.Module, norm: nn.Module) -> nn.Module | None:
    """Return a new layer that computes `layer` and then `norm`."""
    if isinstance(layer, FrozenLayer):
        return FrozenLayer(layer._source, folding.factor_and_shift(norm))
    if not isinstance(layer, CompressedLayer):
        new = deep_copy(layer)
    elif layer.bits and layer.operation.takes_rows:
        # A quantized Linear is faster on one of torch's kernels than folded.
        return None
    else:
        new = as_torch_layers(layer)
    if (last := site_of(new[-1] if isinstance(new, nn.Sequential) else new)) is None:
        return None
    last.module._parameters.update(folding.folded_parameters(last, norm))
    return new


def _channels_last(model: nn.Module, batch: Batch | None) -> list[str]:
    """Keep the maps of 2-D convolutions channels last, which is faster, if the model allows it."""
    dense = [m for m in model.modules() if isinstance(m, nn.Conv2d) and not is_computed(m)]
    frozen = (m for m in model.modules() if isinstance(m, FrozenLayer))
    packed = [m for m in frozen if m.operation.kind == "conv2d"]
    if not (dense or packed):
        return []
    if batch is None:
        return ["Channels last was not tried, since that needs an example."]
    # Only the convolutions are copied.
    last: dict[nn.Module, nn.Module] = {m: m.in_channels_last() for m in packed}
    for old in dense:
        last[old] = deep_copy(old, no_hooks(old)).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    if _swap_if_same(model, last, batch, _run(model, batch)):
        return ["Channels last is on."]
    return ["Channels last is off, since the model does not work with it."]
