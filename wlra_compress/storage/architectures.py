"""The families of models whose architecture a manifest can hold."""

import threading
from contextlib import suppress
from itertools import count
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.storage import hugging_face, sequential
from wlra_compress.storage.manifest import Architecture

_FAMILIES = {"sequential": sequential, "transformers": hugging_face}
_MODULES_PER_TENSOR = 20
_SPARE_MODULES = 1000


def describe(model: nn.Module) -> Architecture | None:
    for name, family in _FAMILIES.items():
        with suppress(ValueError):
            if (description := family.describe(model)) is not None:
                return Architecture.model_validate({"family": name, "description": description})
    return None


def build(architecture: Architecture, tensors: int, device: str) -> nn.Module:
    """Build the uncompressed model on `device`, if `tensors` saved tensors could fill it."""
    limit, built, thread = (
        _SPARE_MODULES + _MODULES_PER_TENSOR * tensors,
        count(),
        threading.get_ident(),
    )

    def guard(*_: Any) -> None:
        if threading.get_ident() == thread and next(built) > limit:
            raise Error(
                f"The manifest describes over {limit:,} modules for {tensors} saved tensors, "
                "so it is damaged. Save the model again."
            )

    with (
        register_module_module_registration_hook(guard),
        wrap_errors(
            "The architecture in the manifest cannot be built",
            "Pass the uncompressed model as the second argument of load.",
        ),
        torch.device(device),
    ):
        return _FAMILIES[architecture.family].build(architecture.description)
