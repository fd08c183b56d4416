"""What to gather: the needs of a method, and the options of the caller."""

from dataclasses import dataclass

import torch

from wlra_compress.distributed import Group
from wlra_compress.errors import wrap_errors
from wlra_compress.layers import Patterns
from wlra_compress.options import option


@dataclass(frozen=True)
class Needs:
    fisher: bool = False
    """The diagonal Fisher."""
    inputs: bool = False
    """The mean and covariance of each layer's inputs."""
    gradients: bool = False
    """The covariance of each layer's output gradients."""
    labels: bool = False
    """Gradients come from the loss on true labels, and not on sampled ones."""
    weighted: bool = False
    """An input counts by the size of the gradient at its position."""

    def covers(self, other: "Needs") -> bool:
        return all(getattr(self, n) >= getattr(other, n) for n in ("fisher", "inputs", "gradients"))


@dataclass(frozen=True)
class GatherOptions:
    method: str = option("auto", '"auto", "kfac", "whiten", "svd_w", "fwsvd" or "svd".')
    targets: Patterns = option(None, 'Names, globs or "re:" patterns of the layers to compress.')
    ignore: Patterns = option(None, "Patterns of layers to leave alone.")
    device: torch.device | str | None = option(
        None, "Where statistics are kept, if not by their layer."
    )
    max_memory: int | str | None = option(None, 'The bytes of statistics at a time, as in "2GB".')
    group: Group = option(None, "The process group to work in. False works alone.")

    def statistics_device(self) -> torch.device | None:
        with wrap_errors(
            f"device={self.device!r} cannot hold the statistics", "Pass 'cpu' or a GPU here."
        ):
            return None if self.device is None else torch.empty(0, device=self.device).device
