"""The options of every call that runs a model on data."""

from dataclasses import dataclass

from torch import nn

from wlra_compress.options import option
from wlra_compress.running.batches import Data, Forward
from wlra_compress.running.losses import Loss, LossFunction
from wlra_compress.running.reading import BatchReader


@dataclass(frozen=True)
class RunOptions:
    loss: LossFunction | None = option(None, 'loss(output, target). It makes "auto" use labels.')
    reduction: str | None = option(None, 'Whether a scalar loss is the batch\'s "mean" or "sum".')
    batch_size: int = option(128, "The size of batches made from a Dataset or from bare tensors.")
    batch_dim: int = option(0, "The axis of the inputs that runs over examples.")
    progress: bool = option(True, "Show a progress bar for work that takes over two seconds.")
    forward: Forward | None = option(None, "forward(model, batch) runs the model in your own way.")

    def criterion(self) -> Loss:
        return Loss(self.loss, self.reduction)

    def reader(self, data: Data, model: nn.Module, shuffle: bool = False) -> BatchReader:
        return BatchReader(data, model, self.batch_size, self.batch_dim, shuffle, self.forward)


@dataclass(frozen=True)
class SeededRunOptions(RunOptions):
    seed: int = option(0, "The same seed gives the same result.")
