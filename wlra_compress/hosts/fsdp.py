"""Lets `fully_shard` take quantized layers. It refuses scalars, and each matrix's gain is one.

Only a model that is being sharded gets gains of one axis, so files and optimizer states stay as
they are. This file imports no layer of ours, since torch may load FSDP while those modules load.
"""

import sys
from typing import Any

from wlra_compress.hosts.patching import wrap

_NAME = "_get_managed_states"


def _with_shardable_gains(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    lists = (each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple))
    for module in (module for modules in lists for module in modules):
        if hasattr(type(module), "give_gain_an_axis"):
            module.give_gain_an_axis()
    return original(*args, **kwargs)


# Some releases import the function by name into another module, which then holds its own reference.
for _path, _module in list(sys.modules.items()):
    if _path.startswith("torch.distributed.fsdp.") and _NAME in getattr(_module, "__dict__", ()):
        wrap(f"{_path}:{_NAME}", _with_shardable_gains)
