"""The options of every call that runs a model on data."""

from dataclasses import dataclass

from torch import nn

from wlra_compress.options import option
from wlra_compress.running.batches import BatchReader, Data
from wlra_compress.running.losses import Loss, LossFunction


@dataclass(frozen=True)
class RunOptions:
    loss: LossFunction | None = option(None, 'loss(output, target). It makes "auto" use labels.')
    reduction: str | None = option(None, 'Whether a scalar loss is the batch\'s "mean" or "sum".')
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    batch_dim: int = option(0, "The axis of the inputs that runs over examples.")
    progress: bool = option(True, "Show a progress bar for work that takes over two seconds.")

    def criterion(self) -> Loss:
        return Loss(self.loss, self.reduction)

    def reader(self, data: Data, model: nn.Module, shuffle: bool = False) -> BatchReader:
        return BatchReader(data, model, self.batch_size, self.batch_dim, shuffle)


@dataclass(frozen=True)
class SeededRunOptions(RunOptions):
    seed: int = option(0, "The same seed gives the same result.")
