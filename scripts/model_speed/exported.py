"""The section `onnx-generate`: an exported language model, in plain onnxruntime."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from result_tables import Tables
from timing import medians
from torch import Tensor
from workloads import NEW_TOKENS

import wlra_compress as wlra
from model_speed import generation
from model_speed.cache import Cache

ROUNDS = 9


@torch.no_grad()
def generate(cache: Cache) -> Tables:
    """Greedy generation with a key-value cache. The time of the prompt counts."""
    work, small = cache.open("distilgpt2")
    with TemporaryDirectory() as scratch:
        files = _exported(work.model, small, work.unlabelled[0], Path(scratch), cache=True)
        sessions, rows = _opened(files)
    prompt = generation.prompt(work)["input_ids"].numpy()
    runs = {name: partial(_generate, session, prompt) for name, session in sessions.items()}
    seconds = medians(runs, ROUNDS, pause=0.1)
    for name, session in sessions.items():
        rows[name]["tokens a second"] = NEW_TOKENS / seconds[name]
        rows[name]["over dense"] = seconds["dense"] / seconds[name]
        rows[name]["perplexity"] = _perplexity(session, work.test)
    return {"ONNX generating": [*rows.values()]}


def _exported(
    dense: Any, small: Any, example: Any, folder: Path, **options: Any
) -> dict[str, Path]:
    from wlra_compress.deploy.onnx.baselines import dynamic_int8

    files = {"dense": folder / "dense.onnx", "dynamic int8": folder / "int8.onnx"}
    wlra.export_onnx(dense, example, files["dense"], **options)
    dynamic_int8(*files.values())
    files["ours"] = folder / "small.onnx"
    print(wlra.export_onnx(small, example, files["ours"], **options), flush=True)
    return files


def _opened(files: Mapping[str, Path]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    import onnxruntime

    options, on_cpu = onnxruntime.SessionOptions(), ["CPUExecutionProvider"]
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    sessions = {name: onnxruntime.InferenceSession(p, options, on_cpu) for name, p in files.items()}
    return sessions, {name: {"file": name, "bytes": p.stat().st_size} for name, p in files.items()}


def _no_past(session: Any, examples: int) -> dict[str, np.ndarray]:
    past = (each for each in session.get_inputs() if each.name.startswith("past_key_values"))
    return {p.name: np.zeros((examples, p.shape[1], 0, p.shape[3]), np.float32) for p in past}


def _step(session: Any, tokens: np.ndarray, past: dict[str, np.ndarray]) -> list[np.ndarray]:
    (examples, length), start = tokens.shape, next(iter(past.values())).shape[2]
    positions = np.arange(start, start + length)[None].repeat(examples, 0)
    mask = np.ones((examples, start + length), np.int64)
    inputs = {"input_ids": tokens, "attention_mask": mask, "position_ids": positions}
    return session.run(None, inputs | past)


def _generate(session: Any, tokens: np.ndarray) -> None:
    past = _no_past(session, len(tokens))
    for _ in range(NEW_TOKENS):
        logits, *present = _step(session, tokens, past)
        tokens, past = logits[:, -1:].argmax(-1), dict(zip(past, present, strict=True))


def _perplexity(session: Any, batches: list[dict[str, Tensor]]) -> float:
    losses = []
    for window in torch.cat([batch["input_ids"] for batch in batches]):
        logits = _step(session, window[None].numpy(), _no_past(session, 1))[0]
        losses.append(float(F.cross_entropy(torch.from_numpy(logits[0, :-1]), window[1:])))
    return math.exp(sum(losses) / len(losses))
