"""Models in onnxruntime, and the 8-bit forms that torch and onnxruntime make by themselves."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import wlra_compress as wlra


def session_of(path: Path) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    return onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])


class OnnxModel(nn.Module):
    """Runs a file of `input_ids` and `attention_mask` in plain onnxruntime."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.session = session_of(path)

    def forward(self, **inputs: Tensor) -> Tensor:
        feed = {name: tensor.numpy() for name, tensor in inputs.items()}
        return torch.from_numpy(self.session.run(None, feed)[0])


def torch_int8(model: nn.Module) -> nn.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})  # type: ignore[no-untyped-call]


def onnxruntime_int8(model: nn.Module, example: Any, folder: Path) -> dict[str, nn.Module]:
    """Quantize the dense model's export, in which attention, layer norms and GELU are fused."""
    from wlra_compress.runtime.onnx_baselines import dynamic_int8

    wlra.export_onnx(model, example, dense := folder / "dense.onnx")
    dynamic_int8(dense, folder / "int8.onnx")
    return {"onnxruntime's int8": OnnxModel(folder / "int8.onnx")}
