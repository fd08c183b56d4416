"""llama-quantize with an importance matrix. Its weights are scored in torch, as all others are."""

from pathlib import Path

import llama_programs as llama
import torch
from torch import nn
from workloads import Workload

LLAMA_CPP = "llama.cpp"
SETTINGS = [
    *((preset, "q6_k") for preset in ("Q5_K_M", "Q4_K_M", "IQ4_XS", "Q3_K_M")),
    ("IQ4_XS", "q5_k"),
    ("IQ4_XS", "iq4_xs"),
]
"""A preset, and a type for the table of tokens, which is half of a small model."""


def quantize(work: Workload, folder: Path, preset: str, table: str) -> tuple[nn.Module, int]:
    """Return the model that the file decodes to, and the bytes of its tensors."""
    import gguf
    from transformers import AutoModelForCausalLM

    windows = torch.cat([batch["input_ids"] for batch in work.unlabelled])
    path = llama.Files(str(work.model.name_or_path), folder, windows).quantized(preset, table)
    model = AutoModelForCausalLM.from_pretrained(folder, gguf_file=path.name, dtype=torch.float32)
    return model, sum(int(tensor.n_bytes) for tensor in gguf.GGUFReader(path).tensors)
