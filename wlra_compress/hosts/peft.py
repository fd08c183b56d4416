"""Lets PEFT's LoRA attach to compressed layers, and merge into them.

PEFT picks layers by their class and merges by writing to their weights. It has no registry for
other classes that outlives one config, so those steps are wrapped.
"""

from contextlib import ExitStack
from functools import wraps
from typing import Any

import torch
from peft import PeftModel
from peft.tuners import lora, tuners_utils
from peft.tuners.lora import model as lora_model
from torch import nn

from wlra_compress import extensions
from wlra_compress.errors import Error, warn
from wlra_compress.hosts import pretrained
from wlra_compress.layers import CompressedLayer, Site
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.corrected import add_product
from wlra_compress.layers.opened import enclosed_layers
from wlra_compress.storage.state import placeholders
from wlra_compress.surgery.convert import marked, saves_nothing
from wlra_compress.surgery.inventory import adapter_parts

_UNMERGED = "_layers_before_merging"
_dispatch = lora_model.dispatch_default
_save, _inject = PeftModel.save_pretrained, tuners_utils.BaseTuner._inject_parameters
_with_all_linear = tuners_utils._maybe_include_all_linear_layers


def _dense(layer: CompressedLayer) -> Any:
    whole = layer.operation.whole(layer.to_dense(), layer.bias)
    return _like(layer, marked(whole))


def _like(old: CompressedLayer, new: nn.Module) -> nn.Module:
    return Site("", old, old.operation).adopt(new)


def _attach(target: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Let PEFT build its layer around a dense stand-in, then put the compressed layer there."""
    if not isinstance(target, CompressedLayer):
        return _dispatch(target, *args, **kwargs)
    stand_in = _dense(target)
    if (adapted := _dispatch(stand_in, *args, **kwargs)) is None:
        return None
    if not torch.equal(stand_in.weight, _dense(target).weight):
        raise Error(
            "This init_lora_weights rewrites the base weights, and these are compressed. "
            "Use the default initialization."
        )
    adapted.base_layer = target
    return adapted


def _all_linear(config: Any, model: Any) -> Any:
    asked = str(getattr(config, "target_modules", "")).lower() == "all-linear"
    config = _with_all_linear(config, model)
    if asked:
        head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
        skipped = {head, *enclosed_layers(model), *adapter_parts(model)}
        linear = (p for p in compressed_layers(model).items() if p[1].operation.kind == "linear")
        names = {n for n, layer in linear if layer not in skipped and not n.endswith(".base_layer")}
        config.target_modules = set(config.target_modules) | names
    return config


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


def _wrap_merging(kind: Any) -> None:
    dense_merge, dense_unmerge = kind.merge, kind.unmerge

    @wraps(dense_merge)
    def merge(self: Any, safe_merge: bool = False, adapter_names: Any = None) -> None:
        if not isinstance(self.base_layer, CompressedLayer):
            return dense_merge(self, safe_merge, adapter_names)
        for adapter in tuners_utils.check_adapters_to_merge(self, adapter_names):
            if adapter not in self.r:
                continue
            vars(self).setdefault(_UNMERGED, [self.base_layer])
            compressed = isinstance(self.base_layer, CompressedLayer)
            if compressed and (layer := _merged(self, adapter, safe_merge)) is not None:
                plain = saves_nothing(layer) and not layer.bits
                self.base_layer = _dense(layer) if plain else layer
                self.merged_adapters.append(adapter)
                continue
            if compressed:
                warn(
                    "This kind of adapter merges only into dense weights, so its layers take "
                    "their full size again. Leave it unmerged, or compress once more."
                )
                self.base_layer = _dense(self.base_layer)
            dense_merge(self, safe_merge, [adapter])
        return None

    @wraps(dense_unmerge)
    def unmerge(self: Any) -> None:
        if _UNMERGED not in vars(self):
            return dense_unmerge(self)
        (layer,), like = vars(self).pop(_UNMERGED), next(self.base_layer.parameters())
        self.base_layer = layer.to(like.device, like.dtype).train(self.training)
        self.merged_adapters.clear()
        return None

    kind.merge, kind.unmerge = merge, unmerge


@wraps(_save)
def _save_adapter(model: Any, *args: Any, **kwargs: Any) -> Any:
    """Keep loaders from putting the adapter on the dense model, whose name it has."""
    with ExitStack() as undo:
        for config in () if pretrained.is_as_loaded(model) else model.peft_config.values():
            if name := config.base_model_name_or_path:
                undo.callback(setattr, config, "base_model_name_or_path", name)
                config.base_model_name_or_path = f"a compressed copy of {name}"
        return _save(model, *args, **kwargs)


def _inject_parameters(
    tuner: Any, peft_config: Any, model: nn.Module, *args: Any, **kwargs: Any
) -> Any:
    """PEFT adapts a bare weight only as a parameter, and passes over one that it does not find."""
    wanted = tuple(f".{target}" for target in peft_config.target_parameters)
    for key in (key for key in placeholders(model) if f".{key}".endswith(wanted)):
        raise Error(
            f"LoRA cannot attach to {key!r}, which is a compressed parameter and no layer. Leave "
            "it out of the adapter's targets, or compress with it in `ignore=`."
        )
    return _inject(tuner, peft_config, model, *args, **kwargs)


def _adapters(module: nn.Module) -> list[Any]:
    names = getattr(type(module), "adapter_layer_names", ())
    return [module._modules[name] for name in names if module._modules.get(name) is not None]


extensions.WRAPPING_PACKAGES.add("peft")
extensions.ADAPTERS.append(_adapters)
extensions.ADAPTED_NAMES.add("base_layer")
lora_model.dispatch_default = _attach
PeftModel.save_pretrained = _save_adapter
tuners_utils.BaseTuner._inject_parameters = _inject_parameters
tuners_utils._maybe_include_all_linear_layers = _all_linear
for _kind in (lora.Linear, lora.Embedding, lora.Conv2d.__base__):
    _wrap_merging(_kind)
