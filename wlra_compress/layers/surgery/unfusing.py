"""Unfuses the modules that compute with their weights themselves, and restores them."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, jit, nn
from torch.nn.utils import parametrize

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.computed import parametrization_parts
from wlra_compress.layers.site import site_of
from wlra_compress.layers.sites import FUSED
from wlra_compress.layers.sites.loose import UnfusedWeights, is_stack
from wlra_compress.layers.surgery.inventory import TIED, adapter_parts, is_large, is_plain
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.layers.surgery.swap import plain_name, undo_log
from wlra_compress.layers.unfused import (
    LAYERS,
    Unfused,
    WeightPlaces,
    enclosed_layers,
    unfused_class,
)


class Unfusing:
    """The layers that a `module` of this `kind` has while unfused. They share its storage."""

    def __init__(
        self, module: nn.Module, kind: type[Unfused], layout: WeightPlaces | None = None
    ) -> None:
        self.module, self._kind, self._class = module, kind, type(module)
        self.layout = kind._layout_of(module) if layout is None else layout
        self.pieces: dict[Tensor, list[nn.Parameter]] = {}
        """The parameters that are split among several layers, and their parts."""
        tensors: dict[str, dict[str, nn.Parameter]] = {}
        for name, places in self.layout.items():
            parts = [whole := module.get_parameter(name)]
            if len(places) > 1:
                chunks = whole.detach().chunk(len(places))
                parts = [nn.Parameter(chunk, whole.requires_grad) for chunk in chunks]
                self.pieces[whole] = parts
            for (layer, role), part in zip(places, parts, strict=True):
                tensors.setdefault(layer, {})[role] = part
        self.layers = nn.Module()
        self.layers._modules.update(
            {name: kind._new_layer(**held) for name, held in tensors.items()}
        )

    def serves(self, replaced: Collection[nn.Module]) -> bool:
        """Tell whether the module must stay unfused once these layers are `replaced`."""
        others = () if self._kind._torch_class is nn.Module else self.module.children()
        return any(layer in replaced for layer in (*self.layers.children(), *others))

    def apply(self, undo: ExitStack) -> None:
        module, state = self.module, vars(self.module)
        if type(module) is not self._class:
            raise Error("The model's layers have been replaced since. Make a new Compressor.")
        undo.callback(
            state.update, {key: state.pop(key) for key in self._kind._caches if key in state}
        )
        undo.callback(state.update, _parameters=module._parameters)
        state["_parameters"] = {n: p for n, p in module._parameters.items() if n not in self.layout}
        module._modules[LAYERS] = self.layers.train(module.training)
        state["_unfused_layout"] = self.layout
        undo.callback(module._modules.pop, LAYERS)
        undo.callback(state.pop, "_unfused_layout")
        object.__setattr__(module, "__class__", unfused_class(self._kind, self._class))  # type: ignore[arg-type]
        undo.callback(object.__setattr__, module, "__class__", self._class)


@contextmanager
def unfused(unfusings: Iterable[Unfusing], trial: bool = True) -> Iterator[None]:
    """Apply the `unfusings`. A failure, or the end of a `trial`, restores their modules."""
    with undo_log(trial) as undo:
        for unfusing in unfusings:
            unfusing.apply(undo)
        yield


def restore_module(module: Unfused) -> None:
    """Give an unfused `module`, whose layers are all dense, its own class and parameters back."""
    weights = {name: module._read_weight(name) for name in module._unfused_layout}
    kind = module._unfused_kind
    del module._modules[LAYERS], vars(module)["_unfused_layout"]
    object.__setattr__(module, "__class__", module._original_class)
    for name, weight in weights.items():
        is_parameter = isinstance(weight, nn.Parameter)
        module._parameters[name] = weight if is_parameter else nn.Parameter(weight.detach().clone())  # type: ignore[assignment]
    if kind._caches:
        module._init_flat_weights()


def find_fused(model: nn.Module) -> list[Unfusing]:
    """Find the recurrent and attention modules in `model` whose weights are plain and unshared."""
    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))

    def can_unfuse(module: nn.Module) -> bool:
        held = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        plain = all(is_plain(p) and owners[p] == 1 for p in held.values())
        derived = any(name.endswith(("_g", "_orig", "_raw")) for name in held)
        return plain and not (derived or "forward" in vars(module) or _has_own_state(module))

    intact = (module for module in model.modules() if not isinstance(module, Unfused))
    pairs = ((m, kind) for m in intact for kind in FUSED if isinstance(m, kind._torch_class))
    return [Unfusing(module, kind) for module, kind in pairs if can_unfuse(module)]


def find_loose(model: nn.Module, inventory: Inventory, read: Collection[str]) -> list[Unfusing]:
    """Find the large weights of `model` that belong to no site of its `inventory`.

    The weights of the layers named in `read`, which the model uses outside of their calls, are
    among them.
    """
    users = inventory.users.items()
    usable = (u for n, u in users if inventory.obstacles.get(n, TIED) == TIED and n not in read)
    taken = {part for u in usable for part in (u.module, *parametrization_parts(u.module))}
    taken |= enclosed_layers(model) | adapter_parts(model)
    taken |= {part for layer in compressed_layers(model).values() for part in layer.modules()}
    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    found = []
    for module in model.modules():
        if module not in taken and _may_be_loose(module) and not _has_own_state(module):
            plain = ((n, p) for n, p in module._parameters.items() if p is not None and is_plain(p))
            names = [n for n, p in plain if is_large(p) and (p.is_meta or p.isfinite().all())]
            stacks = [
                n for n in names if is_stack(module.get_parameter(n).shape) and not site_of(module)
            ]
            stacks = [name for name in stacks if owners[module.get_parameter(name)] == 1]
            found += [_loose(module, names, stacks)] if names else []
    return found


def find_saved_unfused(model: nn.Module, keys: Iterable[str]) -> list[Unfusing]:
    """Find the modules of `model` that were unfused when tensors were saved under these `keys`."""
    paths = {key[:end] for key in keys for end, mark in enumerate(key) if mark == "."}
    fused, found = {unfusing.module: unfusing for unfusing in find_fused(model)}, []
    for path, module in model.named_modules():
        prefix = plain_name(f"{path}.") if path else ""
        if module in fused:
            if any(prefix + name in paths for name in fused[module].layers._modules):
                found.append(fused[module])
        elif _may_be_loose(module):
            large = [n for n, p in module._parameters.items() if p is not None and is_large(p)]
            stacks = [
                n for n in large if f"{prefix}{n}_0" in paths and not hasattr(module, f"{n}_0")
            ]
            if names := [name for name in large if prefix + name in paths or name in stacks]:
                found.append(_loose(module, names, stacks))
    return found


def _loose(module: nn.Module, names: list[str], stacks: list[str]) -> Unfusing:
    """Give each weight a layer of its name, and each matrix of the `stacks` a numbered one."""
    layout = {name: [(name, "weight")] for name in names}
    for name in stacks:
        layout[name] = [(f"{name}_{n}", "weight") for n in range(len(module.get_parameter(name)))]
    return Unfusing(module, UnfusedWeights, layout)


def _may_be_loose(module: nn.Module) -> bool:
    """Rule out modules that keep their own list of their weights, or would run one more child."""
    if isinstance(module, Unfused | nn.RNNBase | jit.ScriptModule):
        return False
    runs_children = isinstance(module, nn.Sequential | nn.ModuleList | nn.ModuleDict)
    return not runs_children or isinstance(module, parametrize.ParametrizationList)


def _has_own_state(module: nn.Module) -> bool:
    """Tell whether `module` computes its weights, or saves and loads them in its own way."""
    hooks = module._state_dict_hooks or module._load_state_dict_pre_hooks
    return parametrize.is_parametrized(module) or bool(hooks)
