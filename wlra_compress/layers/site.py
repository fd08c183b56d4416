"""A site: one weight matrix of the user's model, and the layers that compute with it."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import CompressedLayer, stored_bytes, stored_numbers
from wlra_compress.layers.sites import KINDS
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.scalars import all_finite


@dataclass(frozen=True)
class Site:
    """The weight `attribute` of `module`, dense or compressed, seen as (outputs, inputs)."""

    name: str
    module: Any
    operation: Operation
    attribute: str = "weight"
    tied: tuple["Site", ...] = ()
    """The same matrix, as each other layer that shares it sees it."""
    shared_biases: tuple[str, ...] = ()
    """The users whose bias another module holds too, so that it outlives a swap."""

    @property
    def users(self) -> tuple["Site", ...]:
        return (self, *self.tied)

    @property
    def compressed(self) -> bool:
        return isinstance(self.module, CompressedLayer)

    @property
    def _weight(self) -> Tensor:
        # In train mode, reading a spectral norm's weight moves its power iteration on.
        computed = parametrize.is_parametrized(self.module)
        return getattr(copy.deepcopy(self.module) if computed else self.module, self.attribute)

    @cached_property
    def shape(self) -> tuple[int, int]:
        hollow = torch.empty(self._weight.shape, device="meta")
        outputs, inputs = self.operation.to_matrix(hollow).shape
        return outputs, inputs

    @property
    def parameter(self) -> Tensor:
        """The tensor whose dtype, device and `requires_grad` a replacement takes."""
        return self.module.reference if self.compressed else self._weight

    @property
    def bias(self) -> Tensor | None:
        return getattr(self.module, self.attribute.replace("weight", "bias"), None)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of statistics and solves: at least float32."""
        return working_dtype(self.parameter.dtype)

    @property
    def numbers(self) -> int:
        """The numbers that the matrix is stored in."""
        if not self.compressed:
            return math.prod(self.shape)
        return stored_numbers(self.module) - (0 if self.bias is None else self.shape[0])

    @property
    def nbytes(self) -> int:
        """The bytes that the matrix is stored in."""
        if not self.compressed:
            return self.numbers * self.parameter.element_size()
        return stored_bytes(self.module) - (0 if self.bias is None else self.bias.nbytes)

    def multiply_adds(self, stretch: float = 1) -> float:
        if self.operation.looks_up:
            return 0
        return self.module.multiply_adds(stretch) if self.compressed else math.prod(self.shape)

    def matrix(self) -> Tensor:
        return self.operation.to_matrix(self._weight.detach()).to(self.dtype)

    def check_values(self) -> None:
        """Refuse weights that are missing or not finite."""
        if self.parameter.is_meta or not all_finite(self.module.parameters()):
            raise Error(
                f"Layer {self.name!r} has NaN, infinite or no weights. Load a trained model."
            )

    def adopt(self, layer: nn.Module) -> nn.Module:
        """Give a replacement this site's dtype, device, mode and frozen parameters."""
        layer.to(self.parameter.device, self.parameter.dtype).train(self.module.training)
        for name, parameter in layer.named_parameters():
            old = self.bias if name.endswith("bias") and self.bias is not None else self.parameter
            parameter.requires_grad_(old.requires_grad)
        return layer


def sites_of(module: nn.Module, name: str = "") -> list[Site]:
    """Return a site for each weight matrix of `module`, or none if its kind is unknown."""
    if isinstance(module, CompressedLayer):
        return [Site(name, module, module.operation)]
    found = next((kind.find(module) for kind in KINDS if isinstance(module, kind.types())), {})
    return [
        Site(name if attribute == "weight" else f"{name}.{attribute}", module, operation, attribute)
        for attribute, operation in found.items()
    ]


def tie_together(users: Iterable[Site]) -> list[Site]:
    """Make one site of the layers that share a weight."""
    groups: dict[object, list[Site]] = {}
    for user in users:
        weight = user.parameter if user.compressed else user.module._parameters.get(user.attribute)
        groups.setdefault(user.name if weight is None else id(weight), []).append(user)
    return [replace(first, tied=tuple(others)) for first, *others in groups.values()]


def assemble(layers: Iterable[tuple[Site, nn.Module]]) -> Mapping[nn.Module, nn.Module]:
    """Turn a new layer for each site into a replacement for each module."""
    parts: dict[nn.Module, tuple[Operation, dict[str, nn.Module]]] = {}
    for site, layer in layers:
        parts.setdefault(site.module, (site.operation, {}))[1][site.attribute] = layer
    return {module: operation.assemble(module, new) for module, (operation, new) in parts.items()}
