"""One file or folder for each outside library. Those in `_GLUE` load when their library does."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any

from wlra_compress.errors import warn

_GLUE = {
    "transformers.modeling_utils": "transformers.glue",
    "diffusers.models.modeling_utils": "diffusers",
    "huggingface_hub.hub_mixin": "hub_mixin",
    "sentence_transformers": "sentence_transformers",
    "peft": "peft",
    "datasets.dataset_dict": "datasets",
    "accelerate.hooks": "accelerate",
    "torch.distributed.fsdp": "fsdp",
}
"""The modules whose import is followed by that of a file here."""


def follow_imports() -> None:
    """Load the glue of the libraries that are imported, now or later."""
    for name in [name for name in _GLUE if name in sys.modules]:
        _load_glue(name)
    sys.meta_path.insert(0, _Finder())


def _load_glue(name: str) -> None:
    try:
        import_module(f"{__name__}.{_GLUE[name]}")
    except (ImportError, AttributeError) as error:
        library = name.partition(".")[0]
        # An exception would break the user's own import of that library.
        warn(
            f"wlra_compress does not work with this release of {library} ({error}). "
            "Upgrade both, and until then save compressed models with wlra.save alone."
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
