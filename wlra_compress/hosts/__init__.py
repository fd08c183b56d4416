"""One file or folder for each outside library. The ones in `_GLUE` load with their library."""

import logging
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any

_GLUE = {
    "transformers.modeling_utils": [
        "transformers.layers",
        "transformers.models",
        "transformers.loading",
        "transformers.saving",
    ],
    "diffusers.models.modeling_utils": ["diffusers"],
    "huggingface_hub.hub_mixin": ["hub_mixin"],
    "sentence_transformers": ["sentence_transformers"],
    "peft": ["peft"],
    "datasets.dataset_dict": ["datasets"],
    "accelerate.hooks": ["accelerate"],
    "torch.distributed.fsdp": ["fsdp"],
}
"""For each of a library's modules, the files here that are imported right after it."""


def follow_imports() -> None:
    """Load the glue of the libraries that are imported, now or later."""
    for name in [name for name in _GLUE if name in sys.modules]:
        _load_glue(name)
    sys.meta_path.insert(0, _Finder())


def _load_glue(name: str) -> None:
    for file in _GLUE[name]:
        try:
            import_module(f"{__name__}.{file}")
        except Exception as error:
            # This runs inside the user's import of that library, which even a warning can break.
            logging.getLogger(__name__).warning(
                "wlra_compress does not fully work with this release of %s (%s). "
                "Models that are not compressed are not affected.",
                name.partition(".")[0],
                error,
            )


class _Finder:
    def __init__(self) -> None:
        self._asking: set[str] = set()

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if name not in _GLUE or name in self._asking or name in sys.modules:
            return None
        self._asking.add(name)
        try:
            spec = find_spec(name)
        finally:
            self._asking.remove(name)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _load_glue(module.__name__)
