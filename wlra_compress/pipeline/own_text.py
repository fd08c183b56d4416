"""Text that a causal language model samples itself: data for calibration, and a check of results.

The divergence on text like the calibration data flatters a compressed model. Its own text covers
all that the model writes, in the proportions in which it does.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import NoReturn

from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.reading import BatchReader, SeededRunOptions
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.pipeline.verdict import Comparison, Judge, Verdict
from wlra_compress.pipeline.verdict.rule import FEWEST_SEQUENCES

CHECKED_WINDOWS, _CHECKED_LENGTH = FEWEST_SEQUENCES, 128
"""So many windows judge a result. Beside the caller's data, they have at most this length."""


@dataclass(frozen=True)
class OwnText:
    """How much text calibrates a model that is given no data."""

    windows: int = 32
    length: int = 256
    """The tokens in a window, unless the model takes fewer."""
    batch_size: int = 4

    def batches(self, windows: Tensor) -> list[dict[str, Tensor]]:
        """Make batches of (count, length) `windows`, which are their own labels."""
        parts = windows.split(self.batch_size) if len(windows) else ()
        return [{"input_ids": tokens, "labels": tokens} for tokens in parts]


def writer_of(model: nn.Module) -> extensions.Writer | None:
    """Return what samples text from `model`, or None unless it is a causal language model."""
    return next(filter(None, (find(model) for find in extensions.WRITERS)), None)


def refuse_no_data(otherwise: str = "") -> NoReturn:
    """Say what to pass for a model that cannot write its own data, or what to do `otherwise`."""
    raise Error(
        "This model needs data, as only a causal language model of transformers can sample its "
        "own. Pass `data`: inputs like those that it will see, as a tensor, a Dataset, a "
        "DataLoader or a list of batches. Labels are not needed. A few hundred pictures, a "
        f"thousand texts or a few thousand rows of features are enough. {otherwise}".strip()
    )


def own_data(
    model: nn.Module, run: SeededRunOptions, comm: Communicator
) -> list[dict[str, Tensor]]:
    """Sample this process's share of the batches for `model`, with enough to hold some out."""
    if run.forward or (writer := writer_of(model)) is None:
        refuse_no_data("With no inputs at all, pass `method='svd'`, which loses far more.")
    count = share_of(OwnText.windows + CHECKED_WINDOWS, comm)
    windows = writer.sample(count, OwnText.length, run.seed + comm.rank, run.progress)
    return OwnText().batches(windows)


def share_of(windows: int, comm: Communicator) -> int:
    """Return how many of the `windows` each process samples."""
    return -(-windows // comm.size)


def length_of_check(length: float) -> int:
    """Return the length of the windows that check a model whose examples have this `length`."""
    return min(_CHECKED_LENGTH, max(2, round(length)))


def check_batches(model: nn.Module, length: float, run: SeededRunOptions) -> list[Batch]:
    """Sample the batches that check a `model` whose data has examples of this `length`.

    There are none if the model cannot write. The check must not cost the compressed model.
    """
    if writer := writer_of(model):
        with suppress(Error):
            given = CHECKED_WINDOWS, length_of_check(length), run.seed, run.progress
            windows = writer.sample(*given)
            return list(BatchReader(OwnText().batches(windows), model))
    return []


def with_own_divergence(
    verdict: Verdict,
    dense: nn.Module,
    small: Callable[[], AbstractContextManager[nn.Module]],
    batches: Iterable[Batch] | None,
    drifted: Callable[[Batch], Batch] = lambda batch: batch,
    comm: Communicator | None = None,
) -> Verdict:
    """Add to `verdict` the divergence on `batches` of the model's own text.

    With None, the verdict itself is from such text. The other arguments are those of a `Judge`.
    """
    if batches is None:
        return replace(verdict, own_divergence=verdict.divergence)
    judge = Judge(Comparison(labelled=False), comm or Communicator(False), generates=False)
    judge.run(dense, small, batches, drifted)
    return replace(verdict, own_divergence=judge.verdict().divergence)
