"""auto-round on a causal language model, cut down to minutes of one CPU core.

This is its light recipe of 50 steps a block, not the default 200, in batches of 2, not 8. It
calibrates on the workload's 64 windows of 256 tokens, not on 128 of 2,048.
"""

import copy

import torch
from torch import nn
from workloads import Workload

from byte_budgets.quantizers import AUTO_ROUND_FITTED, FLOAT_BITS
from byte_budgets.rounding import Setting, round_model

STEPS, LEARNING_RATE, BATCH_SIZE = 50, 5e-3, 2


def quantize(work: Workload, setting: Setting) -> tuple[nn.Module, int, str]:
    """Return the quantized model, its bits, and the recipe in words."""
    from auto_round import AutoRound
    from transformers import AutoTokenizer

    windows = torch.cat([batch["input_ids"] for batch in work.unlabelled])
    # The authors recommend their extended algorithm for 2 bits.
    extended = setting.bits == 2
    model, layers = AutoRound(
        copy.deepcopy(work.model),
        AutoTokenizer.from_pretrained(work.model.name_or_path),
        bits=setting.bits,
        group_size=setting.group_size,
        sym=True,
        dataset=list(windows.split(BATCH_SIZE)),
        nsamples=len(windows),
        seqlen=windows.shape[1],
        batch_size=BATCH_SIZE,
        iters=STEPS,
        lr=LEARNING_RATE,
        enable_alg_ext=extended,
        device_map="cpu",
        amp=False,
        enable_torch_compile=False,
        low_cpu_mem_usage=False,
    ).quantize()
    tuned = {
        f"{name}.weight": model.get_submodule(name)
        for name, config in layers.items()
        if config["bits"] == setting.bits
    }
    bits = sum(
        setting.bits * layer.weight.numel() + FLOAT_BITS * layer.scale.numel()
        for layer in tuned.values()
    )
    # It leaves the tables and the tied head dense.
    bits += round_model(model, setting, AUTO_ROUND_FITTED, AUTO_ROUND_FITTED, skip=tuned)
    return model, bits, f"{STEPS} steps" + (", enable_alg_ext" if extended else "")
