"""A model's architecture in a manifest. A family is a module with `describe` and `build`."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.storage.manifest import Architecture

_MODULES_PER_TENSOR = 20
_SPARE_MODULES = 1000


def describe(model: nn.Module, families: Mapping[str, Any]) -> Architecture | None:
    for name, family in families.items():
        with suppress(ValueError):
            if (description := family.describe(model)) is not None:
                return Architecture.model_validate({"family": name, "description": description})
    return None


def build(
    families: Mapping[str, Any], architecture: Architecture, tensors: int, device: str
) -> nn.Module:
    """Build the uncompressed model on `device`, if `tensors` saved tensors could fill it."""
    limit = _SPARE_MODULES + _MODULES_PER_TENSOR * tensors
    built, thread = count(), threading.get_ident()

    def guard(*_: Any) -> None:
        if threading.get_ident() == thread and next(built) > limit:
            raise Error(
                f"The manifest describes over {limit:,} modules for {tensors} saved tensors, "
                "so it is damaged. Save the model again."
            )

    fix = "Pass the uncompressed model as the second argument of load."
    failing = wrap_errors("The architecture in the manifest cannot be built", fix)
    with register_module_module_registration_hook(guard), failing, torch.device(device):
        return families[architecture.family].build(architecture.description)
