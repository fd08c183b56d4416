"""Folds a BatchNorm into the layer that feeds it.

In eval mode the norm is `factor * x + shift` for each channel. The layer's weight and bias take
both, and the norm's place goes to a `torch.nn` module that passes its input on.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from wlra_compress.layers import Site, stored_numbers
from wlra_compress.layers.compressed import distinct_tensors
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.layers.hooks import has_hooks
from wlra_compress.layers.surgery.swap import Replacements, plain_name, swapping, undo_log
from wlra_compress.lowrank.precision import working_dtype

_MARK = "running_mean"
"""This buffer is empty in the module that stands for a folded norm, and so in a state dict."""


@dataclass(frozen=True)
class Folding:
    parameters: Mapping[Site, dict[str, nn.Parameter]] = field(default_factory=dict)
    """The new weight and bias of each dense layer."""
    norms: Replacements = field(default_factory=dict)
    added_biases: Mapping[str, Tensor] = field(default_factory=dict)
    """The new biases of the layers that had none, by the layer's name."""

    @classmethod
    def of(cls, pairs: Mapping[Site, nn.Module]) -> Self:
        """Work out the fold of each norm in `pairs` into its dense layer, and change nothing."""
        parameters = {site: folded_parameters(site, norm) for site, norm in pairs.items()}
        added = {site.name: new["bias"] for site, new in parameters.items() if site.bias is None}
        return cls(parameters, {norm: in_place_of(norm) for norm in pairs.values()}, added)

    @property
    def numbers(self) -> int:
        """How many fewer parameters the folded model has."""
        removed = (stored_numbers(old) - stored_numbers(new) for old, new in self.norms.items())
        return sum(removed) - sum(map(len, self.added_biases.values()))

    def nbytes(self, dtypes: Dtypes) -> int:
        """Return how many fewer bytes the folded model has, once it is saved in its `dtypes`."""
        old = [t for norm in self.norms for t in distinct_tensors(norm).values()]
        new = [t for norm in self.norms.values() for t in distinct_tensors(norm).values()]
        return dtypes.nbytes(old) - dtypes.nbytes([*new, *self.added_biases.values()])

    @contextmanager
    def applied(self, model: nn.Module, trial: bool = False) -> Iterator[None]:
        """Change `model`. A failure, or the end of a `trial`, undoes it.

        The layers stay the same objects, so a trace of the model still holds.
        """
        with undo_log(trial) as undo:
            for site, new in self.parameters.items():
                if site.name in self.added_biases:
                    vars(site.module)["added_bias"] = True
                    undo.callback(vars(site.module).pop, "added_bias")
                undo.callback(site.module._parameters.update, dict(site.module._parameters))
                site.module._parameters.update(new)
            with swapping(model, self.norms, trial):
                yield


def is_batch_norm(module: nn.Module) -> bool:
    """A BatchNorm is known by the name of its class, since the frozen ones share no base."""
    return any("BatchNorm" in kind.__name__ for kind in type(module).__mro__)


def foldable(
    model: nn.Module, sites: Mapping[str, Site], fed: Mapping[str, str]
) -> dict[Site, nn.Module]:
    """Pair `sites` with the BatchNorms that a trace showed each of them alone to have `fed`.

    A pair is left out if a hook would see other values, or if other modules share its tensors.
    """
    modules = {plain_name(name): module for name, module in model.named_modules()}
    holders = Counter(p for module in modules.values() for p in module.parameters(recurse=False))
    pairs = {site: modules[fed[name]] for name, site in sites.items() if name in fed}
    return {
        site: norm
        for site, norm in pairs.items()
        if is_batch_norm(norm) and site.takes_new_weights and not site.operation.looks_up
        if not (has_hooks(site.module) or has_hooks(norm))
        if all(holders[parameter] == 1 for parameter in site.module.parameters())
    }


@torch.no_grad()
def factor_and_shift(norm: Any) -> tuple[Tensor, Tensor]:
    """Return what `norm` multiplies each channel by in eval mode, and what it then adds."""
    variance = norm.running_var.to(working_dtype(norm.running_var.dtype))
    factor = (variance + getattr(norm, "eps", 1e-5)).rsqrt()
    if (weight := getattr(norm, "weight", None)) is not None:
        factor = factor * weight
    shift = -factor * norm.running_mean
    return factor, shift if (bias := getattr(norm, "bias", None)) is None else shift + bias


def in_place_of(norm: nn.Module) -> nn.Module:
    """Return what is left of a folded `norm`: nothing, or its children, such as an activation."""
    children = OrderedDict(norm.named_children())
    rest = nn.Sequential(children) if children else nn.Identity()
    statistics = next(norm.buffers(), torch.empty(0, device="cpu"))
    rest.register_buffer(_MARK, statistics.new_empty(0))
    rest.training = norm.training
    return rest


def has_folded_norms(model: nn.Module) -> bool:
    return any(_is_mark(module._buffers.get(_MARK)) for module in model.modules())


def folded_in(model: nn.Module, state: Mapping[str, Tensor]) -> dict[nn.Module, nn.Module]:
    """Return replacements for the norms of `model` that a `state` dict marks as folded."""
    return {
        module: in_place_of(module)
        for name, module in model.named_modules()
        if _is_mark(state.get(f"{plain_name(name)}.{_MARK}"))
        if not _is_mark(module._buffers.get(_MARK))
    }


def _is_mark(tensor: Tensor | None) -> bool:
    return tensor is not None and not nn.parameter.is_lazy(tensor) and not tensor.numel()


@torch.no_grad()
def folded_parameters(site: Site, norm: nn.Module) -> dict[str, nn.Parameter]:
    """Return the weight and the bias with which a dense layer also computes `norm`."""
    factor, shift = factor_and_shift(norm)
    # A transposed convolution has several rows for each channel.
    rows = factor.repeat_interleave(site.shape[0] // len(factor))
    weight = site.operation.to_weight(site.matrix() * rows[:, None])
    old, old_bias = site.parameter, site.bias
    bias = shift if old_bias is None else old_bias * factor + shift
    trains = (old if old_bias is None else old_bias).requires_grad
    return {
        "weight": nn.Parameter(torch.empty_like(old).copy_(weight), old.requires_grad),
        "bias": nn.Parameter(bias.to(old), trains),
    }
