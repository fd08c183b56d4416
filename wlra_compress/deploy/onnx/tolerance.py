"""Writes the fastest file whose 8-bit activations keep the model's outputs within a tolerance."""

from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.calibration.running import evidence
from wlra_compress.deploy.onnx.choice import exact_choice, faster_choices
from wlra_compress.deploy.onnx.files import Session
from wlra_compress.deploy.onnx.parts import Named
from wlra_compress.deploy.onnx.tracing import Choice, TracedGraph
from wlra_compress.errors import Error
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers.sites.convolution import Convolution

_TOLERANCE, _WIDE_TOLERANCE, _WIDE = 0.05, 0.15, 16
"""The defaults. Errors in the many numbers of an embedding or of class scores average out."""
_LEAST_CONVOLVED = 0.25
"""Of its quantized layers. The few convolutions before a transformer gain too little."""


def write_fastest(
    trace: TracedGraph, tolerance: float | None, path: Path
) -> tuple[Choice, float, list[str]]:
    """Replace the exact file at `path`. Return the choice, the change by its 8 bits, and notes."""
    part, exact, notes, missed = trace.part, exact_choice(trace), list[str](), list[float]()
    fitted = judged = part.judged_inputs()
    wanted = evidence.judged(expected := part.expected(judged), judged)
    if not evidence.is_enough(wanted, part.batch.size):
        return (
            exact,
            0,
            [f"All activations stay in float32. To use 8 bits, pass {evidence.NEEDED}."],
        )
    if not part.nan_routes.complete:
        return exact, 0, ["All activations stay in float32, since 8 bits would hide a NaN input."]
    is_text = part.prefix or any(n.endswith("logits") and x.ndim > 2 for n, x in expected.items())
    is_wide = not is_text and all(x.ndim in (2, 3) and x.shape[-1] > _WIDE for x in wanted)
    most, measure = tolerance or (_WIDE_TOLERANCE if is_wide else _TOLERANCE), part.change

    kinds = [isinstance(layer.operation, Convolution) for layer in trace.stand_ins.modules]
    is_convolutional = sum(kinds) > _LEAST_CONVOLVED * len(kinds)
    if halves := is_convolutional and _halves(trace):
        (fitted, judged), expected = halves, part.expected(halves[1])
        measure = _class_change if _are_class_scores(*expected.values()) else measure
    elif is_convolutional:
        notes.append(
            f"Convolutions stay in float32, for want of {evidence.LEAST_EXAMPLES} examples."
        )
    # A model that generates saves 16 bits for many layers. torch has kernels for those, and
    # onnxruntime would use floats.
    input_bits = EXACT if tolerance or part.prefix or part.rows else 8
    for choice in faster_choices(trace, fitted, input_bits, bool(halves), path):
        if (change := measure(trace.write(choice, path), judged, expected)) <= most:
            break
        missed.append(change)
    else:
        trace.write(choice := exact, path)
        change = 0
    if missed:
        notes.append(
            f"To stay within the tolerance of {100 * most:.3g}%, some layers keep float inputs, "
            f"which is slower. The fastest file changes the outputs by {missed[0]:.1%}."
        )
    if choice.convolutions:
        notes.append(
            f"Convolutions clip values beyond the ranges seen in half of the {part.batch.size} "
            "examples. The difference is measured on the other half."
        )
    return choice, change, notes


def _are_class_scores(x: Tensor, *others: Tensor) -> bool:
    """Tell whether each row of the only output has one entry that stands far above the rest."""
    if others or x.ndim != 2 or x.shape[1] <= _WIDE:
        return False
    peaks = (x.amax(1) - x.mean(1)) / x.std(1)
    return bool(peaks.median() > 4 and x.softmax(1).amax(1).median() > 0.25)


def _class_change(session: Session, inputs: Named, expected: Named) -> float:
    """Return the mean distance between the square roots of the probabilities, as Hellinger's.

    The scores of unlikely classes hardly vary, and a change in them changes no prediction.
    """
    found, wanted = (x.softmax(1).sqrt() for x in (*session.run(inputs), *expected.values()))
    return float((found - wanted).norm(dim=1).mean())


def _halves(trace: TracedGraph) -> tuple[Named, Named] | None:
    """Deal the examples into two batches, if there are enough and the file takes those."""
    size, dim = trace.part.batch.size, trace.part.batch.dim
    first, second = (
        {
            name: x.index_select(dim, places) if x.shape[dim : dim + 1] == (size,) else x
            for name, x in trace.part.judged_inputs().items()
        }
        for places in (torch.arange(size)[::2], torch.arange(size)[1::2])
    )
    with suppress(Error):
        if size >= evidence.LEAST_EXAMPLES and all(map(trace.limits.allow, (first, second))):
            trace.part.expected(second)
            return first, second
    return None
