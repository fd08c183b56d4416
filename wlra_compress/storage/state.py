"""A model's tensors by name: taking them out once each, and putting them back."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers.packed_matrix import GRID, PackedMatrix
from wlra_compress.layers.swap import in_role_of, plain_name
from wlra_compress.storage.encodings import can_encode


def extract(model: nn.Module) -> tuple[dict[str, Tensor], dict[str, str], list[str]]:
    """Return the tensors to store, the keys that alias them, and the keys of loose buffers."""
    state = model.state_dict(keep_vars=True)
    loose = {k: b for k, b in model.named_buffers(remove_duplicate=False) if k not in state}
    tensors, aliases = {}, {}
    first_keys: dict[int, str] = {}
    grids = grid_shapes(model)
    for path, value in (state | loose).items():
        key = plain_name(path)
        if key in grids:
            continue
        if (
            not isinstance(value, Tensor)
            or value.is_quantized
            or value.is_meta
            or not can_encode(value)
            or nn.parameter.is_lazy(value)
        ):
            raise Error(
                f"{key!r} is no plain tensor, so it cannot be stored without pickle. "
                "Save before quantizing, and after lazy layers have run."
            )
        if first_keys.setdefault(id(value), key) != key:
            aliases[key] = first_keys[id(value)]
            continue
        tensors[key] = value.detach().cpu()
    return tensors, aliases, [plain_name(key) for key in loose]


def grid_shapes(model: nn.Module) -> dict[str, Tensor]:
    """Return the empty tensors that describe grids. A manifest takes their place."""
    modules = model.named_modules(remove_duplicate=False)
    matrices = ((path, m) for path, m in modules if isinstance(m, PackedMatrix))
    return {
        plain_name(f"{path}.{GRID}"): torch.empty_like(matrix.get_buffer(GRID), device="cpu")
        for path, matrix in matrices
    }


def check_fit(model: nn.Module, saved: Mapping[str, Tensor], loose: Collection[str]) -> None:
    """Refuse saved tensors that are not exactly those of `model`."""
    own = {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}
    for key in sorted(own.keys() | saved.keys() - set(loose)):
        if key not in own or key not in saved:
            problem = f"only the {'model' if key in own else 'saved folder'} has {key!r}"
        elif nn.parameter.is_lazy(own[key]):
            problem = f"{key!r} is lazy, and the model has not run yet"
        elif own[key].shape != saved[key].shape:
            problem = (
                f"{key!r} is {tuple(own[key].shape)}, and was saved as {tuple(saved[key].shape)}"
            )
        elif own[key].is_floating_point() != saved[key].is_floating_point():
            problem = f"{key!r} is {own[key].dtype}, and was saved as {saved[key].dtype}"
        else:
            continue
        raise Error(f"The architectures differ: {problem}. Pass the model that was compressed.")


def assign(model: nn.Module, saved: Mapping[str, Tensor], loose: Collection[str]) -> None:
    """Give `model` the saved tensors, with their dtypes and ties, on its own devices."""
    placed: dict[int, Tensor] = {}

    def place(key: str, old: Tensor) -> Tensor:
        tensor = saved[plain_name(key)]
        if id(tensor) not in placed:
            new = tensor if old.is_meta else tensor.to(old.device)
            placed[id(tensor)] = in_role_of(old, new)
        return placed[id(tensor)]

    state = model.state_dict(keep_vars=True)
    for key, old in state.items():
        state[key] = place(key, old)
    with wrap_errors("The model refused the saved tensors", "Pass the model that was compressed."):
        model.load_state_dict(state, assign=True)
    for key, old in list(model.named_buffers(remove_duplicate=False)):
        if plain_name(key) in loose:
            owner, _, name = key.rpartition(".")
            setattr(model.get_submodule(owner), name, place(key, old))
