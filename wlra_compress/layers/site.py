"""A site: one weight matrix of the user's model, and the layers that compute with it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import CompressedLayer, bytes_of, saved_bytes, stored_numbers
from wlra_compress.layers.computed import is_computed, sources_of, value_of
from wlra_compress.layers.lazy_weight import has_added_bias
from wlra_compress.layers.sites import KINDS
from wlra_compress.layers.sites.custom_linear import linear_operation
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.scalars import all_finite

_FEW_OUTPUTS, _UNLIKE_LENGTHS = 32, 8


@dataclass(frozen=True)
class Site:
    """The weight of `module`, dense or compressed, seen as (outputs, inputs)."""

    name: str
    module: Any
    operation: Operation
    tied: tuple["Site", ...] = ()
    """The same matrix, as each other layer that shares it sees it."""
    shared_biases: tuple[str, ...] = ()
    """The users whose bias another module holds too, so that it outlives a swap."""
    enclosed: bool = False
    """Whether it stands for a weight of an unfused module, which has no place for a new bias."""

    @property
    def users(self) -> tuple["Site", ...]:
        return (self, *self.tied)

    @property
    def compressed(self) -> bool:
        return isinstance(self.module, CompressedLayer)

    @property
    def computed(self) -> bool:
        """Whether the layer computes its weight or its bias from other tensors."""
        return is_computed(self.module)

    @property
    def takes_new_weights(self) -> bool:
        """Whether the layer can stay dense and yet be given another matrix."""
        return not (self.enclosed or self.computed)

    @property
    def _weight(self) -> Tensor:
        return value_of(self.module, "weight")

    @cached_property
    def shape(self) -> tuple[int, int]:
        meta = torch.empty(self._weight.shape, device="meta")
        outputs, inputs = self.operation.to_matrix(meta).shape
        return outputs, inputs

    @property
    def parameter(self) -> Tensor:
        """The tensor whose dtype, device and `requires_grad` a replacement takes."""
        return self.module.reference if self.compressed else self._source("weight")

    @property
    def bias(self) -> Tensor | None:
        return value_of(self.module, "bias")

    @property
    def centres(self) -> bool:
        """Whether a bias, old or new, can take the mean error."""
        return self.operation.maps_rows and not (self.enclosed and self.bias is None)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of statistics and solves: at least float32."""
        return working_dtype(self.parameter.dtype)

    @property
    def numbers(self) -> int:
        """How many numbers the matrix is stored in."""
        if not (self.compressed or self.computed):
            return math.prod(self.shape)
        return stored_numbers(self.module) - (0 if self.bias is None else self.bias.numel())

    @property
    def nbytes(self) -> int:
        """The layer's bytes in a file, less the bytes of its bias in memory."""
        if not (self.compressed or self.computed):
            return bytes_of(self.parameter)
        return self._saved_bytes - (0 if self.bias is None else self.bias.nbytes)

    @cached_property
    def _saved_bytes(self) -> int:
        return saved_bytes(self.module)

    def multiply_adds(self, stretch: float = 1) -> float:
        if self.operation.looks_up:
            return 0
        return self.module.multiply_adds(stretch) if self.compressed else math.prod(self.shape)

    def matrix(self) -> Tensor:
        if self.compressed:
            return self.module.to_dense().detach().to(self.dtype)
        return self.operation.to_matrix(self._weight).detach().to(self.dtype)

    @cached_property
    def _zeros(self) -> tuple[Tensor, int]:
        rows = ~self.matrix().any(1)
        return rows, int(rows.sum())

    @property
    def zero_rows(self) -> Tensor | None:
        """A mask of the rows that are all zero, such as padding's, if only some are."""
        rows, count = self._zeros
        return rows if 0 < count < len(rows) else None

    @cached_property
    def needs_row_scales(self) -> bool:
        """Whether short rows must not share a scale: some are zero, or are in other units."""
        if self.zero_rows is not None:
            return True
        if self.shape[0] > _FEW_OUTPUTS or self.operation.looks_up:
            return False
        lengths = self.matrix().norm(dim=1)
        return bool(lengths.max() > _UNLIKE_LENGTHS * lengths.min())

    @property
    def is_zero(self) -> bool:
        """Whether the whole matrix is zero, as that of a new adapter or gate is."""
        rows, count = self._zeros
        return count == len(rows)

    def check_values(self) -> None:
        """Refuse weights that are missing or not finite."""
        if self.parameter.is_meta or not all_finite(self.module.parameters()):
            raise Error(f"Layer {self.name!r} has NaN, infinite or no weights. Load trained ones.")

    def adopt(self, layer: nn.Module) -> nn.Module:
        """Give a replacement this site's dtype, device, mode and frozen parameters."""
        layer.to(self.parameter.device, self.parameter.dtype).train(self.module.training)
        if self.bias is None or has_added_bias(self.module):
            vars(layer)["added_bias"] = True
        for name, parameter in layer.named_parameters():
            has_own = name.endswith("bias") and self.bias is not None
            old = self._source("bias") if has_own else self.parameter
            parameter.requires_grad_(old.requires_grad)
        return layer

    def _source(self, name: str) -> Tensor:
        """Return the tensor `name`, or one that it is computed from: one that trains, if any."""
        if not is_computed(self.module, name):
            return getattr(self.module, name)
        sources = (t for t in sources_of(self.module, name).values() if isinstance(t, nn.Parameter))
        found = max(sources, key=lambda tensor: tensor.requires_grad, default=None)
        return value_of(self.module, name) if found is None else found


def site_of(module: nn.Module, name: str = "") -> Site | None:
    """Return the site of a layer of one matrix, or None for any other module."""
    if isinstance(module, CompressedLayer):
        return Site(name, module, module.operation)
    known = (kind.of(module) for kind in KINDS if isinstance(module, kind.types()))
    operation = next(known, None) or linear_operation(module)
    return None if operation is None else Site(name, module, operation)


def tie_together(users: Iterable[Site]) -> list[Site]:
    """Make one site of the layers that share a weight."""
    groups: dict[object, list[Site]] = {}
    for user in users:
        weight = user.parameter if user.compressed else user.module._parameters.get("weight")
        groups.setdefault(user.name if weight is None else id(weight), []).append(user)
    return [replace(first, tied=tuple(others)) for first, *others in groups.values()]
