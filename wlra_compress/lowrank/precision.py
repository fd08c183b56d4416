"""The precision of arithmetic. The caller's global settings end as they were."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from wlra_compress.errors import check_count

DTYPES = ("auto", "float32", "bfloat16", "float16")

_PRODUCTS = {F.linear, F.conv1d, F.conv2d, torch.addmm}
_LARGE_WEIGHT = 2**13


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Turn off any autocast that the caller has on."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off autograd and autocast."""
    with torch.no_grad(), full_precision(device):
        yield


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """Return float64 if any of `dtypes` is, and float32 otherwise."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return `tensor` in `dtype`: on its own device, or on the CPU if that has no float64."""
    return (tensor.cpu() if tensor.is_mps and dtype == torch.float64 else tensor).to(dtype)


def double(tensor: Tensor) -> Tensor:
    """Return `tensor` in float64."""
    return cast(tensor, torch.float64)


def rounds_float32(device: torch.device) -> bool:
    """Tell whether float32 products lose digits here, as they do under TF32.

    A trial is the one test that covers every backend and every way to set this.
    """
    identity = torch.eye(32, dtype=torch.float32, device=device)
    probe = identity * (1 + 2**-20)
    return not torch.equal(probe @ identity, probe)


def resolution(dtype: torch.dtype, device: torch.device) -> float:
    """Return the relative error of one product in a layer. By default, cuDNN's are in TF32."""
    eye = torch.eye(32, dtype=torch.float32, device=device)[..., None, None]
    probe = eye * (1 + 2**-20)
    exact = torch.equal(F.conv2d(probe, eye), probe) and not rounds_float32(device)
    # cuDNN picks its arithmetic by the sizes, so a small trial does not clear it.
    rounds = dtype == torch.float32 and (device.type == "cuda" or not exact)
    return torch.finfo(torch.float16 if rounds else dtype).eps


def has_fast_bfloat16(device: torch.device) -> bool:
    """Tell whether `device` is a CPU with instructions for bfloat16 products."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()


def dtype_for_passes(wanted: str, stored: torch.dtype, device: torch.device) -> torch.dtype:
    """Read one of `DTYPES`. "auto" is float32 where 16-bit products would be many times slower."""
    if wanted != "auto":
        return getattr(torch, wanted)
    native = stored == torch.bfloat16 and has_fast_bfloat16(device)
    return torch.float32 if device.type == "cpu" and stored.itemsize == 2 and not native else stored


class Bfloat16Products(TorchFunctionMode):
    """Computes large float32 layers in bfloat16, and their gradients too.

    Unlike autocast, it hands float32 on, so that the rest of a model computes as it always does.
    It keeps each frozen weight's rounded copy for as long as both it and that weight live.
    """

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _PRODUCTS or kwargs or types not in ((), (Tensor,)):
            return func(*args, **(kwargs or {}))
        # The bias stays exact, since it can dwarf what the weights add.
        bias, input, weight, *rest = args if func is torch.addmm else _bias_first(*args)
        plain = input.dtype == weight.dtype == torch.float32 and input.layout is torch.strided
        plain = plain and not torch.is_autocast_enabled("cpu")
        if not plain or weight.numel() < _LARGE_WEIGHT or _may_be_recomputed():
            return func(*args)
        # So can what all outputs have in common, as in a language model's logits.
        rounded, common = self._rounded(weight, centred=func is F.linear and weight.ndim == 2)
        if func is torch.addmm:
            return (input.bfloat16() @ rounded).float().add_(bias)
        output = func(input.bfloat16(), rounded, None, *rest).float()
        if common is not None:
            output += F.linear(input, common)
        return output if bias is None else output.add_(bias.view(-1, *[1] * (weight.ndim - 2)))

    def _rounded(self, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor | None]:
        """Return `weight` in bfloat16, and if it is to be `centred`, the mean row taken off it."""
        learns = weight.requires_grad and torch.is_grad_enabled()
        key = None if learns or weight.is_inference() else (weight._version, centred)
        if key and (known := self._copies.get(weight)) and known[0] == key:
            return known[1:]
        common = weight.mean(0, keepdim=True) if centred else None
        found = (weight if common is None else weight - common).bfloat16(), common
        if key:
            self._copies[weight] = key, *found
        return found


def _may_be_recomputed() -> bool:
    """A checkpoint computes again in the backward pass, where no mode is on, and must match."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def _bias_first(input: Tensor, weight: Tensor, bias: Any = None, *rest: Any) -> tuple[Any, ...]:
    return bias, input, weight, *rest


def random_source(seed: int) -> torch.Generator:
    """Return a generator on the CPU, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(check_count("seed", seed, least=0) % 2**64)
