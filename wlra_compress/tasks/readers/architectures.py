"""Architectures by name: from timm and torchvision, or a user's factory."""

import pkgutil
import re
import sys
from pathlib import Path
from typing import Any

import torch
from torch import nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.tasks.preprocessing import ZOO_NAME, Pictures, Preprocessing

_IMAGENET = 1000
_INCEPTIONS = ("googlenet", "inception_v3")


def zoo_name(name: str) -> str | None:
    """Return "timm:NAME" or "torchvision:NAME", also for timm's names on the Hub."""
    name = re.sub(r"^(hf[-_]hub:)?timm/", "timm:", name)
    return name if re.fullmatch(ZOO_NAME, name) else None


def build_named(
    name: str, pretrained: bool, outputs: int | None = None
) -> tuple[nn.Module, Preprocessing]:
    """Build a model, with this many `outputs` if given. `pretrained` downloads its weights."""
    zoo, _, model_name = name.partition(":")
    require(zoo, f"The model {name}")
    fix = "Check the name, and the connection."
    with wrap_errors(f"Could not load {name}", fix), seeded(0, torch.device("cpu")):
        model, known = (_timm if zoo == "timm" else _torchvision)(model_name, pretrained, outputs)
    return model.eval(), known.updated(architecture=name, outputs=outputs)


def imagenet_ids(names: list[str]) -> dict[str, int]:
    """Return the class of each WordNet id, by which ImageNet's folders are named."""
    if len(names) != _IMAGENET or not names[0].startswith("tench"):
        return {}
    try:
        from timm.data import ImageNetInfo
    except ImportError:
        return {}
    return {name: number for number, name in enumerate(ImageNetInfo().label_names())}


def _timm(name: str, pretrained: bool, outputs: int | None) -> tuple[Any, Preprocessing]:
    import timm

    model = timm.create_model(name, pretrained=pretrained, num_classes=outputs)
    config, names = timm.data.resolve_model_data_config(model), []
    crop = height, width = config["input_size"][1:]
    scaled = int(height / config["crop_pct"]), int(width / config["crop_pct"])
    resize = scaled if config["crop_mode"] == "squash" or height != width else scaled[0]
    steps = {key: config[key] for key in ("interpolation", "mean", "std")}
    pictures = Pictures(resize=resize, crop=crop, **steps)
    if pretrained and model.num_classes == _IMAGENET:
        names = timm.data.ImageNetInfo().label_descriptions(detailed=False)
    return model, Preprocessing(pictures=pictures, class_names=names)


def _torchvision(name: str, pretrained: bool, outputs: int | None) -> tuple[Any, Preprocessing]:
    from torchvision import models

    name, _, version = name.partition(".")
    if name not in models.list_models(models):
        raise Error(f"torchvision has no classifier {name!r}. Try torchvision:resnet18.")
    weights = models.get_model_weights(name)[version.upper() or "DEFAULT"]
    # These two are built otherwise when they come with weights.
    options = {"transform_input": True, "init_weights": False} if name in _INCEPTIONS else {}
    options |= {"aux_logits": False} if name == "googlenet" else {}
    if pretrained:
        model = models.get_model(name, weights=weights, progress=sys.stderr.isatty())
    else:
        model = models.get_model(name, num_classes=outputs or _IMAGENET, **options)
    steps = weights.transforms()
    pictures = Pictures(
        resize=steps.resize_size[0],
        crop=(steps.crop_size[0], steps.crop_size[0]),
        interpolation=steps.interpolation.value,
        mean=steps.mean,
        std=steps.std,
    )
    names = weights.meta["categories"] if pretrained else []
    return model, Preprocessing(pictures=pictures, class_names=names)


def build_from_factory(reference: str) -> nn.Module:
    """Call `package.module:name` or `path/to/file.py:name` with no arguments."""
    module, _, name = reference.rpartition(":")
    if not module or not name:
        raise Error(f"--model {reference!r} is not valid. Write module:factory, as in nets:MyNet.")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    # An installed command, unlike `python`, does not look for modules where it is run.
    sys.path.insert(0, str(folder))
    try:
        fix, cpu = "Name a class or function that needs no arguments.", torch.device("cpu")
        with wrap_errors(f"Could not build --model {reference}", fix), seeded(0, cpu):
            model = pkgutil.resolve_name(f"{module}:{name}")()
    finally:
        sys.path.remove(str(folder))
    if not isinstance(model, nn.Module):
        raise Error(f"--model {reference} returned {type(model).__name__}, not an nn.Module.")
    return model
