"""One matrix. In floats, that is the user's own layer."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.matrices import QuantizedMatrix
from wlra_compress.layers.product import ProductLayer, Stage
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape


@dataclass(frozen=True)
class Whole(Form):
    kinds, matrices = ("dense", "rounded"), ("matrix",)

    def shapes(self, shape: Shape) -> list[Shape]:
        return [shape]

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        if not self.codecs:
            raise ValueError("a dense layer is not built from a form")
        parts = self.read_matrices(shape, tensors)
        return WholeLayer(shape, operation, tensors.get("bias"), **parts).with_inputs_of(tensors)

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        found = cls.find_matrices(tensors)
        return cls(codecs=found[1]) if found and found[1] else None


DENSE = Whole()


class WholeLayer(ProductLayer):
    matrix: QuantizedMatrix

    def to_form(self) -> Form:
        return Whole(codecs=self.codecs)

    @property
    def matrices(self) -> list[Any]:
        return [self.matrix]

    def stages(self, operation: Operation) -> list[Stage]:
        return [Stage(operation, self.matrix)]

    def take(self, indices: Tensor) -> Tensor:
        return self.matrix.take(indices)

    def to_dense(self) -> Tensor:
        return self.matrix.rows()
