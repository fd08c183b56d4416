"""Builds and loads the models that ship with transformers, and runs no code that a file names."""

import json
import re
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.hosts.patching import relying_on
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG, WITHOUT_ADAPTER, Adapter
from wlra_compress.hosts.transformers.companions import file_of
from wlra_compress.storage.architectures import FAMILIES, Family
from wlra_compress.storage.folder import CONFIG
from wlra_compress.storage.manifest import FORMAT

_ATTENTION = ("eager", "sdpa")
_MAX_COUNT = 10**6
_COUNTS = ("layer", "label", "depth", "block", "expert", "stage")
# These can make transformers fetch or import code, or read other files.
_UNSAFE = ("auto_map", "custom_pipelines", "quantization_config", "_name_or_path", "backbone")
_UNSAFE_PARTS = ("_implementation", "kernel_config", "trust_remote", "use_pretrained", "use_timm")
_INPUTS = {"input_ids": "text", "pixel_values": "images"}
_SOUND_INPUTS = ("input_features", "input_values")
WEIGHTS_KEY = "transformers_weights"
"""The key by which a config can name its weights file."""
SAFE_LOADING = {"trust_remote_code": False, "use_kernels": False, "output_loading_info": True}
PLAIN_KERNELS = {"attn_implementation": None, "experts_implementation": None}
"""A config can name kernels on the Hub, which would be downloaded and run."""


def describe(model: Any) -> dict[str, Any] | None:
    """Describe `model`, or return None if it is not one of transformers' own."""
    if not type(model).__module__.startswith("transformers.models."):
        return None
    if not hasattr(model, "config") or type(model).__name__ not in _model_classes():
        return None
    if "timm" in model.config.model_type:
        return None
    generation = getattr(model, "generation_config", None)
    attention = model.config._attn_implementation
    return {
        "class": type(model).__name__,
        "attention": attention if attention in _ATTENTION else "eager",
        "config": _cleaned(json.loads(model.config.to_json_string(use_diff=False))),
        "generation": generation and _cleaned(json.loads(generation.to_json_string())),
    }


def config_of(model: Any) -> dict[str, Any] | None:
    """Return what `save_pretrained` would write as config.json, for a model of transformers."""
    if not (type(model).__module__.startswith("transformers.") and hasattr(model, "config")):
        return None
    known = {"architectures": [type(model).__name__], "dtype": str(model.dtype).rpartition(".")[2]}
    config = json.loads(model.config.to_json_string()) | known
    return {key: value for key, value in config.items() if key != WEIGHTS_KEY}


def build(description: dict[str, Any]) -> nn.Module:
    """Build the uncompressed model from what `describe` returned."""
    kind, config = configured(description)
    model = kind._from_config(config, attn_implementation=description["attention"])
    if description["generation"]:
        from transformers import GenerationConfig

        model.generation_config = GenerationConfig.from_dict(_cleaned(description["generation"]))
    return model


def _load_folder(folder: Path) -> nn.Module:
    with relying_on("transformers"):
        from wlra_compress.hosts.transformers import loading
    return loading.load(folder)


FAMILIES["transformers"] = Family(describe, build, config_of, _load_folder)


def configured(description: dict[str, Any]) -> tuple[Any, Any]:
    """Return the class and the configuration in a `description`, without any key that runs code."""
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
    # A model is first built on the meta device, where torch 2.8 cannot import its compiler.
    with torch.device("cpu"):
        from transformers.models.auto import modeling_auto

    tables = (t for name, t in vars(modeling_auto).items() if name.endswith("_MAPPING_NAMES"))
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
    safe = (k for k in config if k not in _UNSAFE and not any(p in k for p in _UNSAFE_PARTS))
    return {key: _cleaned(config[key]) for key in safe}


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


def pretrained_class(name: str) -> tuple[Any, Any, Adapter | None]:
    """Return the class that saved a folder or a name on the Hub, its config, and any adapter."""
    require("transformers", "A Hugging Face model")
    import transformers

    with _loading(name):
        adapter = Adapter.of(name)
    with _loading(base := adapter.base if adapter else name):
        config = transformers.AutoConfig.from_pretrained(base, trust_remote_code=False)
    quantization = getattr(config, "quantization_config", None)
    quantization = quantization or getattr(config.get_text_config(), "quantization_config", None)
    if quantization and quantization.get("quant_method") != FORMAT:
        raise Error(f"{base} is quantized. Pass the model in floating point.")
    architecture = (adapter and adapter.architecture(config)) or (config.architectures or [""])[0]
    kind = getattr(transformers, architecture, None)
    if not quantization and transformers.PreTrainedModel not in getattr(kind, "__mro__", ()):
        raise Error(
            f"The architecture {architecture!r} of {name} does not come with transformers."
            " Load the model yourself, and pass it to wlra.compress."
        )
    return kind, config, adapter


def _loading(name: str) -> AbstractContextManager[None]:
    fix = "Check the name or path. Only architectures that come with transformers are run."
    missing = "" if Path(name).exists() else f"There is no folder {name!r}. "
    return wrap_errors(f"{missing}Could not load {name!r} as a Hugging Face model", fix)


