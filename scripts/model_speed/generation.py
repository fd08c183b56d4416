"""The section `generate`: language models in transformers' own `generate`, beside llama.cpp."""

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import llama_programs as llama
import torch
from result_tables import Table, Tables
from timing import medians
from torch import Tensor
from workloads import LANGUAGE_MODELS, NEW_TOKENS, PROMPT_TOKENS, Workload

from model_speed.cache import Cache
from model_speed.cases import GREEDY
from wlra_compress.kernels import library


def generate(cache: Cache) -> Tables:
    names = (name for name in LANGUAGE_MODELS if name in cache.names)
    return {"generating": [row for name in names for row in _compare(cache, name)]}


def prompt(work: Workload) -> dict[str, Tensor]:
    return {"input_ids": work.test[0]["input_ids"][:1, :PROMPT_TOKENS]}


@torch.no_grad()
def _compare(cache: Cache, name: str) -> Table:
    work, small = cache.open(name)
    models: dict[str, Any] = {"dense": work.model, "as loaded": small}
    models["and compiled"] = _compiled(small)
    runs: dict[str, Callable[[], object]] = {
        way: torch.inference_mode()(partial(model.generate, **prompt(work), **GREEDY))
        for way, model in models.items()
    }
    speeds = {way: NEW_TOKENS / seconds for way, seconds in medians(runs).items()}
    windows = work.unlabelled[0]["input_ids"]
    files = llama.Files(LANGUAGE_MODELS[name], cache.root / name / "gguf-speed", windows)
    speeds["llama.cpp, Q4_0"], _ = llama.generating(
        files.quantized("Q4_0", "q4_0"), PROMPT_TOKENS, NEW_TOKENS
    )
    rows: dict[str, dict[str, Any]] = {
        way: {"model": name, "run as": way, "tokens a second": speed}
        | {"over dense": speed / speeds["dense"]}
        for way, speed in speeds.items()
    }
    for way in list(runs)[1:]:
        rows[way]["time in the kernel"] = _share_in_kernel(runs[way])
    return [*rows.values()]


def _compiled(small: Any) -> Any:
    """Follow docs/deployment.md."""
    torch.compiler.reset()
    fast = copy.deepcopy(small)
    fast.generation_config.cache_implementation = "static"
    options: dict[str, Any] = {
        "guard_filter_fn": torch.compiler.skip_guard_on_all_nn_modules_unsafe,
        "size_asserts": False,
    }
    fast.forward = torch.compile(fast.forward, fullgraph=True, dynamic=False, options=options)
    return fast


def _share_in_kernel(run: Callable[[], object], rounds: int = 2) -> float:
    """Return the share of the time of `run` that the kernels take. The rest is overhead."""
    inside = 0.0

    def timed(function: Any, *arguments: Any) -> int:
        nonlocal inside
        start = time.perf_counter()
        status = function(*arguments)
        inside += time.perf_counter() - start
        return status

    functions = library.state.functions
    wrapped: Any = {
        n: partial(timed, functions[n]) for n in ("products.multiply", "lookups.look_up")
    }
    with mock.patch.dict(functions, wrapped):
        start = time.perf_counter()
        for _ in range(rounds):
            run()
        return inside / (time.perf_counter() - start)
