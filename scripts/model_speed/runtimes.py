"""Models in onnxruntime, and the 8-bit forms that torch and onnxruntime make by themselves."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import wlra_compress as wlra


class OnnxModel(nn.Module):
    """Runs a file of `input_ids` and `attention_mask` in plain onnxruntime."""

    def __init__(self, path: Path) -> None:
        import onnxruntime

        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
        self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def forward(self, **inputs: Tensor) -> Tensor:
        feed = {name: tensor.numpy() for name, tensor in inputs.items()}
        return torch.from_numpy(self.session.run(None, feed)[0])


def torch_int8(model: nn.Module) -> nn.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})  # type: ignore[no-untyped-call]


def onnxruntime_int8(model: nn.Module, example: Any, folder: Path) -> dict[str, nn.Module]:
    """Quantize the dense export as it is, and after onnxruntime's fusions for transformers."""
    import onnx
    from onnxruntime.quantization import quantize_dynamic
    from onnxruntime.transformers.optimizer import optimize_model

    wlra.export_onnx(model, example, plain := folder / "plain.onnx")
    optimize_model(str(plain), "bert", opt_level=0).save_model_to_file(str(folder / "fused.onnx"))
    made: dict[str, nn.Module] = {}
    for name in ("plain", "fused"):
        untyped = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        quantize_dynamic(folder / f"{name}.onnx", folder / f"{name}8.onnx", extra_options=untyped)
        made[f"onnxruntime's int8, {name}"] = OnnxModel(folder / f"{name}8.onnx")
    return made
