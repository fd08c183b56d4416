"""Borrows a user's model: gives it plain tensors, and tells whose fault a failure is."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import ModelFailure
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.state import InferenceTensorCopies
from wlra_compress.errors import Error, quoted
from wlra_compress.layers.surgery.sharding import Unsharded

_FIX = (
    "Let its forward work on tensors that require a gradient, as with .detach() before .numpy(), "
    "or compress with `method='svd'` and no data."
)


class PreparedModel:
    """While it is applied, `model` has ordinary tensors on one device, and no library's hooks."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._changes: list[Any] = [Unsharded(model, on_device=True)]
        self._changes += [make(model) for make in (*extensions.PREPARATIONS, InferenceTensorCopies)]

    @contextmanager
    def applied(self, trial: bool = True) -> Iterator[None]:
        """A failure, or the end of a `trial`, gives the model back as it was."""
        with ExitStack() as stack:
            for change in self._changes:
                stack.enter_context(change.applied(trial))
            stack.enter_context(_blaming(self._model))
            yield


@contextmanager
def _blaming(model: nn.Module) -> Iterator[None]:
    """Clear the data of blame if the model fails in the block, yet takes that batch afterwards."""
    try:
        yield
    except ModelFailure as failure:
        cause = failure.__cause__ or failure
        if failure.cause == "out of memory" or not _runs(model, failure):
            raise
        raise Error(
            f"The model runs on this data in eval mode without gradients, but failed here "
            f"({quoted(cause)}). {_FIX}"
        ) from cause


def _runs(model: nn.Module, failure: ModelFailure) -> bool:
    try:
        with trial_mode(model):
            failure.batch.run_on_copy(model)
    except Error:
        return False
    return True
