"""Reads from a state dict alone which layers were compressed, and into what."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import Site, forms
from wlra_compress.layers.coding.state import decoded
from wlra_compress.layers.forms.form import State
from wlra_compress.layers.product import INPUT_FORMAT, ProductLayer, has_input_formats, is_quantized
from wlra_compress.layers.site import site_of, tie_together
from wlra_compress.layers.surgery.convert import marked, shapes_of, torch_layers_for
from wlra_compress.layers.surgery.folding import folded_in
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.selection import NothingToCompress
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import fused_operators, plain_name, swapping, unwrap
from wlra_compress.layers.surgery.unfusing import Unfusing, find_saved_unfused, unfused


@dataclass
class Reshaping:
    """The changes that give `model` the keys and the shapes of a state dict."""

    model: nn.Module
    unfusings: list[Unfusing]
    replacements: dict[nn.Module, nn.Module] = field(default_factory=dict)
    biases: dict[nn.Module, nn.Parameter] = field(default_factory=dict)
    """The biases that dense layers gained while they were compressed."""

    @classmethod
    def of(cls, model: nn.Module, state: Mapping[str, Any]) -> "Reshaping":
        """Work out the changes, and make none. Layers that fit already stay."""
        if site_of(model):
            # A bare layer has no place for a swap, so it was never compressed.
            return cls(model, [])
        tensors = {plain_name(k): t.detach() for k, t in state.items() if isinstance(t, Tensor)}
        tensors = decoded(tensors)
        reshaping = cls(model, find_saved_unfused(model, tensors), folded_in(model, tensors))
        with unfused(reshaping.unfusings), suppress(NothingToCompress):
            sites = take_inventory(model, tables=True).users
            reshaping._match(tie_together(sites.values()), _by_layer(tensors, sites))
        if any(map(has_input_formats, reshaping.replacements.values())):
            reshaping.replacements |= fused_operators(model)
        return reshaping

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Make the changes, and undo them if the block fails."""
        with ExitStack() as undo:
            undo.enter_context(unfused(self.unfusings, trial=False))
            undo.enter_context(swapping(self.model, self.replacements))
            try:
                self.add_biases()
                yield
            except BaseException:
                for module in self.biases:
                    module._parameters["bias"] = None
                raise

    def add_biases(self) -> None:
        for module, bias in self.biases.items():
            marked(module)._parameters["bias"] = bias

    def _match(self, sites: list[Site], states: Mapping[str, State]) -> None:
        packed: list[tuple[Site, State, ProductLayer]] = []
        for site in sites:
            # Some writers keep one copy of a tied matrix.
            stored = [user.name for user in site.users if _has_matrix(states[user.name])]
            shared = _matrix(states[stored[0]]) if stored else {}
            for user in site.users:
                state = {**({} if user.name in stored else shared), **states[user.name]}
                if shapes_of(state) == shapes_of(user.module.state_dict(keep_vars=True)):
                    continue
                fix = "Pass the whole state dict, and the model that was compressed."
                with wrap_errors(f"The tensors of {user.name!r} do not fit the model's layer", fix):
                    layer = _layer(user, state)
                if is_quantized(layer):
                    ties = (old for at, other, old in packed if _tied(other, state, at is site))
                    if (first := next(ties, None)) is not None:
                        layer = first.for_user(user.operation, state.get("bias")).with_inputs_of(
                            state
                        )
                    packed.append((site, state, layer))
                if layer is not None:
                    self.replacements[user.module] = user.adopt(layer)
                elif "bias" in state and user.module._parameters.get("bias", False) is None:
                    bias = user.parameter.new_zeros(user.operation.biases(user.shape[0]))
                    self.biases[user.module] = nn.Parameter(bias, user.parameter.requires_grad)


def _by_layer(tensors: State, sites: Mapping[str, Site]) -> dict[str, dict[str, Tensor]]:
    states: dict[str, dict[str, Tensor]] = {name: {} for name in sites}
    for key, tensor in tensors.items():
        for end in (end for end, mark in enumerate(key) if mark == "." and key[:end] in states):
            if tensor.numel() or not key.endswith(".weight"):
                states[key[:end]][key[end + 1 :]] = tensor
    return states


def _layer(site: Site, state: State) -> nn.Module | None:
    form = forms.recognize(site.shape, site.operation, state)
    return form.build(site.shape, site.operation, state) if form else torch_layers_for(site, state)


def _matrix(state: State) -> State:
    return {key: tensor for key, tensor in state.items() if key not in ("bias", INPUT_FORMAT)}


def _has_matrix(state: State) -> bool:
    return any(tensor.numel() for tensor in _matrix(state).values())


def _tied(first: State, second: State, tied_when_dense: bool) -> bool:
    first, second = _matrix(first), _matrix(second)
    if shapes_of(first) != shapes_of(second):
        return False
    if tied_when_dense:
        return all(torch.equal(tensor, second[key]) for key, tensor in first.items())
    # data_ptr would count as a write, and copy what the new layer shares with the state dict.
    return all(t.is_set_to(second[key]) or not t.numel() for key, t in first.items())


def reshape_for(model: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Give `model`, in place, the compressed layers that `state_dict` was taken from.

    Call it before `load_state_dict`, and before making an optimizer. A dense state changes nothing.
    """
    if not isinstance(state_dict, Mapping):
        raise Error(f"state_dict is a {type(state_dict).__name__}. Pass a mapping of tensors.")
    refuse_sharded(inner := unwrap(model), "reshape_for", "Call it before fully_shard.")
    if inner is not model:
        state_dict = {key.removeprefix("module."): value for key, value in state_dict.items()}
    with seeded(0, torch.device("cpu")), Reshaping.of(inner, state_dict).applied():
        return model
