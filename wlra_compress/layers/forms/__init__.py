"""The ways to store a matrix. A new one is a file here and a line in `FORMS`."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch import Tensor, nn

from wlra_compress.layers.choice import Choice
from wlra_compress.layers.forms import (
    banded,
    corrected,
    dense,
    low_rank,
    reweighted,
    rounded,
    rounded_factors,
    rounded_separable,
    separable,
)
from wlra_compress.layers.site import Site


class Form(Protocol):
    """The functions of a form's file. The layer that it builds knows the rest."""

    def serves(self, choice: Choice) -> bool:
        """Tell whether this is the form for `choice`."""

    def numbers(self, shape: tuple[int, int], choice: Choice) -> int:
        """Count what a matrix of `shape` would store, without scales and indices."""

    def nbytes(self, shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
        """Count all of its bytes, in a model whose numbers take `itemsize` each."""

    def entry(self, shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
        """Return the fields of its manifest entry that `build` reads."""

    def recognize(self, site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
        """Return those fields for a layer's state dict, if it is one of this form."""

    def build(
        self, site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]
    ) -> nn.Module:
        """Make the layer from its state dict and its manifest entry."""


FORMS: dict[str, Form] = {
    "dense": dense,
    "low_rank": low_rank,
    "reweighted": reweighted,
    "rounded": rounded,
    "rounded_factors": rounded_factors,
    "banded": banded,
    "separable": separable,
    "rounded_separable": rounded_separable,
    "corrected": corrected,
}


def name_for(choice: Choice) -> str:
    return next(name for name, form in FORMS.items() if form.serves(choice))


def form_for(choice: Choice) -> Form:
    return FORMS[name_for(choice)]


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> tuple[str, dict[str, Any]] | None:
    """Return the form of a layer's state dict and its manifest fields, unless it is dense."""
    entries = ((name, form.recognize(site, tensors)) for name, form in FORMS.items())
    return next(((name, entry) for name, entry in entries if entry is not None), None)
