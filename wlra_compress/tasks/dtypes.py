"""Works on a model in one dtype, while its sizes and its files keep the dtype that it came in."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers import saved_bytes, stored_bytes
from wlra_compress.layers.matrices import quantized_matrices
from wlra_compress.lowrank.precision import dtype_for_passes
from wlra_compress.pipeline.compressor import Compressor, Result
from wlra_compress.text import parse_bytes


class Dtypes:
    """Casts `model`, in place, to the dtype that is `wanted` for work on `device`."""

    def __init__(self, model: nn.Module, wanted: str, device: str) -> None:
        tensors, sizes = _floats(model), Counter[torch.dtype]()
        for tensor in tensors.values():
            sizes[tensor.dtype] += tensor.numel()
        self.stored = max(sizes, key=sizes.__getitem__, default=torch.float32)
        self.working = dtype_for_passes(wanted, self.stored, torch.device(device))
        self._originals = {name: tensor.dtype for name, tensor in tensors.items()}
        self.bytes = saved_bytes(model)
        """The size of `model` in its original dtypes."""
        for tensor in {tensor for tensor in tensors.values() if tensor.dtype == self.stored}:
            tensor.data = tensor.data.to(self.working)

    @contextmanager
    def as_stored(self, model: nn.Module) -> Iterator[None]:
        """Cast `model` to the original dtypes within the block. Its values stay rounded after."""
        tensors = {} if self.stored == self.working else _floats(model)
        working = {tensor: tensor.dtype for tensor in tensors.values()}
        for name, tensor in tensors.items():
            if tensor.dtype == self.working:
                tensor.data = tensor.data.to(self._originals.get(name, self.stored))
        try:
            yield
        finally:
            for tensor, dtype in working.items():
                tensor.data = tensor.data.to(dtype)

    def round_as_saved(self, model: nn.Module) -> int:
        """Round `model` in place as saving will, and return the bytes that it will then take."""
        with self.as_stored(model):
            return saved_bytes(model)

    def check_reach(self, compressor: Compressor, **size: Any) -> None:
        if self.stored != self.working:
            size["max_bytes"] = self._budget(size)
        compressor.check_reach(**size)

    def _budget(self, size: dict[str, Any]) -> int | None:
        """Take any budget in bytes out of `size`. It holds in any dtype, as vectors are halved."""
        shrink, max_bytes = size.pop("shrink", None), size.pop("max_bytes", None)
        if shrink is None and max_bytes is None:
            return None
        return int(self.bytes / shrink) if shrink else parse_bytes("max_bytes", max_bytes)

    def compress(self, compressor: Compressor, **size: Any) -> Result:
        """Compress, with a budget and a report in the bytes that will be saved."""
        if self.stored == self.working:
            return compressor.compress(**size)
        most = budget = self._budget(size)
        ratio = self.stored.itemsize / self.working.itemsize
        while True:
            result = compressor.compress(**size, max_bytes=budget)
            after = self.round_as_saved(result.model)
            if most is None or budget is None or after <= most:
                break
            # In a narrower dtype, the layers that stay dense look smaller than they will be.
            budget -= int((after - most) / (2 * ratio)) + most // 200 + 1
        layers = []
        for layer in result.report.layers:
            old, new = ratio * layer.bytes_before, (1 if layer.bits else ratio) * layer.bytes_after
            layers.append(replace(layer, bytes_before=round(old), bytes_after=round(new)))
        with self.as_stored(result.model):
            memory = stored_bytes(result.model)
        report = replace(
            result.report, bytes_before=self.bytes, bytes_after=after, memory_bytes=memory
        )
        return Result(result.model, replace(report, layers=tuple(layers)))


def _floats(model: nn.Module) -> dict[str, Tensor]:
    scales = {buffer for matrix in quantized_matrices(model) for buffer in matrix.buffers()}
    tensors = ((n, t) for n, t in model.state_dict(keep_vars=True).items() if torch.is_tensor(t))
    return {name: t for name, t in tensors if t.is_floating_point() and t not in scales}
