"""What a form is: a structure of matrices that stands for one (outputs, inputs) matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

from torch import Tensor

from wlra_compress.layers.compressed import CompressedLayer, tensors_under
from wlra_compress.layers.matrices import quantized_matrix, recognize_matrix
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import CODECS, Codec, Grid, Shape

State: TypeAlias = Mapping[str, Tensor]


@dataclass(frozen=True)
class Form:
    """A description without tensors. A subclass adds its sizes as fields, and builds the layer."""

    codecs: tuple[Codec, ...] = field(default=(), kw_only=True)
    """A codec for each of its `matrices`. With none, they stay in the model's floats."""

    kinds: ClassVar[tuple[str, str]]
    """Its names in manifests: in floats, and quantized."""
    matrices: ClassVar[tuple[str, ...]] = ()
    """The names of its matrices in the layer's state dict."""
    unsaved: ClassVar[tuple[str, ...]] = ()
    """The fields that a manifest leaves out, since `build` finds them."""

    def shapes(self, shape: Shape) -> list[Shape]:
        """Return the shapes of its `matrices`, for a layer of this `shape`."""
        return []

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        """Make the layer from its state dict."""
        raise NotImplementedError

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> "Form | None":
        """Read the sizes and codecs from a layer's state dict, if that has this structure."""
        raise NotImplementedError

    @property
    def quantized(self) -> bool:
        return bool(self.codecs)

    @property
    def kind(self) -> str:
        return self.kinds[self.quantized]

    def stored_as(self, shape: Shape, *codecs: Codec) -> Self:
        """Give the matrices these `codecs`, each fitted to its matrix."""
        pairs = zip(codecs, self.shapes(shape), strict=True)
        return replace(self, codecs=tuple(codec.for_shape(size) for codec, size in pairs))

    def with_row_scales(self) -> Self:
        """Give each row of its first matrix, and so each output, scales of its own."""
        return replace(
            self, codecs=(*(c.with_row_scales() for c in self.codecs[:1]), *self.codecs[1:])
        )

    def numbers(self, shape: Shape) -> int:
        """Count the stored weights, without scales and indices."""
        return sum(map(math.prod, self.shapes(shape)))

    def nbytes(self, shape: Shape, itemsize: int) -> int:
        """Count or estimate all bytes, in a model whose floats take `itemsize` each."""
        if not self.codecs:
            return self.numbers(shape) * itemsize
        pairs = zip(self.codecs, self.shapes(shape), strict=True)
        return sum(codec.nbytes(size) + itemsize for codec, size in pairs)

    def multiply_adds(self, shape: Shape, stretch: float = 1, groups: int = 1) -> float:
        """Count the arithmetic for a row of inputs, by the operation's `stretch` and `groups`."""
        return self.numbers(shape)

    def entry(self, complete: bool = False) -> dict[str, Any]:
        """Describe it for JSON: in a manifest, or `complete` with its `unsaved` fields."""
        left_out = ("codecs", *(() if complete else self.unsaved))
        sizes = {name: value for name, value in vars(self).items() if name not in left_out}
        codecs = zip(self.matrices, self.codecs, strict=False)
        return {"form": self.kind} | sizes | {name: codec.entry() for name, codec in codecs}

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        sizes = {f.name: entry[f.name] for f in fields(cls) if f.name in entry and not f.kw_only}
        described = [entry[name] for name in cls.matrices if entry["form"] != cls.kinds[0]]
        codecs = (CODECS[each.get("codec", Grid.name)].from_entry(each) for each in described)
        return cls(**sizes, codecs=tuple(codecs))

    def read_matrices(self, shape: Shape, tensors: State) -> dict[str, Any]:
        """Take its `matrices` from a state dict, as tensors or as quantized modules."""
        shapes = dict(zip(self.matrices, self.shapes(shape), strict=True))
        if self.codecs:
            return {
                name: quantized_matrix(shapes[name], codec, tensors_under(name, tensors))
                for name, codec in zip(shapes, self.codecs, strict=True)
            }
        if (found := {name: tuple(tensors[name].shape) for name in shapes}) != shapes:
            raise ValueError(f"its factors have the shapes {found}, and not {shapes}")
        return {name: tensors[name] for name in shapes}

    @classmethod
    def find_matrices(cls, tensors: State) -> tuple[list[int], tuple[Codec, ...]] | None:
        """Return the columns and the codecs of its `matrices`, if a state dict has them all."""
        found = [each for name in cls.matrices if (each := recognize_matrix(name, tensors))]
        if len(found) < len(cls.matrices) or "weight" in tensors:
            return None
        return [columns for columns, _ in found], tuple(codec for _, codec in found if codec)
