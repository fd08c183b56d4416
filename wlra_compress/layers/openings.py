"""Finds the modules of a model that are to be opened."""

from collections import Counter
from collections.abc import Collection, Iterable

from torch import jit, nn
from torch.nn.utils import parametrize

from wlra_compress.layers.adapters import adapter_parts
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import parametrization_parts
from wlra_compress.layers.inventory import TIED, is_large, is_plain
from wlra_compress.layers.opened import Opened, Opening, enclosed_layers
from wlra_compress.layers.selection import Inventory
from wlra_compress.layers.sites import FUSED
from wlra_compress.layers.sites.loose import OpenedWeights
from wlra_compress.layers.swap import plain_name


def fused_openings(model: nn.Module) -> list[Opening]:
    """Find the recurrent and attention modules whose weights are plain and their own."""
    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))

    def openable(module: nn.Module) -> bool:
        own = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        plain = all(is_plain(p) and owners[p] == 1 for p in own.values())
        derived = any(name.endswith(("_g", "_orig", "_raw")) for name in own)
        return plain and not (derived or "forward" in vars(module) or _has_own_state(module))

    return [
        Opening(module, kind)
        for module in model.modules()
        for kind in FUSED
        if isinstance(module, kind._stock) and not isinstance(module, Opened) and openable(module)
    ]


def loose_openings(model: nn.Module, inventory: Inventory, read: Collection[str]) -> list[Opening]:
    """Find the large weights that are no site's, or that the model reads outside of a call."""
    users = inventory.users.items()
    usable = (u for n, u in users if inventory.obstacles.get(n, TIED) == TIED and n not in read)
    taken = {part for u in usable for part in (u.module, *parametrization_parts(u.module))}
    taken |= enclosed_layers(model) | adapter_parts(model)
    taken |= {part for layer in compressed_layers(model).values() for part in layer.modules()}
    found = []
    for module in model.modules():
        if module not in taken and _may_be_loose(module) and not _has_own_state(module):
            own = ((n, p) for n, p in module._parameters.items() if p is not None and is_plain(p))
            names = [n for n, p in own if is_large(p) and (p.is_meta or p.isfinite().all())]
            found += [_loose(module, names)] if names else []
    return found


def saved_openings(model: nn.Module, keys: Iterable[str]) -> list[Opening]:
    """Find the modules that were open when tensors were saved under these `keys`."""
    paths = {key[:end] for key in keys for end, mark in enumerate(key) if mark == "."}
    fused, found = {opening.module: opening for opening in fused_openings(model)}, []
    for path, module in model.named_modules():
        prefix = plain_name(f"{path}.") if path else ""
        if module in fused:
            if any(prefix + name in paths for name in fused[module].layers._modules):
                found.append(fused[module])
        elif _may_be_loose(module):
            own = (n for n, p in module._parameters.items() if p is not None and is_large(p))
            if names := [name for name in own if prefix + name in paths]:
                found.append(_loose(module, names))
    return found


def _loose(module: nn.Module, names: list[str]) -> Opening:
    return Opening(module, OpenedWeights, {name: [(name, "weight")] for name in names})


def _may_be_loose(module: nn.Module) -> bool:
    """Rule out those that keep their own list of their weights, or would run one more child."""
    if isinstance(module, Opened | nn.RNNBase | jit.ScriptModule):
        return False
    runs_children = isinstance(module, nn.Sequential | nn.ModuleList | nn.ModuleDict)
    return not runs_children or isinstance(module, parametrize.ParametrizationList)


def _has_own_state(module: nn.Module) -> bool:
    """Tell whether `module` computes its weights, or saves and loads them in its own way."""
    hooks = module._state_dict_hooks or module._load_state_dict_pre_hooks
    return parametrize.is_parametrized(module) or bool(hooks)
