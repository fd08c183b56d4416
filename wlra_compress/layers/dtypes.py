"""Works on a model in one dtype, while its sizes and its files keep the dtype that it came in."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from wlra_compress.layers.compressed import saved_bytes
from wlra_compress.layers.matrices import quantized_matrices
from wlra_compress.lowrank.precision import dtype_for_passes


@dataclass(frozen=True)
class Dtypes:
    """The dtype that a model is `saved` in, and its `working` one. By default none is cast."""

    saved: torch.dtype = torch.float32
    working: torch.dtype = torch.float32
    others: Mapping[str, Tensor] = field(default_factory=dict)
    """The floats that came in another dtype than most, and are never cast."""

    @classmethod
    def of(cls, model: nn.Module, wanted: str, device: torch.device | str) -> "Dtypes":
        """Read the option `wanted` for work on `device`. `model` is still as it was saved."""
        tensors, sizes = _floats(model), Counter[torch.dtype]()
        for tensor in tensors.values():
            sizes[tensor.dtype] += tensor.numel()
        saved = max(sizes, key=sizes.__getitem__, default=torch.float32)
        others = {name: tensor for name, tensor in tensors.items() if tensor.dtype != saved}
        return cls(saved, dtype_for_passes(wanted, saved, torch.device(device)), others)

    def saved_dtype(self, tensor: Tensor) -> torch.dtype:
        """Return the dtype that one of the model's tensors has in its files."""
        is_cast = tensor.dtype == self.working and tensor not in set(self.others.values())
        return self.saved if is_cast else tensor.dtype

    def nbytes(self, tensors: Iterable[Tensor]) -> int:
        """Count the bytes that some of the model's dense `tensors` have in its files."""
        return sum(tensor.numel() * self.saved_dtype(tensor).itemsize for tensor in tensors)

    def saved_bytes(self, model: nn.Module) -> int:
        """Round `model` in place as saving will, and return the bytes that it will then take."""
        with self.as_saved(model):
            return saved_bytes(model)

    @contextmanager
    def as_saved(self, model: nn.Module) -> Iterator[None]:
        """Cast `model`, or a copy of it, back within this context. Its values stay rounded."""
        tensors = {} if self.saved == self.working else _floats(model)
        cast = {t for n, t in tensors.items() if t.dtype == self.working and n not in self.others}
        try:
            _cast(cast, self.saved)
            yield
        finally:
            _cast(cast, self.working)


def cast_for_work(model: nn.Module, wanted: str, device: str) -> Dtypes:
    """Cast `model`, in place, to the dtype that is `wanted` for work on `device`."""
    dtypes = Dtypes.of(model, wanted, device)
    _cast({t for t in _floats(model).values() if t.dtype == dtypes.saved}, dtypes.working)
    return dtypes


def _cast(tensors: set[Tensor], dtype: torch.dtype) -> None:
    for tensor in tensors:
        tensor.data = tensor.data.to(dtype)


def _floats(model: nn.Module) -> dict[str, Tensor]:
    scales = {buffer for matrix in quantized_matrices(model) for buffer in matrix.buffers()}
    tensors = ((n, t) for n, t in model.state_dict(keep_vars=True).items() if torch.is_tensor(t))
    return {name: t for name, t in tensors if t.is_floating_point() and t not in scales}
