"""A frozen copy of a model that runs as fast as torch can run it."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.hooks import only_input
from wlra_compress.deployment.folding import folded, norms_of
from wlra_compress.deployment.kernels import KERNELS, Kernel
from wlra_compress.deployment.products import JUDGED_ROWS, Probe, rebuild_layers
from wlra_compress.deployment.staging import StagedLayer
from wlra_compress.deployment.summary import InferenceReport
from wlra_compress.deployment.trials import difference, fastest_times
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import stored_bytes, unwrap
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import is_computed
from wlra_compress.layers.copying import copy_with, deep_copy
from wlra_compress.layers.forms.corrected import in_two_terms
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.swap import swapping
from wlra_compress.lowrank.precision import exact_arithmetic
from wlra_compress.running.batches import Batch, Forward, device_of
from wlra_compress.running.modes import seeded
from wlra_compress.running.outputs import prediction
from wlra_compress.running.reading import one_batch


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

    Args:
        example: One batch like those that the model will get. Kernels are timed and checked on it.
            Without one, none that rounds activations to 8 bits is used, nor channels last.
        rows: The rows that a layer gets in a call, if not as in `example`: 1 for `generate`.
        tolerance: The relative change in a rounded layer's output that a kernel may make.
            Layers that were not rounded stay exact.
        kernels: The kernels to choose from, by the names in the report.
        forward: forward(model, example) runs the model in your own way.

    The copy is for this device and process. To save or to tune, use `model`.
    """
    model = unwrap(model)
    check_not_frozen(model)
    tolerance = check_number("tolerance", tolerance, zero=True)
    rows = None if rows is None else check_count("rows", rows)
    names = [kernels] if isinstance(kernels, str) else list(kernels or KERNELS)
    for name in names:
        check_choice("kernels", name, KERNELS)
    device = device_of(model)
    with seeded(0, model), exact_arithmetic(device):
        twin = copy_with(model, {})
        with swapping(twin, in_two_terms(twin)):
            twin.eval()
        batch = None if example is None else one_batch(example, twin, forward)
        expected, inputs = _watch(twin, batch) if batch else (None, {})
        notes = _fold_norms(twin, batch, expected, inputs)
        replacements, layers = rebuild_layers(
            twin, inputs, [KERNELS[name] for name in names], rows, tolerance, progress
        )
        with swapping(twin, replacements):
            twin.eval().requires_grad_(False)
        layout = _best_layout(twin, batch)
        change = None if batch is None else _change(twin, batch, expected)
    twin.inference_report = InferenceReport(  # type: ignore[assignment]
        tuple(layers), (*notes, *layout), stored_bytes(model), _memory(twin), change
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


def _watch(model: nn.Module, batch: Batch) -> tuple[Tensor, dict[nn.Module, Probe]]:
    """Return the output, and a probe for each compressed product and each norm of plain rows."""
    probes: dict[nn.Module, Probe] = {}

    def note(module: nn.Module, args: Any, kwargs: Any) -> None:
        inputs = only_input(args, kwargs)
        if inputs.numel() and (inputs.ndim == 2 or module not in norms):
            rows = inputs.reshape(-1, inputs.shape[-1])
            # The row with the largest entry sets the scale where a kernel rounds its inputs.
            largest = rows[rows.abs().amax(1).argmax()][None]
            probes[module] = Probe(
                torch.cat([rows[:: -(-len(rows) // JUDGED_ROWS)], largest]), len(rows)
            )

    norms, layers = norms_of(model), compressed_layers(model).values()
    products = (m for m in layers if m.operation.takes_rows and not m.operation.looks_up)
    with ExitStack() as stack:
        for module in (*products, *norms):
            stack.enter_context(module.register_forward_pre_hook(note, with_kwargs=True))
        return prediction(batch.map(torch.clone).run(model)), probes


def _change(model: nn.Module, batch: Batch, expected: Tensor | None) -> float:
    assert expected is not None
    return difference(prediction(batch.map(torch.clone).run(model)), expected)


def _agrees(model: nn.Module, batch: Batch, expected: Tensor | None) -> bool:
    """Tell whether `model` gives the outputs `expected`, but for the rounding of its dtype."""
    dtypes = (p.dtype for p in model.parameters() if p.is_floating_point())
    with suppress(Error):
        return _change(model, batch, expected) <= max(torch.finfo(d).eps for d in dtypes) ** 0.5
    return False


def _fold_norms(
    model: nn.Module, batch: Batch | None, expected: Tensor | None, probes: dict[nn.Module, Probe]
) -> list[str]:
    if not (norms := norms_of(model)):
        return []
    replacements = folded(model, set(probes))
    with swapping(model, replacements, trial=True):
        if batch and not _agrees(model.eval(), batch, expected):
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


def _best_layout(model: nn.Module, batch: Batch | None) -> list[str]:
    if not any(isinstance(module, nn.Conv2d) for module in model.modules()):
        return []
    if batch is None:
        return ["Channels last was not tried, since that needs an example."]
    # Only the convolutions are copied.
    convolutions = {
        m: deep_copy(m, no_hooks(m))
        for m in model.modules()
        if isinstance(m, nn.Conv2d) and not is_computed(m)
    }
    last: dict[nn.Module, nn.Module] = {
        old: new.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for old, new in convolutions.items()
    }

    def run(replacements: dict[nn.Module, nn.Module]) -> Any:
        with swapping(model, replacements, trial=True):
            return batch.map(torch.clone).run(model)

    expected = prediction(run({}))
    with swapping(model, last, trial=True):
        if not _agrees(model, batch, expected):
            return ["Channels last is off, since the model does not work with it."]
    times = fastest_times({"first": partial(run, {}), "last": partial(run, last)}, device_of(model))
    gain = times["first"] / times["last"]
    with swapping(model, last if gain > 1 else {}):
        return [f"Channels last is {'on' if gain > 1 else 'off'}: it is {gain:.2f}x as fast."]


def _memory(model: nn.Module) -> int:
    sources = nn.ModuleList(m._source for m in model.modules() if isinstance(m, StagedLayer))
    opaque = sum(module.opaque_bytes for module in model.modules() if isinstance(module, Kernel))
    return stored_bytes(nn.ModuleList([model, sources])) + opaque
