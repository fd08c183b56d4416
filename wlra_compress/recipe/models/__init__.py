"""Models that someone else trained: weights files, saved folders, and names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.checkpoint import load, reshape_for
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.recipe.models.factories import build_from_factory
from wlra_compress.recipe.models.inference import infer_mlp
from wlra_compress.recipe.models.pretrained import classes_of, load_image_processor, load_pretrained
from wlra_compress.recipe.models.state_dicts import is_safetensors, read_state_dict, without_wrapper
from wlra_compress.recipe.models.zoos import build_named, imagenet_ids, zoo_name
from wlra_compress.recipe.preprocessing import Preprocessing
from wlra_compress.storage.folder import MANIFEST, PENDING

_WEIGHTS = (".pt", ".pth", ".bin", ".ckpt", ".safetensors", ".tar", ".pkl")


@dataclass(frozen=True)
class Loaded:
    """A model, and what it brings along."""

    model: nn.Module
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    aliases: Mapping[str, int] = field(default_factory=dict)
    """Further names of its classes."""
    processor: Any = None
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    """Where a model is, and what its files do not say."""

    name: str
    factory: str | None = None
    """The architecture, as `module:factory`, `timm:name` or `torchvision:name`."""
    length: int | None = None
    """The most tokens in an example of text."""

    @property
    def path(self) -> Path:
        return Path(self.name).expanduser()

    def remembered(self) -> Preprocessing:
        return Preprocessing.of(self.path)

    def open(self, activation: str) -> Loaded:
        """Load the model on the CPU."""
        if self.path.is_file():
            return self._from_weights(activation)
        known = self.remembered()
        if any((self.path / name).is_file() for name in (MANIFEST, PENDING)):
            blank = self._blank(self.factory or known.architecture, known.outputs)
            with _naming_the_flag(self.name):
                model = load(self.path, blank and blank[0])
            return self._described(model, blank[1] | known if blank else known)
        if not (self.factory or self.path.exists()) and (name := zoo_name(self.name)):
            return self._described(*build_named(name, pretrained=True))
        if not self.factory and self._may_be_hugging_face:
            return self._described(load_pretrained(self.name), known)
        raise Error(
            f"{self.name} is neither a weights file nor a folder that wlra saved. Check the path."
            " A model's name is like owner/name, timm:resnet18 or torchvision:resnet18, and"
            " takes no --model."
        )

    @property
    def _may_be_hugging_face(self) -> bool:
        if self.path.exists():
            return (self.path / "config.json").is_file()
        is_name = re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", self.name)
        local = len(self.path.parts) > 1 and self.path.parent.exists()
        return bool(is_name) and not local and self.path.suffix not in _WEIGHTS

    def _described(self, model: Any, known: Preprocessing, notes: Sequence[str] = ()) -> Loaded:
        processor = None
        if getattr(model, "main_input_name", None) == "pixel_values" and not self.path.is_file():
            processor, pictures = load_image_processor(self.name)
            classifies = "Classification" in type(model).__name__
            own = [*classes_of(model).names] if classifies else []
            known = Preprocessing(pictures=pictures, class_names=own) | known
        return Loaded(model, known, imagenet_ids(known.class_names), processor, notes)

    def _blank(
        self, factory: str | None, outputs: int | None
    ) -> tuple[nn.Module, Preprocessing] | None:
        if factory is None:
            return None
        if name := zoo_name(factory):
            return build_named(name, pretrained=False, outputs=outputs)
        return build_from_factory(factory), Preprocessing()

    def _from_weights(self, activation: str) -> Loaded:
        state = read_state_dict(self.path)
        if (blank := self._blank(self.factory, None)) is None:
            return Loaded(infer_mlp(state, activation, ordered=not is_safetensors(self.path)))
        state, notes = without_wrapper(state, blank[0].state_dict().keys(), self.path)
        head = next(reversed(own := blank[0].state_dict()), "")
        if blank[1].architecture and head in state and len(state[head]) != len(own[head]):
            blank = build_named(blank[1].architecture, pretrained=False, outputs=len(state[head]))
        with wrap_errors(
            f"The weights in {self.name} do not fit --model {self.factory}",
            "Name the architecture that they were saved from.",
        ):
            reshape_for(blank[0], state).load_state_dict(state)
        return self._described(*blank, notes)


@contextmanager
def _naming_the_flag(name: str) -> Iterator[None]:
    try:
        yield
    except Error as error:
        if "holds no architecture" not in str(error):
            raise
        raise Error(
            f"{name} holds no architecture. Name it with --model module:factory."
        ) from error
