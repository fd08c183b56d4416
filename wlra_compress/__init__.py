"""Make trained PyTorch models smaller by weighted low-rank approximation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wlra_compress.errors import Error
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.calibration import Statistics, calibrate, record
    from wlra_compress.checkpoint import load, save
    from wlra_compress.compressor import Compressor
    from wlra_compress.evaluation import evaluate
    from wlra_compress.layers import ReweightedLinear, fold, to_torch
    from wlra_compress.lowrank import approximate, weighted_loss
    from wlra_compress.pipeline import compress
    from wlra_compress.tuning import finetune

__all__ = [
    "Compressor",
    "Error",
    "ReweightedLinear",
    "Statistics",
    "__version__",
    "approximate",
    "calibrate",
    "compress",
    "evaluate",
    "finetune",
    "fold",
    "load",
    "record",
    "save",
    "to_torch",
    "weighted_loss",
]

# Names load on first use, so that `wlra --help` does not wait for torch.
_HOMES = {
    "Compressor": "compressor",
    "ReweightedLinear": "layers",
    "Statistics": "calibration",
    "approximate": "lowrank",
    "calibrate": "calibration",
    "compress": "pipeline",
    "evaluate": "evaluation",
    "finetune": "tuning",
    "fold": "layers",
    "load": "checkpoint",
    "record": "calibration",
    "save": "checkpoint",
    "to_torch": "layers",
    "weighted_loss": "lowrank",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