def load_pretrained(name: str, load_compressed: Callable[[str], Any]) -> Any:
    """Load the folder or the name on the Hub `name` as the class that saved it.

    An adapter is merged. `load_compressed` opens a model that is compressed already.
    """
    kind, config, adapter = pretrained_class(name)
    base, options, missing = name, dict[str, Any](), set[str]()
    with _loading(name), seeded(0, torch.device("cpu")):
        if adapter:
            # If from_pretrained applied the adapter, it would not report the base's missing keys.
            base, options["adapter_kwargs"] = adapter.base, WITHOUT_ADAPTER
            if (labels := adapter.labels()) and labels != config.num_labels:
                options |= {"num_labels": labels, "ignore_mismatched_sizes": True}
        if getattr(config, "quantization_config", None):
            model = load_compressed(base)
        else:
            model, loading = kind.from_pretrained(base, **PLAIN_KERNELS, **SAFE_LOADING, **options)
            missing = {*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])}
        if adapter:
            missing -= adapter.merge_into(model)
    refuse_missing(name, missing)
    record_ties(model)
    vars(model.config).pop(WEIGHTS_KEY, None)
    return model


def refuse_missing(name: str, keys: Collection[str]) -> None:
    """Refuse the model `name` if there are `keys` for which its files have no weights."""
    if keys:
        raise Error(
            f"{name} has no weights for {', '.join(sorted(keys)[:5])}, which would be random."
            " Pass a model that was saved whole."
        )


def record_ties(model: Any) -> None:
    """Record in the config of `model` any tie that is gone, so that a reload does not tie it."""
    tensors, ties = model.state_dict(keep_vars=True), model.all_tied_weights_keys
    for target, source in model.get_expanded_tied_weights_keys(all_submodels=True).items():
        if target in tensors and tensors[target] is not tensors.get(source, tensors[target]):
            ties.pop(target, None)
            model.config.tie_word_embeddings = False


def home_of(name: str, *files: str) -> str:
    """Return `name`, or its base model if it is an adapter that has none of these `files`."""
    adapter = Adapter.of(name)
    return adapter.base if adapter and not any(file_of(name, file) for file in files) else name


def may_name_a_model(name: str, path: Path) -> bool:
    """Tell whether `name`, which is at `path` if it is local, may be a model of transformers."""
    if path.exists():
        return (path / CONFIG).is_file() or (path / ADAPTER_CONFIG).is_file()
    local = len(path.parts) > 1 and path.parent.exists()
    return bool(re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name)) and not local


def input_kind(model: Any) -> str | None:
    """Return "text" or "images" for a model of transformers that takes those, or "speech"."""
    if (name := getattr(model, "main_input_name", "")) in _SOUND_INPUTS:
        is_ctc = type(model).__name__.endswith("ForCTC")
        transcribes = is_ctc or (model.can_generate() and model.config.is_encoder_decoder)
        return "speech" if transcribes else None
    return _INPUTS.get(name)


def class_names(model: Any) -> list[str]:
    """List the labels in the config of `model`, in the order of its outputs."""
    names = model.config.id2label
    return [str(names[number]) for number in sorted(names)]


def score_activation(model: Any, regresses: bool) -> nn.Module:
    """Return what `pipeline`, or a reranker's library, applies to a model's single score."""
    config = model.config
    named = getattr(config, "sentence_transformers", {}).get("activation_fn")
    named = named or getattr(config, "sbert_ce_default_activation_function", None) or ""
    if named.startswith("torch.nn."):
        with wrap_errors(f"The activation {named!r} is unknown", "Mend it in config.json."):
            return getattr(nn, named.rpartition(".")[2])()
    return nn.Identity() if regresses or config.problem_type == "regression" else nn.Sigmoid()


def image_classes(model: Any) -> list[str]:
    """List the labels of `model` if it is a classifier."""
    return class_names(model) if "Classification" in type(model).__name__ else []


def from_gguf(kind: Any, file: str) -> Any:
    """Read a configuration or a tokenizer of this `kind` from a GGUF `file`."""
    # The files in its own folder may be another model's, and transformers would read them too.
    with TemporaryDirectory() as empty:
        return kind.from_pretrained(empty, gguf_file=str(Path(file).absolute()))


def load_tokenizer(name: str) -> Any:
    """Load the tokenizer of the model `name`, or that of an adapter's base model."""
    files = "tokenizer_config.json", "tokenizer.json"
    return read_tokenizer(name if Path(name).is_file() else home_of(name, *files))


def read_tokenizer(name: str, local_files_only: bool = False) -> Any:
    """Load the tokenizer of `name`, which is a folder, a name on the Hub or a GGUF file."""
    import transformers

    if Path(name).is_file():
        with wrap_errors(f"Could not read the tokenizer in {name}", "Pass the model's folder."):
            return from_gguf(transformers.PreTrainedTokenizerFast, name)
    options = {"local_files_only": local_files_only, "trust_remote_code": False}
    fix = "Save the model's tokenizer there with tokenizer.save_pretrained."
    with wrap_errors(f"Could not load a tokenizer from {name}", fix):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    # Where the files are missing, transformers builds a tokenizer that knows no words.
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise Error(f"There is no tokenizer in {name}. {fix}")
    return tokenizer
