"""Compression inside a Lightning fit, and checkpoints that open afterwards."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from wlra_compress.errors import Error, check_count, suggest, warn
from wlra_compress.options.size import Size
from wlra_compress.pipeline.compressor import compress
from wlra_compress.storage.reshaping import reshape_for
from wlra_compress.training.recording import record


def _callback_classes() -> list[type]:
    """Lightning has two package names, and its Trainer takes only the callbacks of its own."""
    names: Any = [n for n in ("lightning.pytorch", "pytorch_lightning") if n in sys.modules]
    default = "lightning.pytorch" if find_spec("lightning") else "pytorch_lightning"
    return [import_module(name).Callback for name in names or [default]]


class Compressible(nn.Module):
    """A base class before `LightningModule`, that lets it load compressed checkpoints."""

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        reshape_for(self, state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)


class Compress(*_callback_classes()):  # type: ignore[misc]
    """Records one epoch of training, then compresses the module in place.

    Args:
        epoch: The epoch to record, counted from 0. Training goes on with the small model.
        options: Those of `compress` and of `record`, such as keep=0.25 and every=10.
    """

    def __init__(self, epoch: int = 0, **options: Any) -> None:
        self.epoch, self.done = check_count("epoch", epoch, least=0), False
        self.report: Any = None
        """The report of `compress`, in the run that called it."""
        records, compresses = (inspect.signature(f).parameters for f in (record, compress))
        known = (records.keys() | compresses.keys()) - {"model", "data", "inplace", "optimizer"}
        for name in options.keys() - known:
            raise Error(f"Compress has no option {name!r}.{suggest(name, known)} See compress.")
        Size(**{k: v for k, v in options.items() if k in Size.__dataclass_fields__}).check()
        self._record = {name: value for name, value in options.items() if name in records}
        self._compress = {name: value for name, value in options.items() if name in compresses}
        self._recording, self._loading = ExitStack(), ExitStack()
        self._statistics: Any = None

    @property
    def state_key(self) -> str:
        return f"wlra_compress.Compress(epoch={self.epoch})"

    def state_dict(self) -> dict[str, Any]:
        return {"done": self.done}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.done = state_dict["done"]
        self._loading.close()

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        strategies = (kind.__name__ for kind in type(trainer.strategy).__mro__)
        if any(name.startswith(("FSDP", "DeepSpeed", "ModelParallel")) for name in strategies):
            raise Error("Compress cannot follow sharded parameters. Use one device, or DDP.")
        # A checkpoint is loaded after this, and before the optimizers are made.
        self._loading.enter_context(pl_module.register_load_state_dict_pre_hook(_reshape))

    def on_train_batch_start(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        self._loading.close()
        if not self.done and self._statistics is None and trainer.current_epoch >= self.epoch:
            scaler = getattr(trainer.precision_plugin, "scaler", None)
            loop = {"scaler": scaler, "accumulation": trainer.accumulate_grad_batches}
            recording = record(pl_module, **loop | self._record)
            self._statistics = self._recording.enter_context(recording)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Validation and checkpoints come before the epoch's end, and should see the small model.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._statistics is None:
            return
        statistics, self._statistics = self._statistics, None
        self._recording.close()
        swap = {"inplace": True, "optimizer": trainer.optimizers}
        self.report = compress(pl_module, statistics, **swap, **self._compress).report
        self.done = True
        if isinstance(trainer.strategy.model, DistributedDataParallel):
            # The old wrapper reduces the gradients of the old parameters.
            trainer.strategy.model._remove_autograd_hooks()
            trainer.strategy.model = pl_module
            trainer.strategy.configure_ddp()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not self.done:
            warn(f"Training ended before epoch {self.epoch}, so the model is not compressed.")

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._statistics = None
        self._loading.close()
        self._recording.__exit__(type(exception), exception, exception.__traceback__)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._loading.close()


def _reshape(module: nn.Module, state: Mapping[str, Any], *_: Any) -> None:
    reshape_for(module, state)
