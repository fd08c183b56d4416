"""Lists the layers of a model, and says which can be replaced."""

from collections import Counter
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import parametrization_parts, sources_of
from wlra_compress.layers.hooks import user_hooks
from wlra_compress.layers.site import site_of, tie_together
from wlra_compress.layers.sites.custom_linear import linear_operation
from wlra_compress.layers.surgery.references import captured_modules, held_by_hooks
from wlra_compress.layers.surgery.selection import Inventory, NothingToCompress
from wlra_compress.layers.surgery.swap import plain_name
from wlra_compress.layers.unfused import Unfused, enclosed_layers

TIED = "it is tied to another module"
_LARGE = 1024


def take_inventory(model: nn.Module, tables: bool = False) -> Inventory:
    """List the layers of an unwrapped `model`. Embeddings and ties are sites only with `tables`."""
    if site_of(model):
        raise Error(
            f"The model is itself one {type(model).__name__}, so there is no place to swap it. "
            "Pass torch.nn.Sequential(layer) with `targets='0'`."
        )
    layers = compressed_layers(model).values()
    inner = {part for layer in layers for child in layer.children() for part in child.modules()}
    for module in model.modules():
        if (parts := parametrization_parts(module)) and site_of(module) and not _is_unfused(module):
            inner.update(parts)
    inventory = _list_layers(model, inner, tables)
    _sort_out_sites(inventory, model, inner, tables)
    _list_other_weights(inventory, model, inner, tables)
    if not inventory.aliases and not inventory.others:
        raise NothingToCompress(
            f"{type(model).__name__} has no layer to compress. "
            "Pass a model that holds linear or convolutional layers. Embeddings take `shrink=`."
        )
    return inventory


def owner_of(name: str) -> str:
    """Name the module that computes with the weight `name`, even if through a parametrization."""
    return name.rpartition(".")[0].partition(".parametrizations.")[0]


def adapter_parts(model: nn.Module) -> set[nn.Module]:
    """Return the modules of `model` that hold adapters' own weights, such as LoRA's."""
    holders = (h for find in extensions.ADAPTERS for m in model.modules() for h in find(m))
    return {part for holder in holders for part in holder.modules()}


def is_large(tensor: Tensor) -> bool:
    """Tell whether `tensor` is a weight that is worth quantizing, or a line in the report."""
    return not nn.parameter.is_lazy(tensor) and tensor.ndim > 1 and tensor.numel() >= _LARGE


def is_plain(weight: Any) -> bool:
    """Tell whether `weight` is an ordinary parameter, in floats of at least 16 bits."""
    return type(weight) is nn.Parameter and weight.is_floating_point() and weight.itemsize > 1


def _list_layers(model: nn.Module, inner: set[nn.Module], tables: bool) -> Inventory:
    inventory, enclosed = Inventory({}, {}, {}, {}, {}, {}, {}), enclosed_layers(model)
    first_names: dict[nn.Module, str] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        site = None if module in inner else site_of(module, plain_name(path))
        if not (_is_quantized(module) or (site and (tables or not site.operation.looks_up))):
            continue
        name = first_names.setdefault(module, plain_name(path))
        if not _is_unfused(module):
            inventory.aliases[plain_name(path)], inventory.modules[name] = name, module
        if module in enclosed or path.rpartition(".")[2] in extensions.ADAPTED_NAMES:
            inventory.owners.setdefault(owner_of(plain_name(path)), []).append(name)
        if site is None:
            inventory.obstacles[name] = "it is quantized"
        elif any(nn.parameter.is_lazy(p) for p in module.parameters()):
            inventory.obstacles[name] = "it is lazy and has not run yet"
        else:
            inventory.users.setdefault(name, replace(site, enclosed=module in enclosed))
    for path, module in model.named_modules():
        for key, places in module._unfused_layout.items() if isinstance(module, Unfused) else ():
            # A weight that is split among layers goes by its own name too.
            if len(places) > 1 and places[0][1] == "weight":
                names = [plain_name(f"{path}.{n}".lstrip(".")) for n in (key, *dict(places))]
                inventory.owners[names[0]] = [n for n in names[1:] if n in inventory.modules]
    return inventory


