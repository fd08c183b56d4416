"""Make trained PyTorch models smaller by weighted low-rank approximation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wlra_compress.errors import Error, OutputChangeWarning, SlowKernelWarning
from wlra_compress.hosts import follow_imports
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.calibration import Statistics
    from wlra_compress.deploy.gguf.job import compress_gguf
    from wlra_compress.deploy.inference import for_inference
    from wlra_compress.deploy.onnx.exporting import export_onnx
    from wlra_compress.hosts.transformers.streaming import compress_checkpoint
    from wlra_compress.layers import ReweightedLinear
    from wlra_compress.layers.surgery.convert import fold, to_torch
    from wlra_compress.layers.surgery.trainable import make_trainable
    from wlra_compress.lowrank import approximate, complete, weighted_loss
    from wlra_compress.pipeline.compressor import Compressor, calibrate, compress
    from wlra_compress.storage.checkpoint import load, save
    from wlra_compress.storage.reshaping import reshape_for
    from wlra_compress.tasks.predicting import predict
    from wlra_compress.training.evaluation import evaluate
    from wlra_compress.training.recording import record
    from wlra_compress.training.tuning import finetune


# Names load on first use, so that `wlra --help` does not wait for torch.
_HOMES = {
    "calibration": ["Statistics"],
    "storage.checkpoint": ["load", "save"],
    "tasks.predicting": ["predict"],
    "deploy.gguf.job": ["compress_gguf"],
    "layers": ["ReweightedLinear"],
    "lowrank": ["approximate", "complete", "weighted_loss"],
    "pipeline.compressor": ["Compressor", "calibrate", "compress"],
    "deploy.onnx.exporting": ["export_onnx"],
    "deploy.inference": ["for_inference"],
    "storage.reshaping": ["reshape_for"],
    "hosts.transformers.streaming": ["compress_checkpoint"],
    "layers.surgery.convert": ["fold", "to_torch"],
    "layers.surgery.trainable": ["make_trainable"],
    "training.evaluation": ["evaluate"],
    "training.recording": ["record"],
    "training.tuning": ["finetune"],
}

__all__ = ["Error", "OutputChangeWarning", "SlowKernelWarning", "__version__"]
__all__ += [name for names in _HOMES.values() for name in names]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home in (home for home, names in _HOMES.items() if name in names):
            return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


follow_imports()
