"""The weights of one block, or of all that is outside of the blocks, in memory only while used."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.surgery.unfusing import Unfusing, unfused

REST = ""
"""The name of the part that is outside of the blocks."""


class StoredWeights(Protocol):
    """A `model` with parameters on the meta device, and the files that hold their values."""

    model: nn.Module
    dtype: torch.dtype

    def read(self, keys: Collection[str]) -> dict[str, Tensor]:
        """Return those of the state dict's `keys` that the files hold."""


@dataclass
class Part:
    """One block of a model, or the rest: all that is outside of the blocks.

    Until the part is `loaded`, each matrix is a placeholder: one zero, spread over its shape. It
    has the dtype of the files, so budgets count what will be saved. Vectors always stay in memory.
    """

    name: str
    module: nn.Module
    """The block, or for the rest the whole model."""
    stored: StoredWeights
    tensors: dict[str, Tensor] = field(default_factory=dict)
    unfusings: list[Unfusing] = field(default_factory=list)

    @property
    def weights(self) -> int:
        """How many numbers its matrices hold."""
        return sum(tensor.numel() for tensor in set(self.tensors.values()) if _is_matrix(tensor))

    @property
    def matrices(self) -> list[str]:
        """The keys of its matrices in the model's state dict."""
        return [key for key, tensor in self.tensors.items() if _is_matrix(tensor)]

    @contextmanager
    def loaded(
        self, dtype: torch.dtype | None = None, unfusings: list[Unfusing] | None = None
    ) -> Iterator[None]:
        """Hold the matrices in memory within this context.

        They work in `dtype`, or by default in that of the files. The given `unfusings` are applied,
        or by default the part's own. The context can also wrap a function, as a decorator.
        """
        idle = {tensor: tensor.data for tensor in self.tensors.values()}
        wanted = {t: dtype if dtype and t.dtype == self.stored.dtype else t.dtype for t in idle}
        try:
            self._fill(self.matrices, wanted)
            for tensor in idle:
                tensor.data = tensor.data.to(wanted[tensor])
            self._split_anew()
            with unfused(self.unfusings if unfusings is None else unfusings):
                yield
        finally:
            for tensor, data in idle.items():
                tensor.data = data
            self._split_anew()

    def _fill(self, keys: list[str], dtypes: dict[Tensor, torch.dtype]) -> None:
        found, filled = self.stored.read(keys), dict[Tensor, str]()
        while found:
            key, value = found.popitem()
            tensor = self.tensors[key]
            value = value.to(tensor.device, dtypes[tensor]).contiguous()
            if filled.setdefault(tensor, key) != key and not torch.equal(tensor, value):
                raise Error(
                    f"{key!r} and {filled[tensor]!r} differ in the files, and the configuration "
                    'ties them. Set "tie_word_embeddings" to false in config.json.'
                )
            tensor.data = value

    def _split_anew(self) -> None:
        for whole, pieces in (pair for each in self.unfusings for pair in each.pieces.items()):
            for piece, chunk in zip(pieces, whole.detach().chunk(len(pieces)), strict=True):
                piece.data = chunk


def parts_of(
    stored: StoredWeights, blocks: dict[str, nn.Module], device: torch.device
) -> dict[str, Part]:
    """Move the `stored` model from the meta device to `device`. Return its rest and `blocks`."""
    model, placeholders = stored.model, dict[Tensor, nn.Parameter]()
    for module in model.modules():
        for key, old in module._parameters.items():
            if old is not None:
                zero = torch.zeros((), dtype=old.dtype, device=device).expand(old.shape)
                module._parameters[key] = placeholders.setdefault(old, nn.Parameter(zero))
        module._buffers.update({k: b.to(device) for k, b in module.named_buffers(recurse=False)})
    parts = {name: Part(name, module, stored) for name, module in ({REST: model} | blocks).items()}
    owners: dict[Tensor, str] = {}
    for key, tensor in model.state_dict(keep_vars=True).items():
        owner = part_name(key, blocks)
        if owners.setdefault(tensor, owner) != owner:
            raise Error(
                f"The model cannot be cut into blocks, since {key!r} is shared with "
                f"{owners[tensor] or 'a layer outside of them'}. Compress it in memory.",
                cause="cannot be cut",
            )
        parts[owner].tensors[key] = tensor
    for part in parts.values():
        small = {key: tensor for key, tensor in part.tensors.items() if not _is_matrix(tensor)}
        part._fill(list(small), {tensor: tensor.dtype for tensor in small.values()})
    return parts


def part_name(path: str, blocks: dict[str, nn.Module]) -> str:
    """Name the one of `blocks` that holds the module or the tensor at `path`, or else `REST`."""
    depth = next(iter(blocks)).count(".") + 1
    return start if (start := ".".join(path.split(".")[:depth])) in blocks else REST


def _is_matrix(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and tensor.ndim > 1
