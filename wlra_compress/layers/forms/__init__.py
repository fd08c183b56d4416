"""The structures that stand for a matrix. A new one is a file here and a line in `FORMS`."""

from collections.abc import Mapping
from typing import Any

from wlra_compress.layers.forms.banded import Banded
from wlra_compress.layers.forms.corrected import Corrected
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.forms.reweighted import Reweighted
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.forms.whole import DENSE, Whole
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape

__all__ = ["DENSE", "Banded", "Factors", "Form", "Reweighted", "Separable", "Whole"]

FORMS: list[type[Form]] = [Whole, Banded, Corrected, Reweighted, Separable, Factors]
"""In the order in which they are recognized: one that adds to another comes before it."""


def from_entry(entry: Mapping[str, Any]) -> Form:
    """Undo `Form.entry`."""
    return {kind: form for form in FORMS for kind in form.kinds}[entry["form"]].from_entry(entry)


def recognize(shape: Shape, operation: Operation, tensors: State) -> Form | None:
    """Return the form of a layer's state dict, unless it is dense."""
    return next(filter(None, (form.recognize(shape, operation, tensors) for form in FORMS)), None)
