"""What a model's folder holds beside the model: a processor, and a sentence encoder's modules."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import wrap_errors
from wlra_compress.files import within
from wlra_compress.hosts.transformers.sentences import SentenceModel
from wlra_compress.text import describe_bytes

_MODULES, _SETTINGS = "modules.json", "config_sentence_transformers.json"
_ENCODERS = ("bert", "roberta", "distilbert", "camembert", "albert", "xlm-roberta", "xlnet")
PROCESSOR_FILES = ("processor_config.json", "preprocessor_config.json")
_COPIED = (
    *PROCESSOR_FILES,
    "video_preprocessor_config.json",
    "chat_template.json",
    *(f"sentence_{name}_config.json" for name in _ENCODERS),
    _SETTINGS,
    _MODULES,
)
_OF_TEXT = (
    "tokenizer.json",
    "tokenizer_config.json",
    "tokenizer.model",
    "spiece.model",
    "sentencepiece.bpe.model",
    "vocab.json",
    "vocab.txt",
    "merges.txt",
    "special_tokens_map.json",
    "added_tokens.json",
    "normalizer.json",
    "chat_template.jinja",
    "generation_config.json",
)
_TEMPLATES = "additional_chat_templates"
_OF_A_MODULE = ("config.json", "model.safetensors", "pytorch_model.bin")


@dataclass(frozen=True)
class Companions:
    """The contents of the `files` beside the model `name`, by their paths in its folder."""

    name: str
    files: dict[str, bytes]

    @classmethod
    def of(cls, name: str, with_tokenizer: bool = False) -> "Companions":
        """Read them from the folder or the name on the Hub `name`.

        `with_tokenizer` adds the tokenizer, its chat templates and the settings for generation.
        """
        with wrap_errors(f"Could not read the files of {name}", "Check that they are whole."):
            files = dict(_read(name, *_COPIED))
            if with_tokenizer:
                files.update(_read(name, *_OF_TEXT, *_named_templates(name)))
            for module in json.loads(files.get(_MODULES, b"[]")):
                if module["path"]:
                    paths = (f"{module['path']}/{file}" for file in _OF_A_MODULE)
                    files.update(_read(name, *(p for p in paths if within(Path(name), p))))
        return cls(name, files)

    def save(self, folder: Path) -> None:
        """Write the files into `folder`."""
        for name, content in self.files.items():
            (path := within(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)

    @property
    def lacks_library(self) -> bool:
        """Whether the folder is one of sentence-transformers, which is not installed."""
        return _MODULES in self.files and find_spec("sentence_transformers") is None

    @cached_property
    def sentences(self) -> SentenceModel | None:
        """The folder as sentence-transformers opens it, if it is one of that library's."""
        if _MODULES not in self.files or self.lacks_library:
            return None
        with wrap_errors(f"Could not read {_SETTINGS} of {self.name}", "Check that it is whole."):
            settings = json.loads(self.files.get(_SETTINGS, b"{}"))
        with quiet_loading():
            return SentenceModel.load(self.name, settings.get("model_type", "SentenceTransformer"))

    def pooling(self) -> tuple["Pooling | None", list[str]]:
        """Return what turns a sentence encoder's outputs into embeddings, and notes on it."""
        if self.lacks_library:
            fix = "For embeddings, install sentence-transformers."
            return None, [f"It is judged by its tokens' states. {fix}"]
        if (sentences := self.sentences) is None or sentences.reranks:
            return None, []
        _, *modules = sentences.library
        head = nn.Sequential(*modules).float()
        for module in modules:
            # The library's own function branches on the mask's values, which ONNX export cannot.
            vars(module)["_exclude_prompt_from_mask"] = _without_prompt
        note = f"It is judged by its embeddings: {', '.join(type(m).__name__ for m in modules)}."
        if size := sum(parameter.nbytes for parameter in head.parameters()):
            note += f" Their {describe_bytes(size)} of weights add to the sizes below."
        if sentences.prompt:
            note += f" Each text follows its default prompt, {sentences.prompt!r}."
        kept = getattr(sentences.library, "truncate_dim", None)
        return Pooling(head, sentences.prompt_length, kept), [note]


@dataclass(frozen=True, eq=False)
class Pooling:
    """A forward hook, with which a model gives sentence embeddings."""

    head: nn.Module
    prompt_length: int = 0
    size: int | None = None
    """The number of leading dimensions that are kept, if not all."""

    def __call__(self, _: nn.Module, args: Any, kwargs: Any, output: Any) -> dict[str, Tensor]:
        states = output[0].float()
        features = {"attention_mask": states.new_ones(states.shape[:2])} | kwargs
        features |= {"token_embeddings": states, "prompt_length": self.prompt_length}
        if layers := getattr(output, "hidden_states", None):
            features["all_layer_embeddings"] = [each.float() for each in layers]
        embeddings = self.head.to(states.device)(features)["sentence_embedding"]
        return {"sentence_embedding": embeddings[:, : self.size]}


def _without_prompt(mask: Tensor, prompt_length: int) -> Tensor:
    return mask * (mask.cumsum(1) > prompt_length)


@contextmanager
def quiet_loading(uses_transformers: bool = True) -> Iterator[None]:
    """Keep the progress bars of transformers, and of its downloads, out of a pipe."""
    if not uses_transformers or sys.stderr.isatty() or find_spec("transformers") is None:
        yield
        return
    from transformers.utils import logging

    was_on = logging.is_progress_bar_enabled()
    if was_on:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        if was_on:
            logging.enable_progress_bar()


def _named_templates(name: str) -> list[str]:
    """Name the files of a tokenizer's chat templates other than its default one."""
    from transformers.utils import list_repo_templates

    if Path(name).is_dir():
        found = [path.name for path in Path(name, _TEMPLATES).glob("*.jinja")]
    else:
        found = list_repo_templates(name, local_files_only=False)
    return sorted(f"{_TEMPLATES}/{file.removesuffix('.jinja')}.jinja" for file in found)


def _read(name: str, *files: str) -> Iterator[tuple[str, bytes]]:
    return ((file, path.read_bytes()) for file in files if (path := file_of(name, file)))


def file_of(name: str, file: str) -> Path | None:
    """Locate a file of a folder or of a model on the Hub, which is downloaded if need be."""
    from transformers.utils import cached_file

    absent = {f"_raise_exceptions_for_{n}": False for n in ("missing_entries", "connection_errors")}
    return Path(path) if (path := cached_file(name, file, **absent)) else None