def _sort_out_sites(
    inventory: Inventory, model: nn.Module, inner: set[nn.Module], tables: bool
) -> None:
    outer = (module for module in model.modules() if module not in inner)
    owners = Counter(id(p) for m in outer for p in m.parameters(not inner.isdisjoint(m.children())))
    captured = (pair for pair in captured_modules(model).items() if "forward" not in vars(pair[0]))
    held = {module: f"the function {name!r} holds on to it" for module, name in captured}
    held |= dict.fromkeys(held_by_hooks(model), "a hook on another module holds on to it")
    held |= dict.fromkeys(adapter_parts(model), "it belongs to an adapter")
    for part in model.modules():
        if isinstance(part, nn.MultiheadAttention) and not isinstance(part, Unfused):
            held[part.out_proj] = "MultiheadAttention reads its weight and never calls it"
    for site in tie_together(inventory.users.values()):
        reasons = {user.name: held.get(user.module) or _obstacle(user) for user in site.users}
        if any(reasons.values()) or _stays_tied(site, owners, tables):
            inventory.obstacles.update({n: r or TIED for n, r in reasons.items()})
        else:
            shared = (user.name for user in site.users if owners[id(user.bias)] > 1)
            inventory.sites[site.name] = replace(site, shared_biases=tuple(shared))


def _list_other_weights(
    inventory: Inventory, model: nn.Module, inner: set[nn.Module], tables: bool
) -> None:
    listed = [*inventory.modules.values(), *inner]
    seen = {t for module in listed for t in chain(module.parameters(), module.buffers())}
    for path, module in model.named_modules():
        for key, tensor in chain(module._parameters.items(), module._buffers.items()):
            if tensor is None or tensor in seen or not is_large(tensor):
                continue
            seen.add(tensor)
            name = plain_name(f"{path}.{key}".lstrip("."))
            reason = "only a byte budget compresses it"
            if key in module._buffers:
                reason = "it is a buffer"
            elif tables:
                reason = "its module cannot hold it quantized"
            elif (site := site_of(module)) and key == "weight" and site.operation.looks_up:
                name = plain_name(path)
            inventory.others[name] = tensor, reason
            for alias in (name, plain_name(path)):
                inventory.owners.setdefault(alias, [])


def _is_unfused(module: nn.Module) -> bool:
    return any(isinstance(part, Unfused) for part in module.modules())


def _is_quantized(module: nn.Module) -> bool:
    quantized = type(module).__module__.startswith("torch.ao.nn.") and hasattr(module, "scale")
    return quantized and hasattr(module, "weight")


def _stays_tied(site: Site, owners: Counter[int], tables: bool) -> bool:
    """Tell whether a swap would undo a tie. Only a quantized matrix can serve several users."""
    if not tables or site.computed:
        return any(owners[id(p)] > 1 for p in site.module.parameters())
    alike = all(user.operation.takes_rows and user.shape == site.shape for user in site.users)
    ways = {user.operation.to_matrix(torch.empty(1, 2, device="meta")).shape for user in site.users}
    held_elsewhere = owners[id(site.parameter)] > len(site.users)
    return held_elsewhere or (bool(site.tied) and not (alike and len(ways) == 1))


def _obstacle(site: Site) -> str:
    module = site.module
    ours = (kind for kind in type(module).__mro__ if kind.__module__.startswith("wlra_compress."))
    known: tuple[Any, ...] = (*ours, *site.operation.types())
    if _is_unfused(module):
        return "its weight is listed on its own"
    if not isinstance(site.parameter, nn.Parameter):
        return "its weight is no parameter, and is computed in an unknown way"
    usual = any(type(module).forward is kind.forward for kind in known)
    if "forward" in vars(module) or not (usual or linear_operation(module) == site.operation):
        return "it has its own forward"
    if user_hooks(module) and not site.compressed and _holds_more(module):
        return "its hooks may use its further tensors or modules, which a swap would lose"
    weight = site.parameter
    if not is_plain(weight):
        return "its weight is quantized, sharded or complex"
    return site.operation.obstacle(module) if weight.numel() else "it is empty"


def _holds_more(module: nn.Module) -> bool:
    held = {name for name, _ in chain(module.named_parameters(), module.named_buffers())}
    usual = {name for role in ("weight", "bias") for name in sources_of(module, role)}
    return bool(held - usual or module._modules.keys() - {"parametrizations"})
