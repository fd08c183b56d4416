"""Make trained PyTorch models smaller by weighted low-rank approximation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wlra_compress.errors import Error, OutputChangeWarning, SlowKernelWarning
from wlra_compress.hosts import follow_imports
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.calibration import Statistics
    from wlra_compress.checkpoint import load, reshape_for, save
    from wlra_compress.compressor import Compressor
    from wlra_compress.evaluation import evaluate
    from wlra_compress.exporting import export_onnx
    from wlra_compress.inference import for_inference
    from wlra_compress.layers import ReweightedLinear, fold, to_torch
    from wlra_compress.lowrank import approximate, complete, weighted_loss
    from wlra_compress.pipeline import calibrate, compress
    from wlra_compress.recording import record
    from wlra_compress.tuning import finetune

__all__ = [
    "Compressor",
    "Error",
    "OutputChangeWarning",
    "ReweightedLinear",
    "SlowKernelWarning",
    "Statistics",
    "__version__",
    "approximate",
    "calibrate",
    "complete",
    "compress",
    "evaluate",
    "export_onnx",
    "finetune",
    "fold",
    "for_inference",
    "load",
    "record",
    "reshape_for",
    "save",
    "to_torch",
    "weighted_loss",
]

# Names load on first use, so that `wlra --help` does not wait for torch.
_HOMES = {
    "calibration": ["Statistics"],
    "checkpoint": ["load", "reshape_for", "save"],
    "compressor": ["Compressor"],
    "evaluation": ["evaluate"],
    "exporting": ["export_onnx"],
    "inference": ["for_inference"],
    "layers": ["ReweightedLinear", "fold", "to_torch"],
    "lowrank": ["approximate", "complete", "weighted_loss"],
    "pipeline": ["calibrate", "compress"],
    "recording": ["record"],
    "tuning": ["finetune"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home in (home for home, names in _HOMES.items() if name in names):
            return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


follow_imports()
