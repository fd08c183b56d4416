"""Runs a model that stays on disk from a copy of its blocks in 8 bits, so that it can generate."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from wlra_compress.calibration.memory import free_bytes
from wlra_compress.errors import Error
from wlra_compress.lowrank.precision import has_fast_bfloat16
from wlra_compress.pipeline.streaming.parts import REST, Part
from wlra_compress.text import describe_bytes

_ROOM = 1.25
"""The cache of keys and values, and one decoded block, add about this much to the weights."""


@contextmanager
def in_8_bits(
    parts: Mapping[str, Part], dtype: torch.dtype, device: torch.device
) -> Iterator[None]:
    """Let the whole model run. Each block decodes its matrices whenever it is called."""
    rest, blocks = parts[REST], [part for name, part in parts.items() if name != REST]
    if rest.stored.dtype.itemsize == 2 and has_fast_bfloat16(device):
        dtype = torch.bfloat16
    needed = int(_ROOM * (rest.weights * dtype.itemsize + sum(part.weights for part in blocks)))
    if needed > (free := free_bytes(device)):
        raise Error(
            f"To sample its own text, the model needs about {describe_bytes(needed)} on {device} "
            f"for a copy in 8 bits, and {describe_bytes(free)} are free. Pass `data` instead: "
            "about 20,000 tokens of text or chats like those that it will see.",
            cause="out of memory",
        )
    with rest.loaded(dtype), ExitStack() as undo:
        for part in blocks:
            copy = replace(part, stored=_EightBits(part, dtype, device))
            vars(part.module)["forward"] = copy.loaded(dtype, [])(part.module.forward)
            undo.callback(vars(part.module).pop, "forward")
        yield


class _EightBits:
    """The matrices of one `part` on `device`, as integers with a scale in `dtype` for each row."""

    def __init__(self, part: Part, dtype: torch.dtype, device: torch.device) -> None:
        self.model, self.dtype = part.stored.model, part.stored.dtype
        self._matrices = dict(_rounded(part.stored.read(part.matrices).items(), dtype, device))

    def read(self, keys: Collection[str]) -> dict[str, Tensor]:
        """Decode those of the `keys` that the part has."""
        found = ((key, *self._matrices[key]) for key in keys if key in self._matrices)
        return {key: codes.to(scales.dtype).mul_(scales) for key, codes, scales in found}


def _rounded(
    matrices: Iterable[tuple[str, Tensor]], dtype: torch.dtype, device: torch.device
) -> Iterator[tuple[str, tuple[Tensor, Tensor]]]:
    for key, stored in matrices:
        matrix = stored.to(device, torch.float32)
        scales = (matrix.abs().amax(-1, keepdim=True) / 127).to(dtype)
        codes = (matrix / scales).nan_to_num_(0).round_().clamp_(-127, 127)
        yield key, (codes.to(torch.int8).contiguous(), scales)
