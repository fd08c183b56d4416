"""What all the modules that stand in for dense layers have in common."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.lazy_weight import LazyWeight
from wlra_compress.layers.sites.linear import Operation

LINEAR = Operation()


class CompressedLayer(nn.Module):
    """Computes `operation` with an (outputs, inputs) matrix that is stored in a smaller form."""

    form: ClassVar[str]
    """The form's name in manifests."""
    bias: nn.Parameter | None
    rank: int | None = None
    note = ""
    """What the report should say of this layer."""

    def __init__(
        self,
        shape: tuple[int, int],
        operation: Operation,
        bias: Tensor | None,
        **parameters: Tensor,
    ) -> None:
        super().__init__()
        if bias is not None and bias.shape != shape[:1]:
            raise Error(f"The bias has shape {tuple(bias.shape)}. Pass ({shape[0]},), or None.")
        self.shape, self.operation = shape, operation
        vars(self).update(operation.attributes(*shape))
        for name, tensor in (parameters | {"bias": bias}).items():
            self.register_parameter(
                name, None if tensor is None else nn.Parameter(own_copy(tensor))
            )

    @property
    def kind(self) -> str:
        return f"{self.form}_{self.operation.kind}"

    @property
    def reference(self) -> Tensor:
        """A tensor with the dtype, device and `requires_grad` of the weight."""
        return next(self.parameters())

    @property
    def weight(self) -> Tensor:
        """The dense weight, for models that read it. It is built only if its values are used."""

        def build() -> Tensor:
            return self.operation.to_weight(self.to_dense())

        # A compiler drops the product itself where only its dtype or shape is read.
        if torch.compiler.is_compiling():
            return build()
        shape = self.operation.to_weight(torch.empty(self.shape, device="meta")).shape
        return LazyWeight.of(build, shape, like=self.reference)

    def to_dense(self) -> Tensor:
        """Build the (outputs, inputs) matrix."""
        raise NotImplementedError

    def to_stock(self) -> nn.Module:
        """Make the same layer of `torch.nn` modules."""
        raise NotImplementedError

    def multiply_adds(self) -> int:
        """Count the arithmetic for one row of inputs."""
        raise NotImplementedError

    def fold(self) -> "CompressedLayer":
        """Return the layer with any weights W absorbed in its factors."""
        return self

    def buffered_numbers(self) -> int:
        """Count the numbers of the matrix that are kept in buffers."""
        return 0

    def entry(self) -> dict[str, Any]:
        """Return the manifest's fields from which, with the tensors, its form builds this layer."""
        return {"rank": self.rank}

    def extra_repr(self) -> str:
        shown = {"in_features": self.shape[1], "out_features": self.shape[0], **self.entry()}
        return ", ".join(f"{k}={v}" for k, v in (shown | {"bias": self.bias is not None}).items())

    def _get_name(self) -> str:
        return "".join(word.capitalize() for word in self.kind.split("_"))


def stored_numbers(module: nn.Module) -> int:
    """Count a module's parameters, shared ones once, and what compressed layers keep in buffers."""
    layers = (layer for layer in module.modules() if isinstance(layer, CompressedLayer))
    parameters = (p for p in module.parameters() if not nn.parameter.is_lazy(p))
    return sum(p.numel() for p in parameters) + sum(layer.buffered_numbers() for layer in layers)


def own_copy(tensor: Tensor) -> Tensor:
    """Copy `tensor`, since a slice would keep, and save, all that it was cut from."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)
