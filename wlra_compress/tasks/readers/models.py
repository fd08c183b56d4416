"""Models that someone else trained: weights files, saved folders, and names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.hosts.transformers import models
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG, Adapter
from wlra_compress.hosts.transformers.companions import PROCESSOR_FILES, Companions, quiet_loading
from wlra_compress.hosts.transformers.pictures import ImageProcessor
from wlra_compress.hosts.transformers.speech import load_processor
from wlra_compress.storage.checkpoint import load
from wlra_compress.storage.reader import has_manifest
from wlra_compress.storage.reshaping import reshape_for
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.preprocessing import Pictures, Preprocessing
from wlra_compress.tasks.readers import architectures
from wlra_compress.tasks.readers.mlps import infer_mlp
from wlra_compress.tasks.readers.state_dicts import is_safetensors, read_state_dict, without_wrapper

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, ProcessorMixin

_WEIGHTS = (".pt", ".pth", ".bin", ".ckpt", ".safetensors", ".tar", ".pkl")


@dataclass(frozen=True)
class Loaded:
    """A model, with the preprocessing and the files that came with it."""

    model: nn.Module
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    aliases: Mapping[str, int] = field(default_factory=dict)
    """Further names of its classes, such as WordNet ids."""
    processor: "BaseImageProcessor | ProcessorMixin | None" = None
    """The processor of a Hugging Face model for images or speech."""
    notes: Sequence[str] = ()
    companions: Companions | None = None


@dataclass(frozen=True)
class NamedModel:
    """Where a model is, and what its files do not say."""

    name: str
    factory: str | nn.Module | None = None
    """The architecture itself, or as `module:factory`, `timm:name` or `torchvision:name`."""
    length: int | None = None
    """The most tokens in an example of text."""
    skeleton: nn.Module | None = None
    """The model on the meta device, if its weights are to stay on the disk."""

    @property
    def path(self) -> Path:
        return Path(self.name).expanduser()

    @property
    def may_be_pretrained(self) -> bool:
        """Whether it is read as a folder of transformers, or a name on the Hub."""
        named = not self.path.exists() and (
            self.path.suffix in _WEIGHTS or architectures.zoo_name(self.name)
        )
        return not (self.factory or named) and models.may_name_a_model(self.name, self.path)

    def remembered(self) -> Preprocessing:
        return Preprocessing.of(self.path)

    def open(self, activation: str) -> Loaded:
        """Load the model on the CPU."""
        with reading(self.path), quiet_loading(self.may_be_pretrained):
            return self._open(activation)

    def _open(self, activation: str) -> Loaded:
        if self.skeleton is not None:
            return self._described(self.skeleton, self.remembered())
        if self.path.is_file():
            return self._from_weights(activation)
        known = self.remembered()
        if has_manifest(self.path):
            model = None
            if (factory := self.factory or known.architecture) is not None:
                model, usual = self._build(factory, known.outputs)
                known = usual | known
            try:
                model = load(self.path, model)
            except Error as error:
                if error.cause != "no architecture":
                    raise
                fix = "Name it with `model=module:factory`."
                raise Error(f"{self.name} holds no architecture. {fix}") from error
            if (self.path / ADAPTER_CONFIG).is_file() and (adapter := Adapter.of(self.name)):
                adapter.merge_into(model)
            return self._described(model, known)
        if not (self.factory or self.path.exists()) and (name := architectures.zoo_name(self.name)):
            return self._described(*architectures.build_named(name, pretrained=True))
        if self.may_be_pretrained:
            return self._described(models.load_pretrained(self.name, load), known)
        raise Error(
            f"{self.name} is neither a weights file nor a folder that wlra saved. Check the path."
            " A model's name is like owner/name, timm:resnet18 or torchvision:resnet18, and"
            " takes no --model."
        )

    def _described(self, model: Any, known: Preprocessing, notes: Sequence[str] = ()) -> Loaded:
        processor, kind = None, None if self.path.is_file() else models.input_kind(model)
        if kind == "images":
            images = ImageProcessor.load(models.home_of(self.name, *PROCESSOR_FILES), model)
            usual = Pictures(resize=images.size, crop=images.size, mean=[0], std=[1])
            known = Preprocessing(pictures=usual, class_names=models.image_classes(model)) | known
            known = known.updated(pictures=(known.pictures or usual).through(images))
            processor = images.processor
        elif kind == "speech":
            processor = load_processor(models.home_of(self.name, *PROCESSOR_FILES))
        # transformers rewrites a tokenizer's files in a form that its older releases cannot read.
        companions = Companions.of(self.name, with_tokenizer=True) if kind else None
        aliases = architectures.imagenet_ids(known.class_names)
        return Loaded(model, known, aliases, processor, notes, companions)

    def _build(
        self, factory: str | nn.Module, outputs: int | None
    ) -> tuple[nn.Module, Preprocessing]:
        """Build an architecture, without loading weights into it."""
        if isinstance(factory, nn.Module):
            return factory, Preprocessing()
        if name := architectures.zoo_name(factory):
            return architectures.build_named(name, pretrained=False, outputs=outputs)
        return architectures.build_from_factory(factory), Preprocessing()

    def _from_weights(self, activation: str) -> Loaded:
        state = read_state_dict(self.path)
        if self.factory is None:
            return Loaded(infer_mlp(state, activation, ordered=not is_safetensors(self.path)))
        model, known = self._build(self.factory, None)
        built = model.state_dict()
        state, notes = without_wrapper(state, built.keys(), self.path)
        head = next(reversed(built), "")
        # A model that was tuned for other classes has a last layer of another size.
        if known.architecture and head in state and len(state[head]) != len(built[head]):
            model, known = self._build(known.architecture, outputs=len(state[head]))
        fix = "Name the architecture that they were saved from."
        with wrap_errors(f"The weights in {self.name} do not fit --model {self.factory}", fix):
            reshape_for(model, state).load_state_dict(state)
        return self._described(model, known, notes)
