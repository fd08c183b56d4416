"""Models that someone else trained: weights files, saved folders and Hugging Face names."""

from dataclasses import dataclass
from pathlib import Path

from torch import nn

from wlra_compress.checkpoint import load, reshape_for
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.recipe.models.factories import build_from_factory
from wlra_compress.recipe.models.inference import infer_mlp
from wlra_compress.recipe.models.pretrained import load_pretrained
from wlra_compress.recipe.models.state_dicts import is_safetensors, read_state_dict
from wlra_compress.storage.folder import MANIFEST, PENDING


@dataclass(frozen=True)
class Source:
    """Where a model is, and what its files do not say."""

    name: str
    factory: str | None = None
    """The architecture, as `module:factory`."""
    length: int | None = None
    """The most tokens in an example of text."""

    @property
    def path(self) -> Path:
        return Path(self.name).expanduser()

    def open(self, activation: str, *, hub: bool) -> nn.Module:
        """Load the model on the CPU. Only with `hub` may the name be other than a local path."""
        if self.path.is_file():
            return self._from_weights(activation)
        if any((self.path / name).is_file() for name in (MANIFEST, PENDING)):
            return load(self.path, build_from_factory(self.factory) if self.factory else None)
        if hub and not self.factory:
            return load_pretrained(self.name)
        raise Error(
            f"{self.name} is neither a weights file nor a folder that wlra saved. Check the path."
            " For a Hugging Face model, pass a text file as --data, and no --model."
        )

    def _from_weights(self, activation: str) -> nn.Module:
        state = read_state_dict(self.path)
        if self.factory is None:
            return infer_mlp(state, activation, ordered=not is_safetensors(self.path))
        model = build_from_factory(self.factory)
        with wrap_errors(
            f"The weights in {self.name} do not fit --model {self.factory}",
            "Name the architecture that they were saved from.",
        ):
            reshape_for(model, state).load_state_dict(state)
        return model
