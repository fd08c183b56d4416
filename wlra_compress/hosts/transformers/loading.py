"""Makes `from_pretrained` of transformers open compressed models, as a registered quantizer."""

import re
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers.modeling_utils import PreTrainedModel
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.errors import Error, warn, wrap_errors
from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import relying_on, unsupported
from wlra_compress.hosts.transformers.models import SAFE_LOADING, configured, refuse_missing
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers.matrices import QuantizedMatrix
from wlra_compress.layers.surgery.swap import in_role_of, plain_name
from wlra_compress.storage.config import read_config
from wlra_compress.storage.manifest import FORMAT
from wlra_compress.storage.reader import read_weights
from wlra_compress.storage.reshaping import Reshaping
from wlra_compress.storage.state import set_attributes
from wlra_compress.storage.transaction import reading
from wlra_compress.tensor_files import TensorFile, version_of

_STEPS = ("_process_model_before_weight_loading", "_process_model_after_weight_loading")


@register_quantization_config(FORMAT)
class WlraConfig(QuantizationConfigMixin):  # type: ignore[misc]
    def __init__(self, **settings: Any) -> None:
        self.__dict__.update(settings, quant_method=FORMAT)


@register_quantizer(FORMAT)
class WlraQuantizer(HfQuantizer):  # type: ignore[misc]
    """Hides the dense weights of compressed layers while transformers loads the rest."""

    requires_calibration = is_trainable = is_qat_trainable = is_compileable = True

    def is_serializable(self, *_: Any, **__: Any) -> bool:
        return True

    def validate_environment(self, *_: Any, **__: Any) -> None:
        # With a quantizer, transformers checks no shapes, so it would take the placeholders.
        if not all(hasattr(HfQuantizer, step) for step in _STEPS):
            raise unsupported("transformers", "its quantizers have other steps")

    @relying_on("transformers")
    def _process_model_before_weight_loading(
        self, model: Any, checkpoint_files: Any = None, **_: Any
    ) -> None:
        if not checkpoint_files:
            raise Error("A compressed model loads from files. For a state dict, use reshape_for.")
        self._files, settings = [*map(Path, checkpoint_files)], self.quantization_config.to_dict()
        with reading(self._files[0].parent), torch.device("cpu"):
            self._versions = [version_of(file) for file in self._files]
            self._saved = _named_for(model, read_weights(self._files, settings, read_file=_read))
            self._reshaping = reshaping = Reshaping.of(model, self._saved)
        set_attributes(model, _named_for(model, settings.get("attributes", {})))
        reshaping.add_biases()
        places = {old: [*old._parameters, *old._buffers] for old in reshaping.replacements}
        places |= {unfusing.module: list(unfusing.layout) for unfusing in reshaping.unfusings}
        self._hidden = ExitStack()
        for module, names in places.items():
            _hide(module, names, self._hidden)
        if next(model.parameters(), None) is None:
            # OLMo's norms have no weights, and transformers would ask a parameter for the device.
            model._kernels_device = torch.device("cpu")
            self._hidden.callback(delattr, model, "_kernels_device")
        paths = {path for path, m in model.named_modules(remove_duplicate=False) if m in places}
        self._ties = model.all_tied_weights_keys
        ties = self._ties.items()
        kept = (tie for tie in ties if not any(key.rpartition(".")[0] in paths for key in tie))
        model.all_tied_weights_keys = dict(kept)
        ours = (re.escape(path.removeprefix(f"{model.base_model_prefix}.")) for path in paths)
        # Older releases of transformers keep a list here, and newer ones a set.
        ignored = model._keys_to_ignore_on_load_unexpected
        kind = set if isinstance(ignored, set) else list
        patterns = [*(ignored or ()), *(rf"{path}\." for path in ours)]
        # A folder of the commands also has the buffers that are in no state dict.
        loose = dict(model.named_buffers()).keys() - model.state_dict().keys()
        patterns += [re.escape(key.removeprefix(f"{model.base_model_prefix}.")) for key in loose]
        model._keys_to_ignore_on_load_unexpected = kind(patterns)

    @relying_on("transformers")
    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        self._hidden.close()
        if self._versions != [version_of(file) for file in self._files]:
            folder = self._files[0].parent
            raise Error(f"{folder} was saved to while it was being loaded. Load it again.")
        reshaping, fresh = self._reshaping, set[Tensor]()
        reshaping.biases.clear()
        for layer in (*reshaping.replacements.values(), *(o.layers for o in reshaping.unfusings)):
            fresh.update(layer.parameters(), layer.buffers())
        with reshaping.applied():
            _fill(model, fresh, self._saved)
        # The new layers were made before the model was put into eval mode.
        model.train(model.training)
        _follow_device_map(reshaping.replacements)
        if "disk" in getattr(model, "hf_device_map", {}).values():
            warn("Compressed layers are not offloaded. They stay in memory.")
        model.all_tied_weights_keys = self._ties
        pretrained.mark_as_loaded(model)
        # It is now the model that was saved, and needs no quantizer to train, move or save.
        self.remove_quantization_config(model)
        for part in (part for part in model.modules() if isinstance(part, PreTrainedModel)):
            vars(part.config).pop("_is_quantized", None)
        return model


