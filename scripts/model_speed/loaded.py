"""The section `loaded`: models straight from `load`, beside the int8 that one would otherwise use.

Another checkout can take turns too, in a process of its own, with its `for_inference`.
"""

import copy
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory
from typing import Any

import torch
from result_tables import Row, Tables
from safetensors.torch import load_file, save_file
from timing import medians, timed
from torch import nn

import wlra_compress as wlra
from model_speed.cache import Cache
from model_speed.cases import CASES, Case, answer, loaded
from model_speed.processes import environment_for

WEIGHTS = "model.safetensors"
_FORCED = os.environ.get("ATEN_CPU_CAPABILITY") == "avx2"
_TURN_SECONDS, _ROUNDS = 0.08, 7
Runner = Callable[[str, int], object]
"""Answers the inputs "one" or "many", so many times."""


def compare(name: str, cache: Cache, against: Path | None) -> Tables:
    rows = [{"model": name} | _row(CASES[name](name, cache), against)]
    return {"loaded, with AVX2" if _FORCED else "loaded": rows}


@torch.no_grad()
def _row(case: Case, against: Path | None) -> Row:
    small, dense = loaded(case), case.dense
    row: Row = {"metric": case.metric, "dense": case.quality(dense), "quality": case.quality(small)}
    stored = {
        "dense bytes": dense.state_dict(keep_vars=True),
        "bytes": load_file(case.folder / WEIGHTS),
    }
    row |= {key: sum(t.nbytes for t in set(state.values())) for key, state in stored.items()}
    is_convolutional = sum(isinstance(module, nn.Conv2d) for module in dense.modules()) > 1
    if is_convolutional:
        dense = wlra.for_inference(dense, case.many["x"])
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        models: dict[str, Any] = {"ours": small, "dense": dense}
        if not is_convolutional:
            models["int8"] = torch_int8(dense)
        elif not _FORCED:
            models["int8"] = _static_int8(case, Path(scratch))
        runners: dict[str, Runner] = {
            way: partial(_run, m, case._asdict()) for way, m in models.items()
        }
        if against and hasattr(small, "config"):
            runners["older"] = stack.enter_context(_older(small, case, against, Path(scratch)))
        for inputs in ("one", "many"):
            runners["ours"](inputs, 1)
            calls = round(_TURN_SECONDS / timed(partial(runners["ours"], inputs, 1))) or 1
            turns = {way: partial(run, inputs, calls) for way, run in runners.items()}
            # onnxruntime's threads go on spinning for far longer than torch's.
            seconds = medians(turns, _ROUNDS, pause=0.25 if is_convolutional else 0.02)
            ours = seconds.pop("ours")
            row |= {f"{inputs}, ms": 1e3 * ours / calls}
            row |= {f"{inputs} over {way}": taken / ours for way, taken in seconds.items()}
    return row


@torch.inference_mode()
def _run(model: Any, given: dict[str, Any], inputs: str, calls: int) -> None:
    for _ in range(calls):
        answer(model, given[inputs])


def torch_int8(model: nn.Module) -> nn.Module:
    """Apply torch's dynamic int8, which knows GPT-2's layers only as `nn.Linear`."""
    model = copy.deepcopy(model)
    for name, layer in list(model.named_modules()):
        if type(layer).__name__ == "Conv1D":
            linear = nn.Linear(*layer.weight.shape)
            linear.load_state_dict({"weight": layer.weight.T, "bias": layer.bias})
            model.set_submodule(name, linear)
    with warnings.catch_warnings(action="ignore"):
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear, nn.LSTM, nn.GRU})  # type: ignore[no-untyped-call]


def _static_int8(case: Case, folder: Path) -> Callable[[torch.Tensor], object]:
    """Run onnxruntime's static int8 of the dense model."""
    import onnxruntime
    from onnxruntime.quantization import QuantType, quantize_static

    pictures, dense, int8 = case.many["x"], folder / "dense.onnx", folder / "int8.onnx"
    wlra.export_onnx(case.dense, pictures, dense)
    name = onnxruntime.InferenceSession(dense).get_inputs()[0].name

    class Reader:
        get_next = partial(next, iter([{name: pictures.numpy()}]), None)

    quantize_static(dense, int8, Reader(), per_channel=True, activation_type=QuantType.QUInt8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(int8, options)
    return lambda x: session.run(None, {name: x.numpy()})


@contextmanager
def _older(small: nn.Module, case: Case, checkout: Path, folder: Path) -> Iterator[Runner]:
    """Start `checkout` on the same weights, in a format that it reads."""
    wlra.save(_without_column_scales(wlra.for_inference(small, tolerance=0)), folder / "model")
    for inputs in ("one", "many"):
        save_file(
            {k: t.contiguous().clone() for k, t in getattr(case, inputs).items()}, folder / inputs
        )
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    variables = environment_for(checkout)
    with Popen(command, env=variables, stdin=PIPE, stdout=PIPE, text=True) as child:

        def run(inputs: str, calls: int) -> None:
            assert child.stdin and child.stdout
            print(inputs, calls, file=child.stdin, flush=True)
            assert child.stdout.readline()

        yield run


def _without_column_scales(model: nn.Module) -> nn.Module:
    """Round each scaled grid again to a plain one of the same width."""
    # The older checkout imports this file too, and lacks these.
    from wlra_compress.layers.matrices import GridMatrix
    from wlra_compress.quantization import Grid, ScaledGrid, Weighting

    for name, matrix in list(model.named_modules()):
        if isinstance(matrix, GridMatrix) and isinstance(matrix.codec, ScaledGrid):
            grid, sides = (
                Grid(matrix.codec.bits, matrix.codec.block_size),
                map(torch.ones, matrix.shape),
            )
            tensors = grid.encode(matrix.rows(), *map(Weighting.of, sides)).tensors
            model.set_submodule(
                name, GridMatrix(matrix.shape, grid, tensors | {"gain": torch.ones(())})
            )
    return model


def _serve(folder: Path) -> None:
    given = {inputs: load_file(folder / inputs) for inputs in ("one", "many")}
    example = {key: tensor[:8] for key, tensor in given["many"].items()}
    model = wlra.for_inference(wlra.load(folder / "model"), example.get("x", example))
    for line in sys.stdin:
        inputs, calls = line.split()
        _run(model, given, inputs, int(calls))
        print(flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
