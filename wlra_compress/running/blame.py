"""Tells a fault of the data from one that only our way of running the model brings out."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from wlra_compress.errors import Error, is_out_of_memory, quoted
from wlra_compress.running.batches import ModelFailure
from wlra_compress.running.modes import trial_mode

_FIX = (
    "Let its forward work on tensors that require a gradient, as with .detach() before .numpy(), "
    "or compress with method='svd' and no data."
)


@contextmanager
def blaming(model: nn.Module) -> Iterator[None]:
    """Clear the data of blame if the model fails in the block, yet takes that batch afterwards."""
    try:
        yield
    except ModelFailure as failure:
        cause = failure.__cause__ or failure
        if is_out_of_memory(cause) or not _runs(model, failure):
            raise
        raise Error(
            f"The model runs on this data in eval mode without gradients, but failed here "
            f"({quoted(cause)}). {_FIX}"
        ) from cause


def _runs(model: nn.Module, failure: ModelFailure) -> bool:
    try:
        with trial_mode(model):
            failure.batch.map(torch.clone).run(model)
    except Error:
        return False
    return True
