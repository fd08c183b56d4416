"""Stream a tiny model of every causal family in transformers, and compare it with the dense one.

    python scripts/stream_families.py
    python scripts/stream_families.py --only gemma2 bloom

The models have random weights and are built from their configurations, so nothing is downloaded.
A family is skipped if its tiny model cannot be built, or does not run on tokens alone. The exit
status is 1 if fewer than nine in ten of the others pass.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import huggingface_hub.constants
import torch
import transformers
from torch import Tensor, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

import wlra_compress as wlra

TOKENS, VOCABULARY, BLOCKS = 64, 128, 2
MOST_PARAMETERS, MOST_WIDTH = 3_000_000, 1200
"""A family that stays larger than these has a size that `SIZES` does not name, and is not built."""
MOST_CHANGE = 0.1
"""The norm of the logits' change at 8 bits, over the norm of the logits."""

DEPTHS = """num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers
    num_decoder_layers num_encoder_layers num_blocks depth"""
SIZES = {
    512: "max_position_embeddings n_positions max_target_positions",
    VOCABULARY: """vocab_size vocab_size_per_layer_input unpadded_vocab_size shape_vocab_size
        pronunciation_vocab_size encoder_hash_byte_group_vocab""",
    48: """intermediate_size n_inner ffn_dim d_ff dff d_inner ffn_hidden_size decoder_ffn_dim
        encoder_ffn_dim dim_ff intermediate_size_mlp dense_intermediate_size feed_forward_size
        mlp_dim first_dense_intermediate_size mlp_only_intermediate_size""",
    32: """hidden_size n_embd d_model emb_dim embed_dim embedding_size embedding_dim d_embed
        word_embed_proj_dim attention_hidden_size lru_width input_embedding_size output_channels
        output_embedding_size out_hidden_size mamba_d_ssm hidden_size_global shape_embed_dim
        pronunciation_embed_dim""",
    24: """moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size
        expert_ffn_hidden_size moe_shared_expert_intermediate_size
        shared_experts_intermediate_size""",
    16: """head_dim d_head dim_head global_head_dim kv_channels attention_head_size v_head_dim
        qk_head_dim q_lora_rank kv_lora_rank o_lora_rank index_head_dim indexer_head_dim
        swa_head_dim linear_key_head_dim linear_value_head_dim linear_head_dim mamba_head_dim
        chunk_size mamba_chunk_size sliding_window indexer_budget rel_extent""",
    8: """qk_rope_head_dim qk_nope_head_dim rotary_dim state_size mamba_d_state ssm_state_size
        hidden_size_per_layer_input laurel_rank hc_lowrank""",
    4: "num_experts num_local_experts n_routed_experts moe_num_experts zero_expert_num",
    2: """num_attention_heads n_head n_heads num_heads attention_heads num_key_value_heads
        decoder_attention_heads encoder_attention_heads num_decoder_attention_heads
        num_encoder_attention_heads swa_num_attention_heads swa_num_key_value_heads index_n_heads
        indexer_n_heads linear_num_key_heads linear_num_value_heads linear_num_heads mamba_n_heads
        mamba_num_heads num_experts_per_tok num_experts_per_token moe_topk moe_k top_k_experts
        indexer_compress_ratio""",
    1: """n_group topk_group n_groups mamba_n_groups o_groups first_k_dense_replace num_dense_layers
        n_shared_experts index_num_heads indexer_kv_heads""",
    0: "num_kv_shared_layers",
}
"""The value that each of these fields gets, in the configurations that have it."""
TINY = {name: size for size, names in SIZES.items() for name in names.split()}
TINY |= dict.fromkeys(DEPTHS.split(), BLOCKS)

EXCEPTIONS: dict[str, dict[str, Any]] = {
    "bailing_hybrid": {"head_dim": 16},
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}},
    "gemma3n_text": {"intermediate_size": 48},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "mamba2": {"num_heads": 4},
    "mimo_v2_flash": {"num_key_value_heads": 1, "head_dim": 24},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local", "local"]},
    "xmod": {"default_language": "en_XX"},
    "zamba2": {"attention_hidden_size": 64},
    "zaya": {"num_experts_per_tok": 1},
}
"""Fields that must agree with the tiny sizes in a way of the family's own."""


