"""Architectures that the user names as `module:factory`."""

import pkgutil
import sys
from pathlib import Path

import torch
from torch import nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.running.modes import seeded


def build_from_factory(reference: str) -> nn.Module:
    """Call `package.module:name` or `path/to/file.py:name` with no arguments."""
    module, _, name = reference.rpartition(":")
    if not module or not name:
        raise Error(f"--model {reference!r} is not valid. Write module:factory, as in nets:MyNet.")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    # An installed command, unlike `python`, does not look for modules where it is run.
    sys.path.insert(0, str(folder))
    try:
        with (
            wrap_errors(
                f"Could not build --model {reference}",
                "Name a class or function that needs no arguments.",
            ),
            seeded(0, torch.device("cpu")),
        ):
            model = pkgutil.resolve_name(f"{module}:{name}")()
    finally:
        sys.path.remove(str(folder))
    if not isinstance(model, nn.Module):
        raise Error(
            f"--model {reference} returned {type(model).__name__}. Make it return an nn.Module."
        )
    return model
