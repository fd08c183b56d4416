"""Tiny models with their GGUF files, laid out as llama.cpp's converter does."""

import copy

import gguf
import torch

from tests.pipeline.streaming.stored import saved

ARCHITECTURES = {"llama": "llama", "gemma": "gemma", "mixtral": "llama", "gpt2": "gpt2"}
ARCHITECTURES |= {"llama4_text": "llama4", "deepseek_v3": "deepseek2", "qwen3_5_text": "qwen35"}
TOKENS = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256))]
EXPERTS = "blk.{}.ffn_{}_exps.weight"


def views(model):
    """Give each tensor's name in GGUF, and a view of the model's that has its numbers in order."""
    config, found = model.config, {}
    architecture = gguf.MODEL_ARCH[ARCHITECTURES[config.model_type].upper()]
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    for key, parameter in model.named_parameters():
        tensor, block = parameter.data, key.split(".")[min(2, key.count("."))]
        name = names.get_name(
            key.replace("mlp.gate.", "block_sparse_moe.gate."), [".weight", ".bias"]
        )
        name = name or f"blk.{block}.{key.rpartition('.')[2]}"
        if config.model_type == "llama4_text" and ".experts." in key:
            tensor = tensor.mT
        if "kv_b_proj" in key:
            heads = tensor.unflatten(0, (config.num_attention_heads, -1))
            keys, values = heads.split([config.qk_nope_head_dim, config.v_head_dim], 1)
            found[f"blk.{block}.attn_k_b.weight"] = keys.mT, keys.mT.shape
            found[f"blk.{block}.attn_v_b.weight"] = values, values.shape
        elif "linear_attn.out_proj" in key:
            heads = config.linear_num_key_heads, -1, config.linear_value_head_dim
            found[name] = tensor.unflatten(1, heads).transpose(1, 2), tensor.shape
        elif key.endswith("experts.gate_up_proj"):
            for part, half in zip(("gate", "up"), tensor.chunk(2, 1), strict=True):
                found[EXPERTS.format(block, part)] = half, half.shape
        elif key.endswith("experts.down_proj"):
            found[EXPERTS.format(block, "down")] = tensor, tensor.shape
        elif "q_proj" in key or "k_proj" in key:
            # Rotary embeddings pair neighbours in llama.cpp, and halves of a head in transformers.
            half = (config.head_dim or config.hidden_size // config.num_attention_heads) // 2
            found[name] = tensor.unflatten(0, (-1, 2, half)).transpose(1, 2), tensor.shape
        else:
            tensor = tensor.t() if ".c_" in key else tensor
            found[name] = tensor, tensor.shape
    return found


def write_template(model, path, half="F16", change=lambda tensors: tensors):
    config = model.config
    writer = gguf.GGUFWriter(path, ARCHITECTURES[config.model_type])
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(64)
    writer.add_embedding_length(config.hidden_size)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    words = [f"w{number}" for number in range(config.vocab_size - len(TOKENS))]
    writer.add_tokenizer_model("llama")
    writer.add_token_list(TOKENS + words)
    writer.add_token_scores([0.0] * config.vocab_size)
    writer.add_token_types([2, 3, 3] + [6] * 256 + [1] * len(words))
    tensors = {name: view.reshape(shape) for name, (view, shape) in views(model).items()}
    for name, tensor in change(tensors).items():
        exact = tensor.ndim == 1 or "position" in name or "gate_inp" in name or "conv" in name
        kind = gguf.GGMLQuantizationType["F32" if exact else half]
        data = gguf.quantize(tensor.float().contiguous().numpy(), kind)
        writer.add_tensor(name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def prepared(folder, name="llama", half="F16", **changes):
    """Write a model whose vectors are not trivial to "in", and its template to "f16.gguf"."""
    sizes = {"n_positions": 64} if name == "gpt2" else {"num_hidden_layers": 2}
    model = saved(folder / "in", name, **sizes | {"initializer_range": 0.1} | changes)
    for vector in (each for each in model.parameters() if each.ndim == 1):
        vector.data += 0.1 * torch.randn_like(vector)
    model.save_pretrained(folder / "in", max_shard_size="60KB")
    return model, write_template(model, folder / "f16.gguf", half)


def types_of(path):
    return {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(path).tensors}


def with_weights_of(path, model):
    """Copy `model`, and give it what `gguf` decodes from the file."""
    places = views(model := copy.deepcopy(model))
    for tensor in gguf.GGUFReader(path).tensors:
        view, values = places[tensor.name][0], gguf.dequantize(tensor.data, tensor.tensor_type)
        view.copy_(torch.tensor(values).view(view.shape))
    return model
