"""Saves an ONNX graph, and runs it in onnxruntime."""

from pathlib import Path
from typing import Any

import onnxruntime
import torch
from onnxscript import ir
from torch import Tensor

from wlra_compress.errors import wrap_errors

MOST_INLINE_BYTES = 2**31 - 2**26
"""A protobuf holds 2 GB, of which the nodes need some."""


class Session:
    """An ONNX file on the CPU, with as many threads as torch has."""

    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        # Idle threads would slow the sessions that are timed in turns with this one.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        with wrap_errors(f"onnxruntime cannot load {path.name}", "Upgrade it, or export again."):
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.inputs: dict[str, list[Any]] = {i.name: i.shape for i in self._session.get_inputs()}
        """Each input's shape, with a name for each axis that is dynamic."""
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]

    def run(self, tensors: dict[str, Tensor]) -> list[Tensor]:
        with wrap_errors("onnxruntime failed on the inputs", "Pass some like those of the export."):
            feed = {name: tensors[name].detach().cpu().numpy() for name in self.inputs}
            return [torch.from_numpy(array) for array in self._session.run(None, feed)]


def data_file(path: Path) -> Path:
    """Name the file beside `path` that holds the weights of a large model."""
    return path.with_name(f"{path.name}_data")


def file_bytes(path: Path) -> int:
    # onnxruntime's own tools end the name of the weights in .data.
    files = path, data_file(path), path.with_name(f"{path.name}.data")
    return sum(file.stat().st_size for file in files if file.exists())


def save(model: Any, path: Path) -> None:
    weights = sum(value.const_value.nbytes for value in model.graph.initializers.values())
    data_file(path).unlink(missing_ok=True)
    external = data_file(path).name if weights > MOST_INLINE_BYTES else None
    with wrap_errors(f"Could not write {path.name}", "Check the disk."):
        ir.save(model, path, format="protobuf", external_data=external)
