"""Export to ONNX: a file that stays small, runs fast, and is checked against the model."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.calibration.running.batches import Forward
from wlra_compress.errors import Error, check_number, require
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.text import describe_bytes


@dataclass(frozen=True)
class Export:
    """What `export_onnx` wrote. It prints as a few lines."""

    path: Path
    file_bytes: int
    """This includes the data file that holds the weights of a large model."""
    model_bytes: int
    inputs: dict[str, list[Any]]
    """Each input's shape, with names for the dynamic axes."""
    outputs: list[str]
    difference: float
    """The largest change in the model's predictions or embeddings, as a share of their spread."""
    int8_activations: bool
    """Whether any product or convolution quantizes its inputs."""
    notes: tuple[str, ...]
    operators: dict[str, int]
    """How many of the quantized products and convolutions got each operator."""
    least_runtime: str = "1.24"
    """The release of onnxruntime that the file needs."""
    earlier: tuple["Export", ...] = ()
    """The file of an encoder, if this one is its decoder's."""

    def at(self, folder: Path) -> "Export":
        """Describe the same files after a move to `folder`."""
        earlier = tuple(each.at(folder) for each in self.earlier)
        return replace(self, path=folder / self.path.name, earlier=earlier)

    def __str__(self) -> str:
        shapes = [f"{name} ({', '.join(map(str, shape))})" for name, shape in self.inputs.items()]
        ratio = self.file_bytes / self.model_bytes
        counts = ", ".join(f"{count} {name}" for name, count in self.operators.items())
        lines = [
            f"{self.path}: {describe_bytes(self.file_bytes)}, {ratio:.2f}x the model's tensors, "
            f"for onnxruntime {self.least_runtime} or later",
            f"Inputs: {_listed(shapes)}. Outputs: {_listed(self.outputs)}",
            *([f"Operators: {counts}"] if counts else []),
            f"Difference from the model's outputs: {self.difference:.2g}",
        ]
        return "\n\n".join([*map(str, self.earlier), "\n".join([*lines, *self.notes])])

    __repr__ = __str__


def export_onnx(
    model: nn.Module,
    example: Any,
    path: str | os.PathLike[str],
    *,
    int8_activations: bool = True,
    tolerance: float | None = None,
    forward: Forward | None = None,
    cache: bool | None = None,
    source: str | os.PathLike[str] | None = None,
) -> Export:
    """Write a file for onnxruntime, in float32 but for the quantized weights, which stay packed.

    Args:
        model: A compressed or a dense model.
        example: One batch of real inputs. The file's outputs are compared with the model's on it,
            and on another size of it. After a mismatch, `path` is as it was.
        path: The file to write, which ends in .onnx. For a model of transformers, any other name is
            a folder that opens in sentence-transformers, Optimum and transformers.js.
        int8_activations: Let quantized layers work in 8 bits, which is much faster. That takes
            an example with at least 8 different rows or 64 tokens. Products do so where the model
            has saved that precision for their inputs, and convolutions with the example's ranges.
        tolerance: The change that 8 bits may make to each output, as a share of its own spread. To
            stay within it, the noisiest layers keep float inputs. If it is given, the saved
            precision is not read. The default is 0.05, or 0.15 for embeddings and class scores.
        forward: forward(model, example) runs the model in your own way. The file computes that.
        cache: For a model of transformers that generates, take and return a key-value cache, as a
            folder does by default. An encoder-decoder then has two files.
            `tolerance` alone then decides which products take 8 bits.
        source: The folder or name on the Hub whose tokenizer and processor files a folder gets.
            The default is where `from_pretrained` found the model.
    """
    require_onnx()
    from wlra_compress.deploy.onnx.cache import generates
    from wlra_compress.deploy.onnx.writing import write_model
    from wlra_compress.hosts.transformers.onnx_folder import onnx_folder

    model = unwrap(model)
    tolerance = None if tolerance is None else check_number("tolerance", tolerance)
    if not isinstance(path, str | os.PathLike):
        raise Error("The path is no file name. Call export_onnx(model, example, 'model.onnx').")
    write = partial(
        write_model, model, example, forward, int8=int8_activations, tolerance=tolerance
    )
    if (target := Path(path).expanduser()).suffix.lower() == ".onnx" and not target.is_dir():
        return write(target.resolve() if target.is_symlink() else target, cache=bool(cache))
    cache = generates(model) and not forward if cache is None else cache
    with onnx_folder(target, model, os.fspath(source or "")) as staged:
        return write(staged / "model.onnx", cache=cache).at(target / staged.name)


def require_onnx() -> None:
    """Refuse to go on without the extra `onnx`, which the other files of this folder import."""
    for package in ("onnx", "onnx_ir", "onnxscript", "onnxruntime"):
        require(package, "ONNX")


def _listed(names: list[str]) -> str:
    """Join `names`. Those of a cache are given for its first layer alone."""
    later = [n for n in names if n.startswith(("past_key_values.", "present.")) and ".0." not in n]
    shown = ", ".join(name for name in names if name not in later)
    return f"{shown}, and so on for each layer" if later else shown
