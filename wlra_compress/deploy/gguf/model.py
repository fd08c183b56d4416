"""Builds a model of transformers from a GGUF file alone, and reads its weights a few at a time."""

import re
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.rope import FREQUENCIES
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.errors import Error, require
from wlra_compress.hosts.transformers.models import from_gguf
from wlra_compress.hosts.transformers.samples import quiet
from wlra_compress.hosts.transformers.stored import Group, StoredModel

_FIX = "Pass the model's Hugging Face folder or name instead, with this file as `template`."
_UNREAD = {
    "head_dim": "attention.key_length",
    "query_pre_attn_scalar": "attention.key_length",
    "n_positions": "context_length",
    "moe_intermediate_size": "expert_feed_forward_length",
    "shared_expert_intermediate_size": "expert_shared_feed_forward_length",
}
"""The fields of a configuration that transformers leaves at their defaults, and their keys."""
_LARGEST_GEMMAS = {("gemma2", 46), ("gemma3", 62)}
"""The architectures and depths at which llama.cpp scales attention by the model's width."""


class GgufModel(StoredModel):
    """The model in the F16 or BF16 file `template`, whose tensors have llama.cpp's names.

    transformers undoes the converter's changes in one of two ways. It has converters like those for
    its own files for some families, and a processor of NumPy arrays for the others.
    """

    def __init__(self, template: Template) -> None:
        require("transformers", "GGUF")
        self.name, self.files, self._template = str(template.path), [template], template
        self._processor: Any = None
        try:
            with quiet():
                self._build(*self._configured())
        except Exception as error:
            # Any advice in the message is for a folder.
            reason = str(error).split(". ")[0].replace(self.name, "it").rstrip(".")
            raise self._refusal(reason) from error
        self._check_all_used()
        if FREQUENCIES in template.shapes:
            for key, frequencies in self.model.named_buffers():
                if key.endswith("inv_freq") and "sliding" not in key:
                    frequencies.div_(template.read(FREQUENCIES))

    def _refusal(self, reason: str) -> Error:
        return Error(f"transformers cannot build the model in {self.name}: {reason}. {_FIX}")

    def _configured(self) -> tuple[Any, Any]:
        """Return the model's class and its configuration, with what transformers does not read."""
        from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig

        template, config = self._template, from_gguf(AutoConfig, self.name)
        bfloat16 = "BF16" in template.types.values()
        config.name_or_path, config.dtype = self.name, torch.bfloat16 if bfloat16 else torch.float16
        config.pad_token_id = None
        known = {field: template.setting(key) for field, key in _UNREAD.items()}
        known["attention_bias"] = "blk.0.attn_q.bias" in template.shapes
        if (template.architecture, config.num_hidden_layers) in _LARGEST_GEMMAS:
            known["query_pre_attn_scalar"] = config.hidden_size // config.num_attention_heads
        config.update({k: v for k, v in known.items() if v is not None and hasattr(config, k)})
        if (scaling := template.setting("rope.scaling.type")) in ("linear", "yarn"):
            rope = config.rope_parameters.get("full_attention", config.rope_parameters)
            rope.update(rope_type=scaling, factor=template.setting("rope.scaling.factor"))
            if original := template.setting("rope.scaling.original_context_length"):
                rope["original_max_position_embeddings"] = original
        return MODEL_FOR_CAUSAL_LM_MAPPING[type(config)], config

    def _changes(self) -> list[Any]:
        library = import_module("transformers.integrations.gguf")
        return library.get_gguf_conversion_mapping(self._template.architecture, self.model.config)

    def _grouped(self) -> dict[str, Group]:
        from transformers import integrations
        from transformers import modeling_gguf_pytorch_utils as arrays

        architecture = self._template.architecture
        if architecture in getattr(getattr(integrations, "gguf", None), "GGUF_ARCHS", ()):
            return super()._grouped()
        kind = arrays.TENSOR_PROCESSORS.get(architecture, arrays.TensorProcessor)
        self._processor = kind(self.model.config.to_dict())
        self._keys: dict[str, str] = arrays.get_gguf_hf_weights_map(self.model, self._processor)
        groups = dict[str, Group]()
        for name in self._template.shapes:
            if key := self._keys.get(name) or self._keys.get(name.removesuffix(".weight")):
                groups.setdefault(key, Group(None)).patterns[name] = ""
        return groups

    def _converted(self, first: str, read: Callable[[str], Tensor]) -> dict[str, Tensor]:
        if self._processor is None:
            return super()._converted(first, read)
        stored = {name: read(name) for name in self._groups[first].patterns}
        wanted = self.model.get_parameter_or_buffer(first)
        if (like := next(iter(stored.values()))).is_meta:
            # The processor needs values, so only the count of them can be checked.
            fits = wanted.numel() == sum(tensor.numel() for tensor in stored.values())
            return {first: wanted if fits else like}
        made: dict[str, Tensor] = {}
        for name, tensor in stored.items():
            given = {"tensor_key_mapping": self._keys, "parsed_parameters": {"tensors": made}}
            result = self._processor.process(weights=tensor.float().numpy(), name=name, **given)
            if result.name is not None:
                made[first] = torch.from_numpy(result.weights)
        return {first: made[first].reshape(wanted.shape)}

    def _check_all_used(self) -> None:
        """Refuse a file with a tensor that the model lacks, which would then compute otherwise."""
        depth = self.model.config.num_hidden_layers
        for name in self._template.shapes.keys() - self._used() - {FREQUENCIES}:
            # The blocks after the last one predict further tokens, and generating skips them.
            if not ((block := re.match(r"blk\.(\d+)", name)) and int(block[1]) >= depth):
                raise self._refusal(f"it has no place for {name!r}")
