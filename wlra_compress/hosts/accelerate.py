"""Brings a model that accelerate has spread over devices, or offloaded, onto one device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.errors import warn, wrap_errors
from wlra_compress.layers.surgery.swap import in_role_of, undo_log

_ADDED = ("_hf_hook", "_old_forward", "forward", "hf_device_map", "to", "cuda", "xpu", "npu")


class Undispatched:
    """Shows `model` without accelerate's hooks. For a model that has none, it does nothing."""

    def __init__(self, model: nn.Module) -> None:
        self._hooked = [module for module in model.modules() if "_hf_hook" in vars(module)]
        self._tensors: list[tuple[dict[str, Any], str, Tensor]] = []
        if not self._hooked:
            return
        devices = {parameter.device for parameter in model.parameters()}
        device = devices.copy().pop() if len(devices) == 1 else torch.device("cpu")
        device = torch.device("cpu") if device.type == "meta" else device
        if any(used.type not in ("cpu", "meta") and used != device for used in devices):
            warn(
                "The model is spread over devices, so it is compressed on the CPU, and the "
                "result is there too. Move or dispatch that afterwards."
            )
        offloaded, moved = self._offloaded(), dict[Tensor, Tensor]()
        ties = _lost_ties(model, offloaded)
        for module in model.modules():
            for held in (module._parameters, module._buffers):
                for name, old in held.items():
                    if old is None or old.device == device:
                        continue
                    if (old := ties.get(old, old)) not in moved:
                        new = offloaded.get(old, old).detach().to(device, old.dtype)
                        moved[old] = in_role_of(old, new)
                    self._tensors.append((held, name, moved[old]))

    @contextmanager
    def applied(self, trial: bool = True) -> Iterator[None]:
        """Take the hooks off. A failure, or the end of a `trial`, puts all back as it was."""
        with undo_log(trial) as undo:
            for held_by in map(vars, self._hooked):
                undo.callback(
                    held_by.update, {name: held_by.pop(name) for name in _ADDED if name in held_by}
                )
            for held, name, tensor in self._tensors:
                if name in held:
                    undo.callback(held.__setitem__, name, held[name])
                    held[name] = tensor
            yield

    def _offloaded(self) -> dict[Tensor, Tensor]:
        found = {}
        for module in self._hooked:
            for hook in getattr(module._hf_hook, "hooks", [module._hf_hook]):
                if not getattr(hook, "offload", False):
                    continue
                deep = hook.place_submodules
                held = *module.named_parameters("", deep), *module.named_buffers("", deep)
                for name, tensor in held:
                    if tensor.is_meta:
                        with wrap_errors(f"The offloaded {name!r} is gone", "Load it again."):
                            found[tensor] = hook.weights_map[name]
        return found


def _lost_ties(model: nn.Module, offloaded: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """Map offloaded weights to those that they are tied to. Each has its own empty parameter."""
    firsts: dict[tuple[int, torch.Size], Tensor] = {}
    ties = {old: firsts.setdefault((t.data_ptr(), t.shape), old) for old, t in offloaded.items()}
    for part in model.modules():
        named = getattr(part, "all_tied_weights_keys", None) or {}
        parameters = dict(part.named_parameters(remove_duplicate=False)) if named else {}
        for target, source in (map(parameters.get, names) for names in named.items()):
            both = {target, source} <= offloaded.keys()
            if both and torch.equal(offloaded[target], offloaded[source]):  # type: ignore[index]
                ties[target] = ties[source]  # type: ignore[index]
    return ties


extensions.PREPARATIONS.append(Undispatched)
