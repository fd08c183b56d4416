"""A model's tensors by name: taking them out once each as plain ones, and putting them back."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.state import REWRITTEN, SCALARS
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import CompressedLayer
from wlra_compress.layers.matrices import EntropyMatrix, QuantizedMatrix, record_key
from wlra_compress.layers.surgery.convert import was_compressed
from wlra_compress.layers.surgery.swap import in_role_of, plain_name
from wlra_compress.layers.unfused import Unfused, layers_of

_LAYOUTS = {
    str(layout).removeprefix("torch."): layout
    for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
}


def extract(model: nn.Module) -> tuple[dict[str, Tensor], dict[str, str], list[str]]:
    """Return the tensors to store, their aliases, and the keys of non-persistent buffers."""
    state = model.state_dict(keep_vars=True)
    loose = {k: b for k, b in model.named_buffers(remove_duplicate=False) if k not in state}
    tensors, aliases = {}, {}
    first_keys: dict[int, str] = {}
    records = codec_records(model)
    for path, value in (state | loose).items():
        key = plain_name(path)
        if key in records:
            continue
        plain = isinstance(value, Tensor) and not (value.is_quantized or value.is_meta)
        if hasattr(value, "__tensor_flatten__"):
            raise Error(
                f"{key!r} is a {type(value).__name__}, a tensor that another library has "
                "quantized, so it cannot be stored. Compress the model in plain floating point."
            )
        if not (plain and can_encode(value)) or nn.parameter.is_lazy(value):
            raise Error(
                f"{key!r} is no plain tensor, so it cannot be stored without pickle. "
                "Save before quantizing, and after lazy layers have run."
            )
        if first_keys.setdefault(id(value), key) != key:
            aliases[key] = first_keys[id(value)]
            continue
        tensors[key] = value.detach().cpu()
    return tensors, aliases, [plain_name(key) for key in loose]


def placeholders(model: nn.Module) -> dict[str, Tensor]:
    """Return an empty tensor for each weight that the dense model has, and `model` has not."""
    keys, inner = list[str](), set[nn.Module]()
    for path, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Unfused):
            keys += [f"{path}.{name}".lstrip(".") for name in module._unfused_layout]
            inner.update(part for layer in layers_of(module).values() for part in layer.modules())
        elif has_other_tensors(module) and module not in inner:
            keys.append(f"{path}.weight")
            inner.update(part for part in module.modules() if part is not module)
    return {key: torch.empty(0, device="cpu") for key in keys}


def has_other_tensors(module: nn.Module) -> bool:
    """Tell whether `module` keeps the dense model's weights under other keys."""
    torch_pair = was_compressed(module) and isinstance(module, nn.Sequential)
    return torch_pair or isinstance(module, CompressedLayer | Unfused)


def codec_records(model: nn.Module) -> dict[str, Tensor]:
    """Return the empty tensors that record the codecs of `model` where there is no manifest."""
    # For a tensor on the meta device, empty_like would import sympy, which is slow.
    kind: dict[str, Any] = {"dtype": torch.uint8, "device": "cpu"}
    return {
        plain_name(f"{path}.{key}"): torch.empty(matrix.get_buffer(key).shape, **kind)
        for path, matrix in model.named_modules(remove_duplicate=False)
        if isinstance(matrix, QuantizedMatrix) and (key := record_key(matrix.codec.name))
        if not isinstance(matrix, EntropyMatrix)
    }


def held_by(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and the buffers of `model` itself, under their keys in a file."""
    return {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}


def check_fit(model: nn.Module, saved: Mapping[str, Tensor], loose: Collection[str]) -> None:
    """Refuse `saved` tensors that are not exactly those of `model`, but for the `loose` keys."""
    held = held_by(model)
    for key in sorted(held.keys() | saved.keys() - set(loose)):
        if key not in held or key not in saved:
            problem = f"only the {'model' if key in held else 'saved folder'} has {key!r}"
        elif nn.parameter.is_lazy(held[key]):
            problem = f"{key!r} is lazy, and the model has not run yet"
        elif held[key].shape != saved[key].shape:
            problem = (
                f"{key!r} is {tuple(held[key].shape)}, and was saved as {tuple(saved[key].shape)}"
            )
        elif held[key].is_floating_point() != saved[key].is_floating_point():
            problem = f"{key!r} is {held[key].dtype}, and was saved as {saved[key].dtype}"
        else:
            continue
        raise Error(f"The architectures differ: {problem}. Pass the model that was compressed.")


def assign(model: nn.Module, saved: Mapping[str, Tensor], loose: Collection[str]) -> None:
    """Give `model` the `saved` tensors, with their dtypes and ties, on its own devices.

    `loose` has the keys of buffers that are in no state dict.
    """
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


def can_encode(tensor: Tensor) -> bool:
    """Tell whether `tensor` is dense, or sparse in a layout that can be stored."""
    return tensor.layout == torch.strided or tensor.layout in _LAYOUTS.values()


def encode(tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, dict[str, Any]]]:
    """Return the tensors to store, and the manifest's entry for each that was not plain."""
    stored, entries = dict(tensors), dict[str, dict[str, Any]]()
    for key, tensor in tensors.items():
        if tensor.layout != torch.strided:
            layout = str(tensor.layout).removeprefix("torch.")
            entries[key] = {"layout": layout, "shape": list(tensor.shape)}
            sparse = tensor.to_sparse_coo().coalesce()
            stored[key], stored[f"{key}.indices"] = sparse.values(), sparse.indices()
        if tensor.is_complex():
            entries.setdefault(key, {})["complex"] = True
            stored[key] = torch.view_as_real(stored[key].resolve_conj())
    return stored, entries


def decode(stored: Mapping[str, Tensor], entries: Mapping[str, Any]) -> dict[str, Tensor]:
    """Undo `encode`, given the `stored` tensors and their `entries` in the manifest."""
    tensors = dict(stored)
    for key, entry in entries.items():
        with wrap_errors(f"The saved tensor {key!r} is damaged", "Save the model again."):
            if entry.get("complex"):
                tensors[key] = torch.view_as_complex(tensors[key])
            if "layout" in entry:
                parts = tensors.pop(f"{key}.indices"), tensors[key], entry["shape"]
                sparse = torch.sparse_coo_tensor(*parts, check_invariants=True).coalesce()
                tensors[key] = sparse.to_sparse(layout=_LAYOUTS[entry["layout"]])
    return tensors


def set_attributes(model: nn.Module, attributes: Mapping[str, Any]) -> None:
    """Give `model` its saved `attributes`. Each must be a plain number that it has already."""
    for key, value in attributes.items():
        path, _, name = key.rpartition(".")
        module = dict(model.named_modules()).get(path)
        if (
            module is None
            or type(vars(module).get(name)) not in SCALARS
            or type(value) not in SCALARS
        ):
            raise Error(f"The model has no attribute {key!r}. Pass the model that was compressed.")
        vars(module)[name] = value
        vars(module)[REWRITTEN] = {*vars(module).get(REWRITTEN, ()), name}


def rewritten_attributes(model: nn.Module) -> dict[str, Any]:
    """Return the plain attributes that belong with the weights, as `noting_rewrites` found."""
    return {
        plain_name(f"{path}.{name}").lstrip("."): vars(module)[name]
        for path, module in model.named_modules()
        for name in sorted(vars(module).get(REWRITTEN, ()))
    }
