"""Compression inside a Lightning fit, and checkpoints that open afterwards."""

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy
from torch.optim.swa_utils import AveragedModel
from torch.utils._pytree import tree_leaves

from wlra_compress.calibration import Statistics
from wlra_compress.errors import Error, check_count, suggest, warn
from wlra_compress.layers.hooks import OwnHook
from wlra_compress.layers.surgery.copying import deep_copy
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.optimizer import (
    check_gradients,
    check_optimizer,
    group_for_vectors,
)
from wlra_compress.layers.surgery.selection import NothingToCompress
from wlra_compress.layers.surgery.unfusing import find_loose, unfused
from wlra_compress.options import Size
from wlra_compress.pipeline.compressor import compress
from wlra_compress.pipeline.report import Report
from wlra_compress.storage.reshaping import reshape_for
from wlra_compress.training.recording import record


def _callback_classes() -> list[type]:
    """Lightning has two package names, and its Trainer takes only the callbacks of its own."""
    names: list[str] = [n for n in ("lightning.pytorch", "pytorch_lightning") if n in sys.modules]
    default = "lightning.pytorch" if find_spec("lightning") else "pytorch_lightning"
    return [import_module(name).Callback for name in names or [default]]


class Compressible(nn.Module):
    """Lets a `LightningModule` load compressed checkpoints. List it first among the bases."""

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        reshape_for(self, state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)


class Compress(*_callback_classes()):  # type: ignore[misc]
    """Records one epoch of training, then compresses the module in place.

    Args:
        epoch: The epoch to record, counted from 0. Training goes on with the small model.
        options: The arguments of `compress` and of `record`, such as keep=0.25 and every=10.
    """

    def __init__(self, epoch: int = 0, **options: Any) -> None:
        self.epoch, self.done = check_count("epoch", epoch, least=0), False
        self.report: Report | None = None
        """The report of `compress`, in the run that called it."""
        records, compresses = (inspect.signature(f).parameters for f in (record, compress))
        known = (records.keys() | compresses.keys()) - {"model", "data", "inplace", "optimizer"}
        if unknown := options.keys() - known:
            name = min(unknown)
            raise Error(f"Compress has no option {name!r}.{suggest(name, known)} See compress.")
        self._size = Size(**{k: v for k, v in options.items() if k in Size.__dataclass_fields__})
        self._size.check()
        self._size.require("Compress")
        self._record = {name: value for name, value in options.items() if name in records}
        self._compress = {name: value for name, value in options.items() if name in compresses}
        self._recording, self._loading = ExitStack(), ExitStack()
        self._statistics: Statistics | None = None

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
        hook = OwnHook(partial(_reshape, trainer))
        self._loading.enter_context(pl_module.register_load_state_dict_pre_hook(hook))

    def _check_optimizers(self, optimizers: list[Any], pl_module: nn.Module) -> None:
        for optimizer in optimizers:
            check_optimizer(optimizer, pl_module)
        options = self._compress
        adds_biases = options.get("biases", True) and options.get("method", "auto") == "auto"
        if self._size.quantizes or adds_biases:
            group_for_vectors(optimizers)
        if self._size.whole_model:
            bare = find_loose(pl_module, take_inventory(pl_module, tables=True), ())
            with unfused(bare), suppress(NothingToCompress):
                inventory = take_inventory(pl_module, tables=True)
                sites = inventory.select(options.get("targets"), options.get("ignore"))[0]
                check_gradients(optimizers, {name: site.module for name, site in sites.items()})

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        self._loading.close()
        if not self.done and batch_idx == 0:
            # By now the other callbacks are set up, and what cannot follow the swap is refused.
            _check_copies(trainer, pl_module)
            self._check_optimizers(trainer.optimizers, pl_module)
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
        for callback in _averagers(trainer):
            _restart_average(callback, pl_module)
        for callback in (each for each in trainer.callbacks if _is_a(each, "BaseFinetuning")):
            # To resume, it keeps the names of each group's parameters.
            callback._internal_optimizer_metadata.clear()
            for index, optimizer in enumerate(trainer.optimizers):
                callback._store(pl_module, index, 0, optimizer.param_groups)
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


def _reshape(trainer: Any, module: nn.Module, state: Mapping[str, Any], *_: Any) -> None:
    """Give the module, and the averages that are loaded after it, the layers of a checkpoint."""
    averages = (callback._average_model for callback in _averagers(trainer))
    for each in (module, *(a.module if isinstance(a, AveragedModel) else a for a in averages)):
        reshape_for(each, state)


def _is_a(value: object, *names: str) -> bool:
    """Match classes by name, so that their packages need not be imported."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


def _averagers(trainer: Any) -> Iterator[Any]:
    """Yield Lightning's own callbacks that hold an average of the module."""
    for callback in trainer.callbacks:
        known = _is_a(callback, "StochasticWeightAveraging", "WeightAveraging")
        if known and getattr(callback, "_average_model", None) is not None:
            yield callback


def _restart_average(callback: Any, module: nn.Module) -> None:
    """Begin again from the small model, with which the dense weights cannot be averaged."""
    average = callback._average_model
    if isinstance(average, AveragedModel):
        average.module, count = deep_copy(module).to(average.n_averaged.device), average.n_averaged
    else:
        device = next(average.parameters()).device
        callback._average_model, count = deep_copy(module).to(device), callback.n_averaged
    if count is not None:
        count.zero_()


def _check_copies(trainer: Any, module: nn.Module) -> None:
    """Refuse a callback or a submodule that would go on with the dense layers, or with copies."""
    fix = "Use Lightning's WeightAveraging, or compress between two fits."
    for name, part in module.named_modules():
        if _is_a(part, "AveragedModel", "ModelEmaV2", "ModelEmaV3"):
            raise Error(f"The average {name!r} cannot follow Compress when it swaps layers. {fix}")
    weights = [p for p in module.parameters() if p.requires_grad and not is_lazy(p) and p.ndim > 1]
    followers = list(_averagers(trainer))
    for callback in trainer.callbacks:
        if _is_a(callback, "ModelPruning"):
            raise Error("ModelPruning needs the dense layers. Prune in one fit, and then compress.")
        held = [] if callback in followers else _tensors_of(callback, [module, trainer])
        if any(_is_copy(tensor, weight) for tensor in held for weight in weights):
            raise Error(
                f"The callback {type(callback).__name__} holds a copy of the model's weights, "
                f"which cannot follow Compress when it swaps layers. {fix}"
            )


def _is_copy(tensor: Tensor, weight: Tensor) -> bool:
    if tensor is weight or is_lazy(tensor) or tensor.shape != weight.shape:
        return False
    # Zeros are equal by chance.
    return bool(weight.any()) and weight.equal(tensor.to(weight))


def _tensors_of(holder: object, skipped: list[Any], depth: int = 2) -> Iterator[Tensor]:
    """Yield the tensors in the attributes of `holder`, and in those of the objects there."""
    for value in tree_leaves(list(getattr(holder, "__dict__", {}).values())):
        if any(value is each for each in skipped):
            continue
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, nn.Module):
            yield from value.parameters()
        elif depth > 1:
            yield from _tensors_of(value, skipped, depth - 1)
