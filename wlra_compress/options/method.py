"""The options that pick a method and its layers. Like `Size`, they load without torch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from wlra_compress.options import option

if TYPE_CHECKING:
    import torch

    from wlra_compress.distributed import Group

Patterns: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class GatherOptions:
    method: str = option("auto", "auto, kfac, whiten, svd_w, fwsvd or svd.", "NAME")
    targets: Patterns = option(
        None,
        "Names, globs or re: patterns of the layers to compress. The default is all but the "
        "output layer, or all under a byte budget.",
        "PATTERN",
    )
    ignore: Patterns = option(None, "Patterns of layers to leave as they are.", "PATTERN")
    device: "torch.device | str | None" = option(None, "Where statistics go, if not by the layer.")
    max_memory: int | str | None = option(None, "The most statistics at a time, as 2GB.", "SIZE")
    group: "Group" = option(None, "The process group to work in. False works alone.")


@dataclass(frozen=True)
class SolveOptions:
    refit: bool = option(True, "Fit each layer to what the compressed layers before it give.", "")
    biases: bool = option(True, "Let a layer that has no bias gain one, for its mean error.", "")
    weight_rank: int = option(1, 'The rank of the W that "svd_w" stores.')
    fisher_power: float = option(0.5, 'W is the Fisher to this power, in "svd_w".')