def tiny_fields(config: transformers.PreTrainedConfig) -> dict[str, Any]:
    """Return the fields to change in a default `config`, and in the configurations inside it."""
    fields: dict[str, Any] = {}
    depth = next((vars(config)[n] for n in DEPTHS.split() if n in vars(config)), None)
    for name, value in vars(config).items():
        if isinstance(value, transformers.PreTrainedConfig):
            fields[name] = {"model_type": value.model_type} | tiny_fields(value)
        elif name in TINY and (value is None or isinstance(value, int)):
            fields[name] = TINY[name]
        elif name.endswith(("_token_id", "_index")) and isinstance(value, int):
            fields[name] = value if value < VOCABULARY else 3
        elif isinstance(value, list | tuple) and len(value) == depth:
            # One entry for each block. The two that are kept differ, if any do.
            fields[name] = [value[0], next((v for v in value if v != value[0]), value[0])]
        elif name == "is_decoder":
            fields[name] = True
    if "qk_rope_head_dim" in fields:
        # Latent attention derives its `head_dim` from that.
        fields.pop("head_dim", None)
    return fields | EXCEPTIONS.get(config.model_type, {})


def tiny_model(family: str) -> transformers.PreTrainedModel:
    kind = getattr(transformers, MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[family])
    fields = tiny_fields(kind.config_class())
    with torch.device("meta"):
        outline = kind(kind.config_class(**fields))
    if (count := outline.num_parameters()) > MOST_PARAMETERS:
        raise ValueError(f"it still has {count:,} parameters")
    for name, parameter in outline.named_parameters():
        if parameter.ndim > 1 and max(parameter.shape) > MOST_WIDTH:
            raise ValueError(f"{name} still has the shape {tuple(parameter.shape)}")
    torch.manual_seed(0)
    return kind(kind.config_class(**fields)).eval()


@torch.no_grad()
def logits_of(model: nn.Module, tokens: Tensor) -> Tensor:
    return model(input_ids=tokens, use_cache=False).logits


def try_family(family: str, folder: Path) -> tuple[str, str]:
    """Return the outcome, and the change of the logits or the reason that there is none."""
    tokens = torch.randint(8, 100, (2, TOKENS), generator=torch.Generator().manual_seed(0))
    try:
        model = tiny_model(family)
        model.save_pretrained(folder / "dense")
        expected = logits_of(model, tokens)
        if not expected.isfinite().all():
            raise ValueError("its logits are not finite")
    except Exception as error:
        return "skipped", f"{type(error).__name__}: {error}"
    try:
        result = wlra.compress_checkpoint(
            folder / "dense",
            [{"input_ids": tokens}],
            folder / "small",
            bits=8,
            distill_epochs=0,
            held_out=False,
            progress=False,
        )
        found = logits_of(wlra.load(result.folder), tokens)
    except Exception as error:
        if isinstance(error, wlra.Error) and error.cause == "cannot be cut":
            return "refused", str(error)
        return "failed", f"{type(error).__name__}: {error}"
    change = float((found - expected).norm() / expected.norm())
    return "passed" if change < MOST_CHANGE else "failed", f"the logits change by {change:.2%}"


def main(arguments: Sequence[str] | None = None) -> int:
    families = sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=families, metavar="MODEL_TYPE")
    counts = Counter[str]()
    for family in parser.parse_args(arguments).only or families:
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            outcome, detail = try_family(family, Path(folder))
        counts[outcome] += 1
        seconds, line = time.monotonic() - start, " ".join(detail.split())[:300]
        print(f"{family:28} {outcome:8} {seconds:4.0f} s  {line}", flush=True)
    dense = counts.total() - counts["skipped"]
    print(
        f"{counts['passed']} of the {dense} families that run dense passed, {counts['refused']} "
        f"were refused and {counts['failed']} failed, in transformers {transformers.__version__}."
    )
    return int(not dense or 10 * counts["passed"] < 9 * dense)


if __name__ == "__main__":
    # from_pretrained would look for some families' kernels on the Hub.
    huggingface_hub.constants.HF_HUB_OFFLINE = True
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    sys.exit(main())
