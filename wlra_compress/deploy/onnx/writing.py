"""Writes one ONNX file: first exactly, to check the trace, and then with the fastest operators."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from wlra_compress.deploy import evidence
from wlra_compress.deploy.onnx.choice import choices, leanest_exact, options_of
from wlra_compress.deploy.onnx.files import Session
from wlra_compress.deploy.onnx.layers import StandIns
from wlra_compress.deploy.onnx.parts import ExportedPass, Named
from wlra_compress.deploy.onnx.tracing import TracedGraph
from wlra_compress.errors import Error
from wlra_compress.pipeline.latency import time_in_turns

_EXACT = 1e-3
"""The relative difference that float32 arithmetic in another order may make."""
_ONE_EXAMPLE = 5
"""The few outputs of an axis of size 1 may differ so many times more than a batch's."""
_MARGIN = 0.95
"""After each file that misses the tolerance, the next aims lower by one more such factor."""


@dataclass(frozen=True)
class Written:
    inputs: dict[str, list[int | str]]
    difference: float
    operators: dict[str, int]
    runtime: str
    notes: list[str]


def write(
    part: ExportedPass, stand_ins: StandIns, path: Path, int8: bool, tolerance: float
) -> Written:
    """Write `part`, whose model holds the `stand_ins`, within `tolerance` of its outputs."""
    trace, exact = TracedGraph(part, stand_ins), leanest_exact(stand_ins.products)
    session = trace.write(exact, [], path)
    trials = part.trials(session, trace.limits)
    found = max(part.mismatch(session, *trial) for trial in trials)
    if not found <= _EXACT:
        raise _mismatch(found)
    never_one = part.wrong_at_one(session, trace.limits, _ONE_EXAMPLE * _EXACT)
    notes, operators = list[str](), Counter[str]()

    if stand_ins.products:
        used = {n: product for n, product in stand_ins.products.items() if n in trace.steps}
        expected = part.expected(inputs := part.judged_inputs())
        if int8 and (obstacle := _obstacle_to_int8(part, inputs, expected)):
            int8 = False
            notes.append(f"All products stay in float32, since {obstacle}.")
        options = options_of(part, used, int8)
        fastest: tuple[Session, float] | None = None
        aim, margin = float("inf"), 1.0
        for choice, estimate in choices(options):
            if estimate > aim:
                continue
            del session
            session = trace.write(choice, never_one, path)
            found = part.change(session, inputs, expected)
            # Exact operators may pass the tolerance by rounding, where an output hardly varies.
            is_exact = not estimate and part.mismatch(session, inputs, expected) <= _EXACT
            if is_exact or found <= tolerance:
                break
            fastest, margin = fastest or (session, found), margin * _MARGIN
            aim = estimate * margin * tolerance / found
        else:
            raise _mismatch(found)
        operators.update(operator.name for operator in choice.values())
        notes += [_price(part, session, *fastest, tolerance)] if fastest else []
    elif never_one:
        session = trace.write(exact, never_one, path)

    if trace.sizes:
        notes.append(f"The file takes only sizes with {trace.sizes}, and refuses others.")
    return Written(session.inputs, found, dict(operators.most_common()), trace.runtime, notes)


def _obstacle_to_int8(part: ExportedPass, inputs: Named, expected: Named) -> str:
    if not evidence.is_enough(evidence.judged(expected, inputs), part.batch.size):
        return f"the example cannot show what 8 bits would do. That takes {evidence.NEEDED}"
    return "" if part.nan_routes.complete else "8 bits would hide a NaN among this model's inputs"


def _price(
    part: ExportedPass, kept: Session, fastest: Session, change: float, tolerance: float
) -> str:
    runs = (partial(session.run, part.timed_inputs()) for session in (kept, fastest))
    slow, fast = time_in_turns(runs, torch.device("cpu"))
    return (
        f"To stay within the tolerance of {100 * tolerance:.3g}%, some products got slower "
        f"operators. The fastest change the outputs by {change:.1%} of their spread, and run "
        f"the example {slow / fast:.2f}x as fast."
    )


def _mismatch(found: float) -> Error:
    return Error(
        f"The ONNX file's outputs differ from the model's by {found:.1%}, so it was not kept. "
        "Check the model for random numbers, and for Python code that depends on the values or "
        "sizes of its inputs."
    )
