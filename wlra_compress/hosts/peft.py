"""Lets PEFT's LoRA attach to compressed layers, and merge into them.

PEFT picks layers by their class, and its hook for other classes belongs to one config. So that
hook is set for the time of each injection into a compressed model. PEFT merges by writing to
weights, and a layer can be compressed after it has got its adapter, so merging is wrapped too.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import nn

from wlra_compress import extensions
from wlra_compress.errors import Error, warn
from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import bind, wrap_if
from wlra_compress.layers import CompressedLayer, Site
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.corrected import add_product
from wlra_compress.layers.surgery.convert import marked, saves_nothing
from wlra_compress.layers.surgery.inventory import adapter_parts
from wlra_compress.layers.unfused import enclosed_layers
from wlra_compress.storage.state import placeholders

_UNMERGED = "_layers_before_merging"


def _dense(layer: CompressedLayer) -> Any:
    whole = layer.operation.whole(layer.to_dense(), layer.bias)
    return _like(layer, marked(whole))


def _like(old: CompressedLayer, new: nn.Module) -> nn.Module:
    return Site("", old, old.operation).adopt(new)


def _inject(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    given = bind(original, args, kwargs, ("model", "adapter_name")).arguments
    model, config = given["model"], args[0].peft_config[given["adapter_name"]]
    if str(getattr(config, "target_modules", "")).lower() == "all-linear":
        _list_linear_layers(config, model)
    if config.peft_type != "LORA":
        return original(*args, **kwargs)
    custom, targeted = config._custom_modules, _targeted(config, model)
    _check_parameters(config, model, targeted)
    config._custom_modules = (custom or {}) | {CompressedLayer: partial(_attach, config)}
    try:
        return original(*args, **kwargs)
    finally:
        config._custom_modules = custom
        # In a mixture of experts, PEFT has by now turned some targets into parameters itself.
        _check_parameters(config, model, targeted)


def _attach(lora_config: Any, target: nn.Module, adapter: str, /, **options: Any) -> Any:
    """Let PEFT build its layer around a dense stand-in, then put the compressed layer there."""
    from peft.tuners.lora.layer import dispatch_default

    if not isinstance(target, CompressedLayer):
        return None
    options.pop("config", None)
    stand_in = _dense(target)
    if (adapted := dispatch_default(stand_in, adapter, lora_config, **options)) is None:
        return None
    if not torch.equal(stand_in.weight, _dense(target).weight):
        raise Error(
            "This init_lora_weights rewrites the base weights, and these are compressed. "
            "Use the default initialization."
        )
    adapted.base_layer = target
    return adapted


def _list_linear_layers(config: Any, model: Any) -> None:
    """Spell out "all-linear", by which PEFT would find only the layers that stayed dense."""
    from peft.tuners.tuners_utils import _maybe_include_all_linear_layers

    dense = _maybe_include_all_linear_layers(config, model).target_modules
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    skipped = {head, *enclosed_layers(model), *adapter_parts(model)}
    linear = (p for p in compressed_layers(model).items() if p[1].operation.kind == "linear")
    names = {n for n, layer in linear if layer not in skipped and not n.endswith(".base_layer")}
    config.target_modules = set(dense) | names


def _targeted(config: Any, model: nn.Module) -> set[str]:
    """Name the compressed layers that `config` targets, and that have no adapter."""
    from peft.tuners.tuners_utils import check_target_module_exists

    layers = compressed_layers(model) if config.target_modules else ()
    bare = (name for name in layers if not name.endswith(".base_layer"))
    return {name for name in bare if check_target_module_exists(config, name)}


def _check_parameters(config: Any, model: nn.Module, targeted: set[str]) -> None:
    """PEFT adapts a bare weight only as a parameter, and passes over one that it does not find."""
    if not (wanted := tuple(f".{target}" for target in config.target_parameters or ())):
        return
    if keys := [key for key in placeholders(model) if f".{key}".endswith(wanted)]:
        raise Error(
            f"LoRA cannot attach to {keys[0]!r}, which is a compressed parameter and no layer. "
            "Leave it out of the adapter's targets, or compress with it in `ignore=`."
        )
    if dropped := (targeted & compressed_layers(model).keys()) - _targeted(config, model):
        raise Error(
            f"PEFT takes the compressed layer {min(dropped)!r} for a parameter of fused experts. "
            "Leave it out of the adapter's targets, or compress with it in `ignore=`."
        )


def _merged(module: Any, adapter: str, safe_merge: bool) -> CompressedLayer | None:
    """Return the base layer plus one adapter, or None if that is no sum of two factors."""
    layer = module.base_layer
    plain = adapter not in module.lora_variant and not module.lora_bias.get(adapter)
    if not (plain and adapter in module.lora_A and layer.operation.groups == 1):
        return None
    left = module.lora_B[adapter].weight.flatten(1) * module.scaling[adapter]
    right = module.lora_A[adapter].weight.flatten(1)
    if safe_merge and not (left.isfinite().all() and right.isfinite().all()):
        raise Error(f"The adapter {adapter!r} has NaN or infinite weights. Train it again.")
    return _like(layer, add_product(layer, left.to(layer.reference), right.to(layer.reference)))  # type: ignore[return-value]


def _merge(original: Any, module: Any, /, *args: Any, **kwargs: Any) -> None:
    from peft.tuners.tuners_utils import check_adapters_to_merge

    if not isinstance(module.base_layer, CompressedLayer):
        return original(module, *args, **kwargs)
    given = bind(original, (module, *args), kwargs, ("safe_merge", "adapter_names")).arguments
    safe_merge = given.get("safe_merge", False)
    for adapter in check_adapters_to_merge(module, given.get("adapter_names")):
        if adapter not in module.r:
            continue
        vars(module).setdefault(_UNMERGED, [module.base_layer])
        compressed = isinstance(module.base_layer, CompressedLayer)
        if compressed and (layer := _merged(module, adapter, safe_merge)) is not None:
            plain = saves_nothing(layer) and not layer.bits
            module.base_layer = _dense(layer) if plain else layer
            module.merged_adapters.append(adapter)
            continue
        if compressed:
            warn(
                "This kind of adapter merges only into dense weights, so its layers take "
                "their full size again. Leave it unmerged, or compress once more."
            )
            module.base_layer = _dense(module.base_layer)
        original(module, safe_merge=safe_merge, adapter_names=[adapter])
    return None


def _unmerge(original: Any, module: Any, /, *args: Any, **kwargs: Any) -> None:
    if _UNMERGED not in vars(module):
        return original(module, *args, **kwargs)
    (layer,), like = vars(module).pop(_UNMERGED), next(module.base_layer.parameters())
    module.base_layer = layer.to(like.device, like.dtype).train(module.training)
    module.merged_adapters.clear()
    return None


def _save_adapter(original: Any, model: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Keep loaders from putting the adapter on the dense model, whose name it has."""
    with ExitStack() as undo:
        for config in () if pretrained.is_as_loaded(model) else model.peft_config.values():
            if name := config.base_model_name_or_path:
                undo.callback(setattr, config, "base_model_name_or_path", name)
                config.base_model_name_or_path = f"a compressed copy of {name}"
        return original(model, *args, **kwargs)


def _adapters(module: nn.Module) -> list[Any]:
    names = getattr(type(module), "adapter_layer_names", ())
    return [module._modules[name] for name in names if module._modules.get(name) is not None]


extensions.WRAPPING_PACKAGES.add("peft")
extensions.ADAPTERS.append(_adapters)
extensions.ADAPTED_NAMES.add("base_layer")
_wrap = partial(wrap_if, pretrained.has_our_layers)
_wrap("peft.tuners.tuners_utils:BaseTuner.inject_adapter", _inject)
_wrap("peft:PeftModel.save_pretrained", _save_adapter)
# All convolutions share the methods of one base class.
for _kind in ("Linear", "Embedding", "Conv2d"):
    _wrap(f"peft.tuners.lora:{_kind}.merge", _merge)
    _wrap(f"peft.tuners.lora:{_kind}.unmerge", _unmerge)
