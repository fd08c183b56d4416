"""What the core must know of the layers of transformers, and how compressed experts run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from transformers import activations
from transformers.modeling_utils import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from wlra_compress import extensions
from wlra_compress.hosts.patching import wrap
from wlra_compress.hosts.transformers import samples
from wlra_compress.layers.opened import Opened

_TANH_GELUS = ("NewGELUActivation", "FastGELUActivation", "AccurateGELUActivation")


@contextmanager
def _without_hub_kernels(model: nn.Module) -> Iterator[None]:
    """In eval mode, transformers may swap in kernels from the Hub that have no backward pass."""
    with ExitStack() as undo:
        for part in model.modules():
            if isinstance(part, PreTrainedModel) and getattr(part, "use_kernels", False):
                if mode := getattr(part, "kernels_mode", None):
                    undo.callback(setattr, part, "kernels_mode", mode)
                else:
                    undo.callback(setattr, part, "use_kernels", True)
                part.use_kernels = False
        yield


def _experts_forward(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Run compressed experts in the model's own loop. A grouped product would unpack them all."""
    configured = original(*args, **kwargs)

    def forward(*inputs: Any, **options: Any) -> Any:
        if not (inputs and isinstance(inputs[0], Opened)):
            return configured(*inputs, **options)
        interface, _, loop = args
        # A trace cannot follow the loop, and ONNX has no grouped product.
        exports = getattr(torch.compiler, "is_exporting", bool)()
        traced = original(interface, "batched_mm", loop) if exports else configured
        return (traced if torch.compiler.is_compiling() else loop)(*inputs, **options)

    return forward


extensions.TRANSPOSED_LINEARS.append(Conv1D)
extensions.GENERATORS.append(samples.generate)
extensions.FOR_GRADIENTS.append(_without_hub_kernels)
for _name in _TANH_GELUS:
    if hasattr(activations, _name):
        extensions.FUSIONS[getattr(activations, _name)] = partial(nn.GELU, "tanh")
wrap("transformers.integrations.moe:ExpertsInterface.get_interface", _experts_forward)