def load(folder: Path) -> nn.Module:
    """Open a `folder` of `save_pretrained`, and run no code that it names."""
    config = read_config(folder) or {}
    with wrap_errors(f"{folder} cannot be loaded", "Pass the uncompressed model to load."):
        named = {"class": config["architectures"][0], "attention": "eager", "config": config}
        kind, settings = configured(named)
        settings.quantization_config = config["quantization_config"]
        model, loading = kind.from_pretrained(folder, config=settings, **SAFE_LOADING)
    refuse_missing(str(folder), loading["missing_keys"])
    return model


def _read(path: Path) -> dict[str, Tensor]:
    """Read the packed codes, and only map the rest, most of which transformers reads itself."""
    file = TensorFile(path)
    codes = (key for key, tensor in file.meta.items() if tensor.dtype == torch.uint8)
    return load_file(path) | {key: file.read(key) for key in codes}


def _named_for(model: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """Add or drop the prefix of the base model, as transformers does when it changes the head."""
    prefix = f"{model.base_model_prefix}."
    wanted, found = (
        any(k.startswith(prefix) for k in keys) for keys in (model.state_dict(), saved)
    )
    added = prefix if wanted and not found else ""
    return {plain_name(added + (k if wanted else k.removeprefix(prefix))): saved[k] for k in saved}


def _hide(module: nn.Module, names: list[str], undo: ExitStack) -> None:
    """Turn tensors on the meta device into attributes, which initializers can still write to."""
    for name in names:
        table: dict[str, Any] = module._buffers if name in module._buffers else module._parameters
        vars(module)[name] = value = table.pop(name)
        undo.callback(table.__setitem__, name, value)
        undo.callback(vars(module).pop, name)


def _fill(model: Any, fresh: set[Tensor], saved: dict[str, Tensor]) -> None:
    """Give the `fresh` tensors, which are on the meta device, their values and their devices."""
    dtype, placed = model.config.dtype, dict[int | str, Tensor]()
    wide = model._get_dtype_plan(dtype) if hasattr(model, "_get_dtype_plan") else {}
    for path, module in model.named_modules():
        for name, old in [*module._parameters.items(), *module._buffers.items()]:
            if old is None or old not in fresh:
                continue
            key = plain_name(f"{path}.{name}")
            value = saved.get(key) if old.numel() else torch.empty_like(old, device="cpu")
            if value is None or (old.numel() and value.shape != old.shape):
                raise Error(f"The folder lacks {key!r} of shape {tuple(old.shape)}. Save again.")
            encoded = isinstance(module, QuantizedMatrix) and name in module._buffers
            widened = old.dtype == dtype and not encoded and any(part in key for part in wide)
            if (source := id(saved[key]) if key in saved else key) not in placed:
                wanted = torch.float32 if widened else old.dtype
                new = copy_on_write(value).to(_device_at(model, path), wanted)
                placed[source] = in_role_of(old, new)
            setattr(module, name, placed[source])


def _follow_device_map(replacements: dict[nn.Module, nn.Module]) -> None:
    """Let each new layer fetch its inputs to its own device, as accelerate made the old one do."""
    for old, new in replacements.items():
        if "_hf_hook" in vars(old):
            from accelerate.hooks import AlignDevicesHook, add_hook_to_module

            for name in ("_hf_hook", "_old_forward"):
                vars(new).pop(name, None)
            add_hook_to_module(new, AlignDevicesHook(device_of(new)))


def _device_at(model: nn.Module, path: str) -> Any:
    """Return the device on which the module at `path`, or the nearest one around it, computes."""
    module = model.get_submodule(path)
    hooked = getattr(getattr(module, "_hf_hook", None), "execution_device", None)
    mapped = getattr(model, "hf_device_map", {}).get(path)
    # A layer that the map names has lost its hook in the swap.
    hooked = mapped if hooked is None and mapped not in ("cpu", "disk") else hooked
    tensors = chain(module.parameters(), module.buffers())
    device = next((t.device for t in tensors if not t.is_meta), None) if hooked is None else hooked
    if device is not None:
        return device
    return _device_at(model, path.rpartition(".")[0]) if path else "cpu"
