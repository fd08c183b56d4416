"""The precision of arithmetic. The caller's global settings end as they were."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import check_count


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


def has_fast_bfloat16(device: torch.device) -> bool:
    """Tell whether `device` is a CPU with instructions for bfloat16 products."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()


@contextmanager
def bfloat16_products(device: torch.device) -> Iterator[None]:
    """Let float32 products round their operands to bfloat16, on a CPU where that is faster.

    Sums and results stay float32. Older releases of torch lack the setting, and stay exact.
    """
    with ExitStack() as stack:
        for name in ("matmul", "conv") if has_fast_bfloat16(device) else ():
            if settings := getattr(torch.backends.mkldnn, name, None):
                stack.callback(setattr, settings, "fp32_precision", settings.fp32_precision)
                settings.fp32_precision = "bf16"
        yield


def random_source(seed: int) -> torch.Generator:
    """Return a generator on the CPU, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(check_count("seed", seed, least=0) % 2**64)
