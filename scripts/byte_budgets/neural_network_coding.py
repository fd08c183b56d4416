"""`nncodec`, the reference coder of ISO/IEC 15938-17, with none of its tools that use data.

It asks for NumPy 1, and runs beside NumPy 2 if it is installed as docs/results.md says.
"""

import copy
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import nn

NNCODEC = "nncodec"
STEPS = {"resnet18": range(-32, -15, 2)}
MLP_STEPS = range(-24, -9, 2)
"""Its quantization parameter: the step doubles with every 4."""


def code(model: nn.Module, step: int, adapted: bool) -> tuple[nn.Module, int]:
    """Return the decoded model and the bytes of its stream. `adapted` gives each tensor a step."""
    from nncodec import nnc

    arrays = {
        name: parameter.detach().numpy().copy() for name, parameter in model.named_parameters()
    }
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "model.nnc"
        nnc.compress(arrays, str(path), qp=step, nonweight_qp=step - 12, opt_qp=adapted)
        decoded, size = nnc.decompress(str(path)), path.stat().st_size
    twin = copy.deepcopy(model)
    for name, parameter in twin.named_parameters():
        parameter.data = torch.from_numpy(decoded[name]).view_as(parameter)
    return twin, size
