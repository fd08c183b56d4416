"""Lets `fully_shard` take quantized layers. It refuses scalars, and each matrix's gain is one.

Only a model that is being sharded gets gains of one axis, so files and optimizer states stay as
they are. This file imports nothing of ours, since torch may load FSDP while those modules load.
"""

import sys
from functools import wraps
from typing import Any

from torch.distributed.fsdp._fully_shard import _fsdp_init

_list_states = _fsdp_init._get_managed_states


@wraps(_list_states)
def _with_shardable_gains(modules: Any, *args: Any, **kwargs: Any) -> Any:
    for module in modules:
        if hasattr(type(module), "give_gain_an_axis"):
            module.give_gain_an_axis()
    return _list_states(modules, *args, **kwargs)


for _name, _module in list(sys.modules.items()):
    if _name.startswith("torch.distributed.") and _list_states.__name__ in vars(_module or sys):
        setattr(_module, _list_states.__name__, _with_shardable_gains)
