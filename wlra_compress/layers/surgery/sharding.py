"""Shows a model that `fully_shard` has sharded as a whole one, whose weights are in files."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, warn
from wlra_compress.layers.hooks import HOOK_TABLES
from wlra_compress.layers.matrices import QuantizedMatrix
from wlra_compress.layers.surgery.swap import in_role_of, refill
from wlra_compress.tensor_files import temporary_file

_HOOKS = ("_state_dict_pre_hooks", "_load_state_dict_pre_hooks", "_load_state_dict_post_hooks")
_MARKS = ("__composable_api_state_key", "_is_fsdp_managed_module", "_fsdp_use_orig_params")
_ROOMY = 4
"""The whole model is put on a GPU that has so many times its size free."""
_CPU = torch.device("cpu")


def is_sharded(model: nn.Module) -> bool:
    """Tell whether any part of `model` is sharded, by FSDP2 or as a DTensor."""
    return bool(_units(model)) or any(map(_is_shard, model.parameters()))


def refuse_sharded(model: nn.Module, what: str, fix: str = "") -> None:
    """Refuse a sharded `model`. The message names the action `what`, and gives the `fix`."""
    if is_sharded(model):
        fix = fix or "Pass the result of compress, or save the model and load it again."
        raise Error(f"{what} does not support a sharded model. {fix}")


class Unsharded:
    """The tensors that `model` has without FSDP2. Other models need none.

    All processes must make one together. Weights are gathered one at a time, and go to temporary
    files, which the system pages in and out. With `keep=False`, this process joins the all-gather
    but stores nothing. With `on_device`, the weights stay on a GPU that has room for them.
    """

    def __init__(self, model: nn.Module, keep: bool = True, on_device: bool = False) -> None:
        self._model, self._units = model, _units(model)
        self._whole: dict[tuple[nn.Module, str], Tensor] = {}
        _check_supported(model)
        for unit in self._units:
            unit.reshard()
        if not self._units:
            return
        places = [(m, n, p) for m in model.modules() for n, p in m._parameters.items()]
        shards = dict.fromkeys(p for _, _, p in places if p is not None and _is_shard(p))
        self._device = _device_for(shards) if on_device else _CPU
        gathered = map(_gathered, shards)
        if not keep:
            for _ in gathered:
                pass
            return
        tensors = _in_files(gathered) if self._device == _CPU else list(gathered)
        wholes = {old: in_role_of(old, new) for old, new in zip(shards, tensors, strict=True)}
        for module, name, old in places:
            if old in wholes:
                if isinstance(module, QuantizedMatrix):
                    wholes[old].data = wholes[old].data.reshape(())
                self._whole[module, name] = wholes[old]

    @contextmanager
    def applied(self, trial: bool = True) -> Iterator[None]:
        """Take FSDP2 off the model within this context. Only a `trial` is allowed on it."""
        if self._units and not trial:
            raise Error(
                "A sharded model cannot be changed in place. Leave `inplace` and `optimizer` out, "
                "then call fully_shard on result.model, and make a new optimizer."
            )
        with ExitStack() as undo:
            for unit in self._units:
                undo.callback(object.__setattr__, unit, "__class__", type(unit))
                object.__setattr__(unit, "__class__", type(unit).__bases__[-1])
            moved: dict[Tensor, Tensor] = {}
            for module in self._model.modules() if self._units else ():
                _unhook(module, undo)
                tables: list[dict[str, Any]] = [module._parameters, module._buffers]
                for held in tables:
                    undo.callback(held.update, dict(held))
                    for name, old in held.items():
                        new = self._whole.get((module, name), old)
                        if new is not None and new.device != self._device:
                            there = in_role_of(new, new.detach().to(self._device))
                            new = moved.setdefault(new, there)
                        held[name] = new
            yield


def _units(model: nn.Module) -> list[Any]:
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", None)
    return [module for module in model.modules() if isinstance(module, kind)] if kind else []


def _is_shard(tensor: Tensor) -> bool:
    return hasattr(tensor, "full_tensor")


def _check_supported(model: nn.Module) -> None:
    for module in model.modules():
        if type(module).__name__ == "FullyShardedDataParallel":
            raise Error("FullyShardedDataParallel is not supported. Shard with fully_shard.")
        shards: Iterator[Any] = filter(_is_shard, module.parameters(recurse=False))
        for shard in shards:
            cuts = sum(not placement.is_replicate() for placement in shard.placements)
            if cuts > 1 or "_is_fsdp_managed_module" not in vars(module):
                raise Error(
                    "A model with tensor parallelism is not supported. Load its weights into a "
                    "whole model, or into one that only fully_shard has sharded."
                )


def _device_for(shards: Iterable[Any]) -> torch.device:
    device, size = next(iter(shards)).device, sum(s.numel() * s.element_size() for s in shards)
    if device.type == "cuda" and _ROOMY * size < torch.cuda.mem_get_info(device)[0]:
        return device
    if device != _CPU:
        warn("The whole model does not fit on one device, so it is compressed on the CPU.")
    return _CPU


def _gathered(shard: Any) -> Tensor:
    # Shards that are offloaded to the CPU travel over their mesh's own devices.
    return shard.detach().to(shard.device_mesh.device_type).full_tensor()


def _in_files(tensors: Iterator[Tensor]) -> list[Tensor]:
    try:
        return [temporary_file({"": tensor}, mapped=True).get_tensor("") for tensor in tensors]
    finally:
        # After a failure here, the other processes still wait for this one's shards.
        for _ in tensors:
            pass


def _unhook(module: nn.Module, undo: ExitStack) -> None:
    state = vars(module)
    undo.callback(state.update, {k: state.pop(k) for k in list(state) if k.startswith(_MARKS)})
    tables = [state[kind] for kind in (*HOOK_TABLES, *_HOOKS)]
    hooks = (pair for table in tables for pair in table.items())
    theirs = {key for key, hook in hooks if _package_of(hook).startswith("torch.distributed.")}
    for table in tables if theirs else ():
        undo.callback(refill, table, dict(table))
        refill(table, {key: hook for key, hook in table.items() if key not in theirs})


def _package_of(hook: Any) -> str:
    return getattr(hook, "__module__", None) or ""
