"""What the core must know of other libraries' models. `hosts/` fills these as it loads."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Protocol

from torch import Tensor, nn


class Writer(Protocol):
    """Samples (count, length) tokens from a language model, or as many as the model takes."""

    def draft(self, count: int, length: int, seed: int) -> Tensor:
        """Return random tokens in the shape of such samples, without running the model."""

    def sample(self, count: int, length: int, seed: int, progress: bool) -> Tensor:
        """Return the samples, on the CPU."""


PREPARATIONS: list[Callable[[nn.Module], Any]] = []
"""Each makes an object whose `applied(trial)` takes a library's own machinery off a model."""
FOR_GRADIENTS: list[Callable[[nn.Module], AbstractContextManager[None]]] = []
"""Each keeps a library from computing, in eval mode, in a way that has no backward pass."""
TRANSPOSED_LINEARS: list[type[nn.Module]] = []
"""Layers, made as kind(outputs, inputs), that store their weight as (inputs, outputs)."""
UNFUSED_FORWARDS: list[Callable[[type[nn.Module]], Callable[..., Any] | None]] = []
"""Each returns the forward for unfused modules of a class, or None to keep that of the class."""
ADAPTERS: list[Callable[[nn.Module], Iterable[nn.Module]]] = []
"""Each lists the children of a module that hold adapters' weights, which stay as they are."""
ADAPTED_NAMES: set[str] = set()
"""The names under which an adapter holds the layer that it adapts."""
FUSIONS: dict[type[nn.Module], Callable[[], nn.Module]] = {}
"""Modules that are spelled out in several operators, and what makes torch's single one."""
COLLATORS: list[Callable[[Any], Callable[..., Any] | None]] = []
"""Each returns collate(rows, wanted columns) for data that is a table of its library's."""
WRAPPING_PACKAGES: set[str] = set()
"""The packages whose modules may wrap a model, and pass all arguments on to it."""
GENERATORS: list[Callable[[nn.Module, Any, int], list[tuple[str, str]]]] = []
"""Each returns some (input, generated output) texts for a batch, if it knows the model's kind."""
WRITERS: list[Callable[[nn.Module], Writer | None]] = []
"""Each returns what samples text from a model, if that is a causal language model of its own."""
TRANSCRIBERS: list[Callable[[nn.Module], Callable[[nn.Module, Any], list[str]] | None]] = []
"""Each returns transcribe(model, batch) for a model that it knows to recognize speech."""
