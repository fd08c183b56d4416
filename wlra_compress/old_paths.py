"""Keeps the import paths of earlier releases, for their programs and their pickled models."""

from collections.abc import Callable, Collection
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _into(new: str, old: str, names: str) -> dict[str, str]:
    return {old + name: f"{new}.{name}" for name in names.split()}


_MODULES = {
    **_into("pipeline", "", "compressor report"),
    **_into("runtime", "", "exporting inference latency"),
    **_into("runtime", "hosts.", "onnx onnx_layers"),
    **_into("training", "", "evaluation recording tuning"),
    **_into("surgery", "layers.", "convert copying inventory optimizer references selection swap"),
    **_into("cli", "recipe.", "config dtypes jobs settings tasks"),
    **_into("cli.readers", "recipe.", "matrix_files models sheets"),
    **_into("cli.readers", "recipe.models.", "factories state_dicts zoos"),
    **dict.fromkeys(("tables", "byte_sizes"), "text"),
    "deployment": "runtime",
    "deployment.kernels": "runtime.torch_kernels",
    "deployment.summary": "runtime.products",
    "recipe.batches": "recipe.examples",
    **dict.fromkeys(("hosts.hub", "hosts.transformers.folders"), "hosts.pretrained"),
    "planning": "solving",
    "planning.size": "options.size",
    "rounding": "quantization",
    "layers.packed": "layers.product",
    "layers.packed_matrix": "layers.matrices",
    "layers.forms.low_rank": "layers.forms.factors",
    "layers.forms.rounded": "layers.forms.whole",
    "layers.forms.rounded_factors": "layers.forms.factors",
    "layers.forms.rounded_separable": "layers.forms.separable",
    "recipe.tasks.texts": "cli.readers.texts",
}
"""The new name of each module, or package with its modules."""
_NAMES = {
    "PackedLayer": "ProductLayer",
    "PackedMatrix": "GridMatrix",
    "RoundedLayer": "WholeLayer",
    "RoundedFactors": "FactorsLayer",
    "RoundedSeparable": "SeparableLayer",
}


def attributes(*modules: str, names: Collection[str] | None = None) -> Callable[[str], Any]:
    """Make the `__getattr__` of a module whose `names`, or all names, are now in `modules`."""

    def find(name: str) -> Any:
        moved = name in names if names else not name.startswith("__")
        for module in modules if moved else ():
            if hasattr(home := import_module(f"{__package__}.{module}"), _NAMES.get(name, name)):
                return getattr(home, _NAMES.get(name, name))
        raise AttributeError(f"The module has no attribute {name!r}")

    return find


class Finder:
    """Stands last among the finders, so it is asked only for modules that have no file."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        parent, _dot, leaf = old.rpartition(".")
        new = _MODULES.get(old) or (parent in _MODULES and f"{_MODULES[parent]}.{leaf}")
        if package != __package__ or not new:
            return None
        loader: Any = self
        import_module(f"{package}.{new}")
        return ModuleSpec(name, loader, loader_state=new, is_package=True)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        vars(module)["__getattr__"] = attributes(module.__spec__.loader_state)
