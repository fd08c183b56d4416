"""Hugging Face models and their preprocessors, loaded without code from their repository."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import torch

from wlra_compress.checkpoint import load
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import replacing
from wlra_compress.recipe.extras import require
from wlra_compress.recipe.labels import Classes
from wlra_compress.recipe.preprocessing import Pictures
from wlra_compress.running.modes import seeded
from wlra_compress.storage.manifest import FORMAT

_RESAMPLING: dict[int, Any] = {0: "nearest", 3: "bicubic"}


def load_pretrained(name: str) -> Any:
    """Load a name on the Hub, or a folder, as the class that saved it."""
    require("transformers", "A Hugging Face model")
    import transformers

    with wrap_errors(
        f"Could not load {name!r} as a Hugging Face model",
        "Check the name or path. Only architectures that come with transformers are run.",
    ):
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        if quantization := getattr(config, "quantization_config", None):
            if quantization.get("quant_method") == FORMAT:
                return load(name)
            raise Error(f"{name} is quantized. Pass the model in floating point.")
        architecture = (config.architectures or [""])[0]
        kind: Any = getattr(transformers, architecture, None)
        if transformers.PreTrainedModel not in getattr(kind, "__mro__", ()):
            raise Error(
                f"The architecture {architecture!r} of {name} does not come with transformers."
                " Load the model yourself, and pass it to wlra.compress."
            )
        with seeded(0, torch.device("cpu")):
            # A config can name kernels on the Hub, which would be downloaded and run.
            model, loading = kind.from_pretrained(
                name,
                attn_implementation=None,
                experts_implementation=None,
                trust_remote_code=False,
                output_loading_info=True,
            )
    if missing := sorted(loading["missing_keys"]):
        raise Error(
            f"{name} has no weights for {', '.join(missing[:5])}, which would be random."
            " Pass a model that was saved whole."
        )
    return model


def classes_of(model: Any) -> Classes:
    names = model.config.id2label
    return Classes(len(names), [str(names[number]) for number in sorted(names)])


def load_tokenizer(name: str) -> Any:
    import transformers

    fix = "Save the model's tokenizer there with tokenizer.save_pretrained."
    with wrap_errors(f"Could not load a tokenizer from {name}", fix):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    # Where the files are missing, transformers builds a tokenizer that knows no words.
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise Error(f"There is no tokenizer in {name}. {fix}")
    return tokenizer


def load_image_processor(name: str) -> tuple[Any, Pictures]:
    import transformers

    with wrap_errors(
        f"Could not load an image processor from {name}",
        "Save the model's own there with processor.save_pretrained.",
    ):
        processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        own = json.loads(processor.to_json_string())
        size, crop = own.get("size") or {}, own.get("crop_size") or {}
        resize = (size["height"], size["width"]) if size.get("height") else size["shortest_edge"]
        shape = (resize, resize) if isinstance(resize, int) else resize
        if crop.get("height") and own.get("do_center_crop"):
            shape = crop["height"], crop["width"]
        elif own.get("crop_pct") and isinstance(resize, int):
            # ConvNeXt's processor, which ResNet shares, crops small images and warps large ones.
            resize = int(resize / own["crop_pct"]) if resize < 384 else shape
        white = 255 * own.get("rescale_factor", 1 / 255) if own.get("do_rescale", True) else 255
        mean, std = (own["image_mean"], own["image_std"]) if own.get("do_normalize") else (0, 1)
        mean, std = (v if isinstance(v, list) else [v] * 3 for v in (mean, std))
        pictures = Pictures(
            resize=resize,
            crop=shape,
            interpolation=_RESAMPLING.get(own.get("resample"), "bilinear"),
            mean=[value / white for value in mean],
            std=[value / white for value in std],
        )
    return processor, pictures


def save_processor(processor: Any, folder: Path) -> None:
    with (
        wrap_errors(
            "Could not save the tokenizer or processor", "Free some space for temporary files."
        ),
        tempfile.TemporaryDirectory() as staging,
    ):
        for file in map(Path, processor.save_pretrained(staging)):
            if file.is_file():
                with replacing(folder / file.relative_to(staging)) as scratch:
                    shutil.copyfile(file, scratch)
