"""Tiny models of transformers in folders, with data for them."""

import torch
import transformers
from safetensors.torch import load_file

SIZES = {"vocab_size": 300, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 3}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 1}
T5 = {"d_model": 32, "d_ff": 64, "d_kv": 16, "num_layers": 2, "num_heads": 2, "vocab_size": 300}
EXPERTS = {"num_local_experts": 2, "num_experts_per_tok": 1}
SHARED_KEYS = {"layer_types": ["full_attention"] * 3, "num_kv_shared_layers": 2}
SHARED_KEYS |= {"head_dim": 16, "global_head_dim": 16, "hidden_size_per_layer_input": 8}
SHARED_KEYS |= {"vocab_size_per_layer_input": 300}
LATENT = {"kv_lora_rank": 64, "q_lora_rank": 32, "qk_nope_head_dim": 32, "v_head_dim": 16}
LATENT |= {"qk_rope_head_dim": 8, "num_key_value_heads": 2}
LINEAR = {"layer_types": ["linear_attention", "full_attention"], "num_hidden_layers": 2}
LINEAR |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "head_dim": 16}
LINEAR |= {"linear_key_head_dim": 16, "linear_value_head_dim": 16}
MODELS = {
    "llama": ("LlamaForCausalLM", SIZES),
    "gpt2": ("GPT2LMHeadModel", {"vocab_size": 300, "n_embd": 32, "n_layer": 2, "n_head": 2}),
    "bert": ("BertForSequenceClassification", SIZES | {"max_position_embeddings": 32}),
    "t5": ("T5ForConditionalGeneration", T5 | {"decoder_start_token_id": 0}),
    "mixtral": ("MixtralForCausalLM", SIZES | EXPERTS | {"num_hidden_layers": 2}),
    "bloom": ("BloomForCausalLM", {"vocab_size": 300, "hidden_size": 32, "n_head": 2}),
    "granitemoe": ("GraniteMoeForCausalLM", SIZES | EXPERTS | {"num_hidden_layers": 2}),
    "gemma4": ("Gemma4ForCausalLM", SIZES | SHARED_KEYS),
    "llama4": ("Llama4ForCausalLM", SIZES | EXPERTS | {"head_dim": 16}),
    "deepseek": ("DeepseekV3ForCausalLM", SIZES | LATENT),
    "qwen3.5": ("Qwen3_5ForCausalLM", SIZES | LINEAR),
    "olmo": ("OlmoForCausalLM", SIZES),
    "albert": ("AlbertModel", SIZES | {"embedding_size": 16}),
}


def saved(folder, name="llama", dtype=torch.float32, seed=0, **changes):
    """Write a model in several shards, and return it."""
    torch.manual_seed(seed)
    kind = getattr(transformers, MODELS[name][0])
    model = kind(kind.config_class(**MODELS[name][1] | changes)).to(dtype).eval()
    model.save_pretrained(folder, max_shard_size="60KB")
    return model


def batches(name="llama", count=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    made = []
    for number in range(count):
        ids = torch.randint(1, 300, (8, 12 + number), generator=generator)
        mask = torch.ones_like(ids)
        mask[0, -3:] = number % 2
        labels = ids[:, 0] % 2 if name == "bert" else ids
        made.append({"input_ids": ids, "attention_mask": mask, "labels": labels})
    return made


def tensors_of(folder):
    return {k: t for file in folder.glob("*.safetensors") for k, t in load_file(file).items()}


def assert_same_files(folder, other):
    mine, theirs = tensors_of(folder), tensors_of(other)
    assert mine.keys() == theirs.keys() and mine
    assert [key for key in mine if not torch.equal(mine[key], theirs[key])] == []
