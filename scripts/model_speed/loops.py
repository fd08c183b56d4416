"""The section `loops`: entropy decoding and error feedback on one thread, beside a checkout's."""

import time
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from result_tables import Row, Tables

from model_speed.processes import CHECKOUT, in_process, respond
from wlra_compress.quantization import Entropy, Weighting, feedback

_SIDE, _TURNS, _ROUNDS = 1024, 2, 7


def compare(against: Path | None) -> Tables:
    checkouts = {"ours": CHECKOUT} | ({"older": against} if against else {})
    with TemporaryDirectory() as scratch:
        turns = [
            {
                way: in_process(__name__, [], Path(scratch, f"{way}{turn}"), path)
                for way, path in checkouts.items()
            }
            for turn in range(_TURNS)
        ]
    rows = []
    for work in turns[0]["ours"]:
        ours, *older = (min(turn[way][work] for turn in turns) for way in checkouts)
        rows.append(
            {"work": work, "ms": 1e3 * ours} | ({"over older": older[0] / ours} if older else {})
        )
    return {"loops": rows}


def _measure() -> Row:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    package = (
        "wlra_compress.coding"
        if find_spec("wlra_compress.coding")
        else "wlra_compress.layers.coding"
    )
    streams, matrix = import_module(f"{package}.stream"), 3 * torch.randn(_SIDE, _SIDE)
    side, steps = Weighting.of(torch.randn(_SIDE, 3 * _SIDE).cov(), 0.1), torch.ones_like(matrix)
    stream = streams.write_matrix(Entropy().encode(matrix, side, side).tensors)
    works = {
        "entropy decoding": lambda: streams.read_matrix(stream),
        "error feedback": lambda: feedback.round_with_feedback(
            matrix, steps, feedback.Levels(8), side, side
        ),
    }
    row = dict.fromkeys(works, torch.inf)
    for name, work in [*works.items()] * _ROUNDS:
        start = time.process_time()
        work()
        row[name] = min(row[name], time.process_time() - start)
    return row


if __name__ == "__main__":
    respond(_measure)
