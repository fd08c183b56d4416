"""Arithmetic that does not depend on the caller's global settings, and leaves them alone."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

from wlra_compress.errors import check_count


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off autograd and autocast."""
    known = torch.amp.is_autocast_available(device.type)
    with torch.no_grad(), torch.autocast(device.type, enabled=False) if known else nullcontext():
        yield


def random_source(seed: int) -> torch.Generator:
    """Return a generator on the CPU, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(check_count("seed", seed, least=0) % 2**64)
