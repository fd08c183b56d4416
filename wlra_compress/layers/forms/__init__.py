"""The ways to store a matrix. A new one is a file here and a line in `FORMS`."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch import Tensor, nn

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.forms import dense, low_rank, reweighted
from wlra_compress.layers.site import Site


class Form(Protocol):
    """The functions of a form's file. The layer that it builds knows the rest."""

    def serves(self, choice: Choice) -> bool:
        """Tell whether this is the form for `choice`."""

    def numbers(self, shape: tuple[int, int], choice: Choice) -> int:
        """Count what a matrix of `shape` would store."""

    def build(
        self, site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]
    ) -> nn.Module:
        """Make the layer from its state dict, and from its manifest entry or its choice."""


FORMS: dict[str, Form] = {
    "dense": dense,
    "low_rank": low_rank,
    "reweighted": reweighted,
}


def form_for(choice: Choice) -> Form:
    return next(form for form in FORMS.values() if form.serves(choice))
