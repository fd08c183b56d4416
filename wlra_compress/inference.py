"""A frozen copy of a model that runs as fast as it can."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.hooks import only_input
from wlra_compress.deployment import products
from wlra_compress.deployment.folding import folded, norms_of
from wlra_compress.deployment.frozen import FrozenLayer
from wlra_compress.deployment.memory import held_bytes, return_freed_memory
from wlra_compress.deployment.probes import probing
from wlra_compress.deployment.summary import InferenceReport, LayerKernels
from wlra_compress.deployment.trials import difference
from wlra_compress.errors import (
    Error,
    OutputChangeWarning,
    caller_level,
    check_choice,
    check_count,
    check_number,
)
from wlra_compress.hosts.activations import fused_activations
from wlra_compress.layers import stored_bytes, unwrap
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import is_computed
from wlra_compress.layers.copying import copy_with, deep_copy
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.swap import swapping
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.progress import track
from wlra_compress.running.batches import Batch, Forward, device_of
from wlra_compress.running.modes import seeded
from wlra_compress.running.outputs import prediction
from wlra_compress.running.reading import one_batch
from wlra_compress.training.change import Change

_LARGE_CHANGE = 0.1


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

    Quantized layers take 8-bit inputs, or more bits where those change their output too much.
    Nothing is timed, so the same model and example always give the same copy.

    Args:
        example: One batch like those that the model will get. Kernels are judged on it, and so is
            the whole copy. Without one, they are judged on random inputs.
        rows: The rows that a layer gets in a call, if not as in `example`: 1 for `generate`.
            It matters only where the compiled kernel does not run, as on a GPU.
        tolerance: The relative change in a quantized layer's output that a kernel may make.
            Other layers stay exact.
        kernels: The kernels to choose from, by the names in the report.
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
            original, flat = _watch(twin, batch) if batch else (None, set())
        names = names or products.default_kernels(rows or probes.most_rows)
        # Inputs stay exact until the norms and the layout have been checked.
        frozen = products.frozen_layers(layers.values(), names)
        with swapping(twin, frozen | fused_activations(twin)):
            notes = _fold_norms(twin, batch, original, flat)
        chosen = _rebuild_on_torch(twin, probes, names, tolerance, progress)
        notes += _channels_last(twin.eval().requires_grad_(False), batch)
        for name, module in twin.named_modules():
            if isinstance(module, FrozenLayer):
                probe = probes.get(name)
                chosen[name] = products.choose_input_bits(name, module, probe, names, tolerance)
        change = None if batch is None else _change(twin, batch, original)
    del original, probes
    return_freed_memory()
    held, shared = held_bytes(twin, model)
    listed = tuple(chosen[name] for name in layers if name in chosen)
    twin.inference_report = InferenceReport(  # type: ignore[assignment]
        listed, tuple(notes), stored_bytes(model), held, change, shared
    )
    twin.register_state_dict_pre_hook(_refuse_saving)
    if change is not None and not change <= _LARGE_CHANGE:
        warnings.warn(
            f"This copy's outputs differ from the model's by {change:.1%} on the example. "
            f"Pass a tolerance below {tolerance:g}, or 0 to keep all inputs exact.",
            OutputChangeWarning,
            stacklevel=caller_level(),
        )
    return twin


def check_not_frozen(model: nn.Module) -> None:
    if isinstance(vars(model).get("inference_report"), InferenceReport):
        _refuse_saving()


def _refuse_saving(*_: Any) -> None:
    raise Error(
        "This copy from for_inference only runs: its kernels hold weights that cannot be saved "
        "or changed. Use the model that it was made from."
    )


def _watch(model: nn.Module, batch: Batch) -> tuple[Any, set[nn.Module]]:
    """Return the output, and the norms that get (examples, features)."""
    flat: set[nn.Module] = set()

    def note(norm: nn.Module, args: Any, kwargs: Any) -> None:
        if only_input(args, kwargs).ndim == 2:
            flat.add(norm)

    with ExitStack() as stack:
        for norm in norms_of(model):
            stack.enter_context(norm.register_forward_pre_hook(note, with_kwargs=True))
        return _run(model, batch), flat


def _rebuild_on_torch(
    model: nn.Module,
    probes: Mapping[str, Tensor],
    names: Sequence[str],
    tolerance: float,
    progress: bool,
) -> dict[str, LayerKernels]:
    """Replace the compressed layers that the compiled kernel did not take."""
    replacements: dict[nn.Module, nn.Module] = {}
    chosen = {}
    for name, layer in track(compressed_layers(model).items(), "Preparing layers", progress):
        new, chosen[name] = products.on_torch_kernels(
            name, layer, probes.get(name), names, tolerance
        )
        replacements |= {} if new is layer else {layer: new}
    with swapping(model, replacements):
        return chosen


def _run(model: nn.Module, batch: Batch) -> Any:
    return batch.map(torch.clone).run(model)


def _change(model: nn.Module, batch: Batch, original: Any) -> float:
    """Measure as the report of `compress` does."""
    return Change(*Change.between(_run(model, batch), original, batch).read()).relative


def _agrees(model: nn.Module, batch: Batch, original: Any) -> bool:
    """Tell whether `model` gives the `original` output, but for the rounding of its dtype."""
    dtypes = [p.dtype for p in model.parameters() if p.is_floating_point()]
    with suppress(Error):
        change = difference(prediction(_run(model, batch)), prediction(original))
        return change <= max(torch.finfo(d).eps for d in dtypes) ** 0.5
    return False


def _fold_norms(
    model: nn.Module, batch: Batch | None, original: Any, flat: set[nn.Module]
) -> list[str]:
    if not (norms := norms_of(model)):
        return []
    replacements = folded(model, flat)
    with swapping(model, replacements, trial=True):
        if batch and not _agrees(model.eval(), batch, original):
            return ["No BatchNorm is folded, since that changed the outputs."]
    with swapping(model, replacements):
        left = [name for norm, name in norms.items() if norm not in replacements]
    note = f"{len(norms) - len(left)} of {len(norms)} BatchNorm layers are folded."
    why = (
        f" The others, such as {left[0]!r}, were not shown to follow one layer alone."
        if left
        else ""
    )
    return [note + why]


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
    original = _run(model, batch)
    with swapping(model, last, trial=True):
        if not _agrees(model, batch, original):
            return ["Channels last is off, since the model does not work with it."]
    with swapping(model, last):
        return ["Channels last is on."]
