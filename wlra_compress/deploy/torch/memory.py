"""The memory that a copy for inference holds."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from wlra_compress.deploy.torch.frozen import FrozenLayer
from wlra_compress.deploy.torch.kernels import Kernel
from wlra_compress.kernels.sharing import address
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.codes import Codes
from wlra_compress.layers.compressed import StandIn


def held_bytes(copy: nn.Module, original: nn.Module) -> tuple[int, int]:
    """Return the bytes that `copy` holds, and how many of them are also the `original`'s."""
    sources = (module._source for module in copy.modules() if isinstance(module, StandIn))
    whole = nn.ModuleList([copy, *sources])
    counted = _memory(_tensors(whole))
    described = _memory(t for m in copy.modules() if isinstance(m, FrozenLayer) for t in _used(m))
    further = sum(size for place, size in described.items() if place not in counted)
    further += sum(module.opaque_bytes for module in copy.modules() if isinstance(module, Kernel))
    shared = counted.keys() & _memory(_tensors(original)).keys()
    return stored_bytes(whole) + further, sum(counted[place] for place in shared)


def _tensors(model: nn.Module) -> Iterator[Tensor]:
    yield from model.parameters()
    yield from model.buffers()


def _used(layer: FrozenLayer) -> Iterator[Tensor]:
    yield from layer.norm or ()
    for step in layer.steps:
        yield from step.weights.tensors


def _memory(tensors: Iterator[Tensor]) -> dict[int, int]:
    """Map the addresses of plain tensors on the CPU to their sizes."""
    kinds = Tensor, nn.Parameter, Codes
    plain = (t for t in tensors if type(t) in kinds and t.layout == torch.strided)
    return {address(tensor): tensor.nbytes for tensor in plain if tensor.is_cpu}
