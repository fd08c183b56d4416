"""The matrix in full, in the user's own kind of layer. It needs no manifest entry."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.layers.choice import DENSE, Choice
from wlra_compress.layers.copying import deep_copy
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.site import Site


def serves(choice: Choice) -> bool:
    return choice == DENSE


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return math.prod(shape)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    return numbers(shape, choice) * itemsize


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    return {}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    return None


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> nn.Module:
    layer = deep_copy(site.module, no_hooks(site.module))
    layer.load_state_dict(tensors, strict=False)
    return layer
