"""Describes and rebuilds the models that ship with transformers, from their configuration."""

import json
from typing import Any

from torch import nn

from wlra_compress.errors import Error, wrap_errors

_ATTENTION = ("eager", "sdpa")
_MAX_COUNT = 10**6
_COUNTS = ("layer", "label", "depth", "block", "expert", "stage")
# These can make transformers fetch or import code, or read other files.
_UNSAFE = ("auto_map", "custom_pipelines", "quantization_config", "_name_or_path", "backbone")
_UNSAFE_PARTS = ("_implementation", "kernel_config", "trust_remote", "use_pretrained", "use_timm")


def describe(model: nn.Module) -> dict[str, Any] | None:
    """Describe `model`, or return None if it is not one of transformers' own."""
    if not type(model).__module__.startswith("transformers.models."):
        return None
    source: Any = model
    if not hasattr(source, "config") or type(model).__name__ not in _model_classes():
        return None
    if "timm" in source.config.model_type:
        return None
    generation = getattr(source, "generation_config", None)
    attention = source.config._attn_implementation
    return {
        "class": type(model).__name__,
        "attention": attention if attention in _ATTENTION else "eager",
        "config": _cleaned(json.loads(source.config.to_json_string(use_diff=False))),
        "generation": generation and _cleaned(json.loads(generation.to_json_string())),
    }


def build(description: dict[str, Any]) -> nn.Module:
    kind, config = configured(description)
    model = kind._from_config(config, attn_implementation=description["attention"])
    if description["generation"]:
        from transformers import GenerationConfig

        model.generation_config = GenerationConfig.from_dict(_cleaned(description["generation"]))
    return model


def configured(description: dict[str, Any]) -> tuple[Any, Any]:
    """Return the model's class and its configuration, without anything that would run code."""
    with wrap_errors("This is a Hugging Face model", 'Install the extra: pip install ".[hf]"'):
        import transformers

    if description["class"] not in _model_classes() or description["attention"] not in _ATTENTION:
        raise Error(
            f"transformers {transformers.__version__} has no model {description['class']!r} with "
            f"{description['attention']!r} attention. Upgrade it, or pass the model to load."
        )
    _check_counts(description["config"])
    kind = getattr(transformers, description["class"])
    # transformers writes an infinite float as a tagged object, and from_dict does not read that.
    text = json.dumps(_cleaned(description["config"]))
    fields = json.loads(
        text, object_hook=lambda o: float(o["__float__"]) if "__float__" in o else o
    )
    return kind, kind.config_class.from_dict(fields)


def _model_classes() -> set[str]:
    """The classes in transformers' own tables: a manifest picks from these and names no import."""
    from transformers.models.auto import modeling_auto

    tables = (
        table for name, table in vars(modeling_auto).items() if name.endswith("_MAPPING_NAMES")
    )
    values = (value for table in tables for value in table.values())
    names = {name for value in values for name in ([value] if isinstance(value, str) else value)}
    return {name for name in names if not name.endswith("Config") and "Timm" not in name}


def _cleaned(config: Any) -> Any:
    if isinstance(config, list):
        return [_cleaned(item) for item in config]
    if not isinstance(config, dict):
        return config
    if "timm" in str(config.get("model_type")):
        raise ValueError("a timm backbone is not part of transformers")
    return {
        key: _cleaned(value)
        for key, value in config.items()
        if key not in _UNSAFE and not any(part in key for part in _UNSAFE_PARTS)
    }


def _check_counts(value: Any, key: str = "") -> None:
    """Refuse counts that a configuration would turn into huge lists."""
    if isinstance(value, dict):
        for name, item in value.items():
            _check_counts(item, name)
    elif isinstance(value, list):
        for item in value:
            _check_counts(item, key)
    elif isinstance(value, int) and value > _MAX_COUNT and any(word in key for word in _COUNTS):
        raise Error(
            f"The manifest gives {key}={value}, over the limit of {_MAX_COUNT:,}. Save again."
        )
