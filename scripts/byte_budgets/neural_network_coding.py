"""`nncodec`, the reference coder of ISO/IEC 15938-17, with none of its tools that use data.

It asks for NumPy 1, and runs beside NumPy 2 if it is installed as docs/results.md says.
"""

import copy
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import nn

NNCODEC = "nncodec"
STEPS = {"resnet18": range(-26, -17, 2)}
MLP_STEPS = range(-24, -9, 2)
"""Its quantization parameter: the step doubles with every 4."""
_FINEST = -75


def code(model: nn.Module, step: int) -> tuple[nn.Module, int]:
    """Return the decoded model and the bytes of its stream. Each tensor gets its own step."""
    from nncodec import nnc

    floats = {name: t for name, t in model.state_dict().items() if t.is_floating_point()}
    arrays = {name: tensor.numpy().copy() for name, tensor in floats.items()}
    # Running variances need a far finer step than biases do.
    others = _FINEST if any("running_var" in name for name in arrays) else step - 12
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "model.nnc"
        nnc.compress(arrays, str(path), qp=step, nonweight_qp=others, opt_qp=True)
        decoded, size = nnc.decompress(str(path)), path.stat().st_size
    twin = copy.deepcopy(model)
    state = {name: torch.from_numpy(decoded[name]).view_as(t) for name, t in floats.items()}
    twin.load_state_dict(state, strict=False)
    return twin, size
