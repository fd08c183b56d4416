"""A PEFT adapter in a model's folder. It is merged, so that the tuned model is a plain one."""

import json
from collections import Counter
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.hosts.transformers.companions import file_of
from wlra_compress.storage.folder import CONFIG

ADAPTER_CONFIG = "adapter_config.json"
WITHOUT_ADAPTER = {"subfolder": "no-adapter"}
"""As `adapter_kwargs`, this makes `from_pretrained` look for an adapter where there is none."""
_TASKS = {
    "CAUSAL_LM": "MODEL_FOR_CAUSAL_LM_MAPPING",
    "SEQ_2_SEQ_LM": "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING",
    "SEQ_CLS": "MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING",
    "TOKEN_CLS": "MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING",
    "QUESTION_ANS": "MODEL_FOR_QUESTION_ANSWERING_MAPPING",
    "FEATURE_EXTRACTION": "MODEL_MAPPING",
}
_HEADS = ("classifier.weight", "classifier.out_proj.weight", "score.weight")


@dataclass(frozen=True)
class Adapter:
    name: str
    """Its folder, or its name on the Hub."""
    base: str
    """Where the model that it adapts is: in the same folder, if that has a config.json."""
    settings: dict[str, Any]

    @classmethod
    def of(cls, name: str) -> "Adapter | None":
        if (path := file_of(name, ADAPTER_CONFIG)) is None:
            return None
        with wrap_errors(f"Could not read {path}", "Save the adapter again."):
            settings = json.loads(path.read_bytes())
            named = settings.get("base_model_name_or_path")
        if not (base := name if Path(name, CONFIG).is_file() else named):
            raise Error(f"{path} names no base model. Set base_model_name_or_path there.")
        return cls(name, base, settings)

    def architecture(self, config: Any) -> str | None:
        """Name the model class that the adapter was trained in, which may have a new head."""
        import transformers

        table = getattr(transformers, _TASKS.get(self.settings.get("task_type") or "", ""), {})
        if type(config) in table:
            return table[type(config)].__name__
        return (self.settings.get("auto_mapping") or {}).get("base_model_class")

    def labels(self) -> int | None:
        """Count the outputs of the classification head that it holds, if it holds one."""
        if path := file_of(self.name, "adapter_model.safetensors"):
            tensors = load_file(path)
        elif path := file_of(self.name, "adapter_model.bin"):
            tensors = torch.load(path, map_location="cpu", weights_only=True)
        else:
            raise Error(f"{self.name} has no adapter_model.safetensors. Save the adapter again.")
        heads = tuple(f".{head}" for head in _HEADS)
        return next((len(tensor) for key, tensor in tensors.items() if key.endswith(heads)), None)

    def merge_into(self, model: Any) -> set[str]:
        """Add it to the weights of `model`. Return the keys that it replaces outright."""
        if find_spec("peft") is None:
            raise Error(
                f"{self.name} holds a PEFT adapter, which needs peft. Run: pip install peft"
            )
        from peft import PeftConfig, PeftModel
        from peft.utils import ModulesToSaveWrapper

        fix = "Check that it was trained on this model. Only adapters that merge can be read."
        with wrap_errors(f"The adapter in {self.name} cannot be merged into {self.base}", fix):
            if (config := PeftConfig.from_pretrained(self.name)).is_prompt_learning:
                raise ValueError("it is a learned prompt, and changes no weight")
            tuned = PeftModel(model, config)
            loading = tuned.load_adapter(self.name, "default", torch_device="cpu")
            if unmatched := [*loading.missing_keys, *loading.unexpected_keys]:
                raise ValueError(f"the two do not both have {unmatched[0]}")
            copies = (n for n, m in model.named_modules() if isinstance(m, ModulesToSaveWrapper))
            replaced = tuple(f"{name}." for name in copies)
            _untie_adapted(model)
            tuned.merge_and_unload(safe_merge=True)
        vars(model).pop("peft_config", None)
        model._hf_peft_config_loaded = False
        model.requires_grad_(True).eval()
        return {key for key in model.state_dict() if key.startswith(replaced)}


def _untie_adapted(model: nn.Module) -> None:
    """Copy each adapted weight that is tied, since its other users do not have the adapter."""
    from peft.tuners.tuners_utils import BaseTunerLayer

    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    for layer in [m.get_base_layer() for m in model.modules() if isinstance(m, BaseTunerLayer)]:
        for name, parameter in list(layer.named_parameters(recurse=False)):
            if owners[parameter] > 1:
                setattr(layer, name, nn.Parameter(parameter.detach().clone()))
