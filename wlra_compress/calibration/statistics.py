"""The statistics that a method needs, those that calibration gave, and their file."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import torch
from pydantic import TypeAdapter
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.files import replacing

_HEADER_KEY = "wlra_statistics"


@dataclass(frozen=True)
class Needs:
    fisher: bool = False
    """The diagonal Fisher."""
    inputs: bool = False
    """The mean and covariance of each layer's inputs."""
    gradients: bool = False
    """The covariance of each layer's output gradients."""
    labels: bool = False
    """Gradients come from the loss on true labels, and not on sampled ones."""
    weighted: bool = False
    """An input counts by the size of the gradient at its position."""

    def covers(self, other: "Needs") -> bool:
        return all(getattr(self, n) >= getattr(other, n) for n in ("fisher", "inputs", "gradients"))


NEEDS = {
    "auto": Needs(inputs=True, gradients=True, weighted=True),
    "kfac": Needs(inputs=True, gradients=True, labels=True),
    "whiten": Needs(inputs=True),
    "svd_w": Needs(fisher=True, labels=True),
    "fwsvd": Needs(fisher=True, labels=True),
    "svd": Needs(),
}
"""The statistics that each method of `compress` is made from."""


class UnknownLayer(Error, KeyError):
    """A refusal that `in` and `.get` understand."""

    __str__ = Error.__str__


@dataclass(frozen=True, eq=False)
class LayerStatistics:
    """One layer's statistics. Only those that the method needs are gathered."""

    shape: tuple[int, int]
    """(outputs, inputs) of the layer's matrix."""
    tensors: dict[str, Tensor] = field(repr=False)
    note: str = ""
    """Any approximation that was made."""
    rows: float | None = None
    """The effective number of input rows behind the covariances: (Σw)² / Σw² for weights w."""
    input_peak: float | None = None
    """A bound on the length of any input row, whatever its weight."""
    coherence: float = 1.0
    """For a convolution: how many times its gradients' energy grows if neighbours are summed."""

    @property
    def fisher(self) -> Tensor:
        """The mean squared per-example gradient, shaped like the weight."""
        return self._tensor("fisher", "svd_w")

    @property
    def input_mean(self) -> Tensor:
        return self._tensor("input_mean", "auto")

    @property
    def input_covariance(self) -> Tensor:
        """The covariance of the inputs about their mean."""
        return self._tensor("input_covariance", "auto")

    @property
    def gradient_covariance(self) -> Tensor:
        """Σ ggᵀ over the positions of an example, as a mean over examples."""
        return self._tensor("gradient_covariance", "auto")

    @property
    def of_table(self) -> bool:
        """Whether `gradient_covariance` is only a diagonal, as it is for an embedding."""
        return "gradient_covariance" in self.tensors and self.gradient_covariance.ndim == 1

    def _tensor(self, name: str, method: str) -> Tensor:
        if name not in self.tensors:
            raise Error(f"These statistics hold no {name}. Gather them with `method={method!r}`.")
        return self.tensors[name]


@dataclass
class _LayerHeader:
    shape: tuple[int, int]
    keys: dict[str, str]
    note: str
    rows: float | None = None
    input_peak: float | None = None
    coherence: float = 1.0


@dataclass
class _Header:
    format_version: Literal[1]
    method: str
    examples: float
    trace: Trace
    layers: dict[str, _LayerHeader]
    reserve: dict[str, _LayerHeader] = field(default_factory=dict)


@dataclass(eq=False)
class Statistics(Mapping[str, LayerStatistics]):
    """Each layer's statistics by name. `compress` takes them in place of data."""

    method: str
    examples: float = 0
    trace: Trace = field(default_factory=Trace, repr=False)
    layers: dict[str, LayerStatistics] | None = field(default=None, repr=False)
    """None until `record` has ended."""
    reserve: dict[str, LayerStatistics] = field(default_factory=dict, repr=False)
    """The statistics of embeddings, tied heads and output layers, for byte budgets alone."""

    def __getitem__(self, name: str) -> LayerStatistics:
        if name not in self.check_finished():
            raise UnknownLayer(
                f"There are no statistics for {name!r}.{suggest(name, self)} "
                "Gather them with that layer in `targets=`, on data that reaches it."
            )
        return self.check_finished()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.check_finished())

    def __len__(self) -> int:
        return len(self.check_finished())

    def to(self, device: torch.device | str) -> "Statistics":
        """Return these statistics on `device`."""
        moved = {id(t): t for layer in self.everything().values() for t in layer.tensors.values()}
        moved = {key: tensor.to(device) for key, tensor in moved.items()}
        layers = {
            name: replace(layer, tensors={key: moved[id(t)] for key, t in layer.tensors.items()})
            for name, layer in self.everything().items()
        }
        return self._with(layers)

    def everything(self) -> dict[str, LayerStatistics]:
        """Return the statistics of all layers, with those in reserve."""
        return self.check_finished() | self.reserve

    def _with(self, layers: dict[str, LayerStatistics]) -> "Statistics":
        reserve = {name: layers.pop(name) for name in self.reserve}
        return replace(self, layers=layers, reserve=reserve)

    def joined(self, other: "Statistics") -> "Statistics":
        """Return these statistics, with the tensors that `other` has for the same layers."""
        layers = dict(self)
        for name in self.keys() & other.keys():
            tensors = self[name].tensors | other[name].tensors
            layers[name] = replace(self[name], tensors=tensors, note=other[name].note)
        return replace(self, layers=layers)

    def save(self, path: str | os.PathLike[str], *, group: Group = None) -> None:
        """Write one safetensors file. In a process group, only process 0 writes."""
        if Communicator(group).rank:
            return
        keys: dict[int, str] = {}
        tensors: dict[str, Tensor] = {}
        layers = {}
        for name, layer in self.everything().items():
            stored = layer.tensors.items()
            names = {kind: keys.setdefault(id(t), f"{name}/{kind}") for kind, t in stored}
            tensors |= {names[kind]: t.cpu().contiguous() for kind, t in stored}
            layers[name] = _LayerHeader(
                layer.shape, names, layer.note, layer.rows, layer.input_peak, layer.coherence
            )
        reserve = {name: layers.pop(name) for name in self.reserve}
        header = _Header(1, self.method, self.examples, self.trace, layers, reserve)
        with replacing(Path(path)) as scratch:
            save_file(
                tensors, scratch, {_HEADER_KEY: TypeAdapter(_Header).dump_json(header).decode()}
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Statistics":
        """Read a file that `save` wrote, onto the CPU."""
        problem = f"{path} holds no statistics that this version can read"
        fix = "Pass a whole file that Statistics.save wrote, or upgrade wlra_compress."
        with wrap_errors(problem, fix), safe_open(path, "pt") as file:
            header = TypeAdapter(_Header).validate_json((file.metadata() or {})[_HEADER_KEY])
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            layers = {}
            for name, layer in (header.layers | header.reserve).items():
                found = {kind: tensors[key] for kind, key in layer.keys.items()}
                layers[name] = LayerStatistics(
                    layer.shape, found, layer.note, layer.rows, layer.input_peak, layer.coherence
                )
        reserve = {name: layers.pop(name) for name in header.reserve}
        return cls(header.method, header.examples, header.trace, layers, reserve)

    def check_finished(self) -> dict[str, LayerStatistics]:
        """Return the layers, or refuse a recording that is not complete."""
        if self.layers is None:
            raise Error(
                "The recording has not ended, or it ended in an error. "
                "Use the statistics after the `with wlra.record(...)` block."
            )
        return self.layers
