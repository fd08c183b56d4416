"""llama.cpp as a baseline, through `llama-cpp-python` and the converter that `auto-round` ships."""

import ctypes
import os
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def half_gguf(name: str, model: Any, path: Path) -> Path:
    """Write `model`, which is `name` on the Hub, in float16 with llama.cpp's converter."""
    import gguf
    from auto_round.export import export_to_gguf
    from transformers import AutoTokenizer

    # The converter imports itself by this name.
    sys.path.append(str(Path(export_to_gguf.__file__).parent))
    converter = import_module("conversion").get_model_class(type(model).__name__)
    with TemporaryDirectory() as scratch:
        model.save_pretrained(scratch)
        AutoTokenizer.from_pretrained(name).save_pretrained(scratch)
        converter(Path(scratch), gguf.LlamaFileType.MOSTLY_F16, path).write()
    return path


def quantized_gguf(name: str, model: Any, kind: str, path: Path) -> Path:
    """Write `model`, which is `name` on the Hub, as llama.cpp's type `kind`, unless it is there."""
    if path.exists():
        return path
    import llama_cpp

    with TemporaryDirectory() as scratch:
        half = half_gguf(name, model, Path(scratch) / "f16.gguf")
        settings = llama_cpp.llama_model_quantize_default_params()
        settings.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{kind}")
        if llama_cpp.llama_model_quantize(*map(os.fsencode, (half, path)), ctypes.byref(settings)):
            raise RuntimeError(f"llama.cpp could not quantize {name}.")
    return path


class LlamaCpp:
    def __init__(self, path: Path, **settings: Any) -> None:
        from llama_cpp import Llama

        threads = dict.fromkeys(("n_threads", "n_threads_batch"), torch.get_num_threads())
        self.model = Llama(str(path), n_ctx=256, verbose=False, **threads, **settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.model.close()

    def generate(self, prompt: Tensor, count: int) -> list[int]:
        """Take the likeliest token each time, with none of llama.cpp's samplers."""
        from llama_cpp import llama_get_logits_ith

        self.model.reset()
        new, written = prompt[0].tolist(), []
        for _ in range(count):
            self.model.eval(new)
            logits = llama_get_logits_ith(self.model.ctx, -1)
            new = [int(np.ctypeslib.as_array(logits, (self.model.n_vocab(),)).argmax())]
            written += new
        return written


def perplexity(path: Path, windows: Tensor) -> float:
    losses = []
    with LlamaCpp(path, logits_all=True) as peer:
        for window in windows:
            peer.model.reset()
            peer.model.eval(window.tolist())
            logits = torch.from_numpy(peer.model.scores[: len(window) - 1])
            losses.append(F.cross_entropy(logits, window[1:]))
    return float(torch.stack(losses).mean().exp())
