"""What the core must know of the layers of transformers, and how compressed experts run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from transformers import activations
from transformers.modeling_utils import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from wlra_compress import extensions
from wlra_compress.hosts.transformers import samples, sampling, speech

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


def _experts_forward(kind: type[nn.Module]) -> Callable[..., Any] | None:
    """Run compressed experts in the model's own loop. A grouped product would unpack them all."""
    loop = getattr(kind.forward, "__wrapped__", None)
    # `use_experts_implementation` wraps the loop, and gives the class this method.
    if loop is None or not hasattr(kind, "_apply_gate"):
        return None

    def forward(experts: nn.Module, *args: Any, **kwargs: Any) -> Any:
        # A trace cannot follow the loop, and ONNX has no grouped product.
        if torch.compiler.is_exporting():
            from transformers.integrations.moe import ALL_EXPERTS_FUNCTIONS

            return ALL_EXPERTS_FUNCTIONS["batched_mm"](experts, *args, **kwargs)
        return (kind.forward if torch.compiler.is_compiling() else loop)(experts, *args, **kwargs)

    return forward


extensions.TRANSPOSED_LINEARS.append(Conv1D)
extensions.GENERATORS.append(samples.generate)
extensions.WRITERS.append(sampling.writer_for)
extensions.TRANSCRIBERS.append(speech.transcriber_for)
extensions.FOR_GRADIENTS.append(_without_hub_kernels)
extensions.UNFUSED_FORWARDS.append(_experts_forward)
for _name in _TANH_GELUS:
    if hasattr(activations, _name):
        extensions.FUSIONS[getattr(activations, _name)] = partial(nn.GELU, "tanh")
