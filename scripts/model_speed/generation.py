"""The section `generate`: language models in transformers' own `generate`, beside llama.cpp."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
import workloads
from result_tables import Table, Tables
from timing import medians

import wlra_compress as wlra
from model_speed import llama
from model_speed.cache import Cache
from wlra_compress.kernels import library

PROMPT_TOKENS, NEW_TOKENS = 16, 64
GREEDY = {"max_new_tokens": NEW_TOKENS, "do_sample": False, "eos_token_id": None}
LANGUAGE_MODELS = {
    "distilgpt2": (workloads.DISTILGPT2, "Q4_K_M"),
    "smollm2": (workloads.SMOLLM2, "Q4_0"),
}
"""Each model's name on the Hub, and the type of llama.cpp that it is compared with."""


def generate(cache: Cache) -> Tables:
    return {f"{name} in generate": _compare(cache, name) for name in LANGUAGE_MODELS}


@torch.no_grad()
def _compare(cache: Cache, name: str) -> Table:
    work, packed = cache.models(name)
    ((folder, small),) = packed.items()
    (hub_name, kind), prompt = LANGUAGE_MODELS[name], work.test[0]["input_ids"][:1, :PROMPT_TOKENS]
    models: dict[str, Any] = {"dense": work.model, "as loaded": small}
    models["for_inference"] = wlra.for_inference(small)
    scores = {n: wlra.evaluate(m, work.test, progress=False).perplexity for n, m in models.items()}
    runs: dict[str, Callable[[], object]] = {
        n: partial(model.generate, prompt, **GREEDY) for n, model in models.items()
    }
    runs["compiled"] = partial(_compiled(small).generate, prompt, **GREEDY)
    runs = {n: torch.inference_mode()(run) for n, run in runs.items()}
    shares = {n: _share_in_kernel(run) for n, run in runs.items() if n != "dense"}
    gguf = llama.quantized_gguf(hub_name, work.model, kind, folder.with_name(f"{kind}.gguf"))
    with llama.LlamaCpp(gguf) as plain, llama.LlamaCpp(gguf, flash_attn=True) as flash:
        runs[kind] = partial(plain.generate, prompt, NEW_TOKENS)
        runs["flash"] = partial(flash.generate, prompt, NEW_TOKENS)
        seconds = medians(runs, rounds=11)
    seconds[kind] = min(seconds[kind], seconds.pop("flash"))
    scores[kind] = llama.perplexity(gguf, torch.cat([batch["input_ids"] for batch in work.test]))
    sizes = {"as loaded": (folder / "model.safetensors").stat().st_size, kind: gguf.stat().st_size}
    return [
        {
            "model": n,
            "tokens a second": NEW_TOKENS / taken,
            "over dense": seconds["dense"] / taken,
            "over llama.cpp": seconds[kind] / taken,
            "time in the kernel": shares.get(n, ""),
            "perplexity": scores.get(n) or "",
            "file MB": sizes[n] / 1e6 if n in sizes else "",
        }
        for n, taken in seconds.items()
    ]


def _compiled(small: Any) -> Any:
    """Follow docs/deployment.md."""
    torch.compiler.reset()
    fast: Any = wlra.for_inference(small)
    fast.generation_config.cache_implementation = "static"
    options: dict[str, Any] = {
        "guard_filter_fn": torch.compiler.skip_guard_on_all_nn_modules_unsafe,
        "size_asserts": False,
    }
    fast.forward = torch.compile(fast.forward, fullgraph=True, dynamic=False, options=options)
    return fast


def _share_in_kernel(run: Callable[[], object], rounds: int = 5) -> float:
    """Return the share of the time of `run` that the C library takes. The rest is overhead."""
    inside = 0.0

    def timed(function: Any, *arguments: Any) -> int:
        nonlocal inside
        start = time.perf_counter()
        status = function(*arguments)
        inside += time.perf_counter() - start
        return status

    run()
    functions = library.state.functions
    wrapped: Any = {
        n: partial(timed, getattr(functions, n)) for n in ("wlra_multiply", "wlra_look_up")
    }
    with mock.patch.multiple(functions, **wrapped):
        start = time.perf_counter()
        for _ in range(rounds):
            run()
        return inside / (time.perf_counter() - start)
