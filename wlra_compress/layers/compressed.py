"""What all the modules that stand in for dense layers have in common."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.codes import MANY_STEPS, checked
from wlra_compress.layers.coding.state import coded, decoded, is_coded
from wlra_compress.layers.latent import LatentWeights
from wlra_compress.layers.lazy_weight import LazyWeight
from wlra_compress.layers.placeholders import drop_placeholder, placeholder
from wlra_compress.layers.sites.linear import Operation

if TYPE_CHECKING:
    from wlra_compress.layers.forms.form import Form

LINEAR = Operation()


class CompressedLayer(nn.Module):
    """Computes `operation` with an (outputs, inputs) matrix that is stored in a smaller form."""

    bias: nn.Parameter | None
    rank: int | None = None
    bits: tuple[int, ...] = ()
    """The width of each matrix that it keeps quantized."""
    added_bias = False
    """Whether the dense layer had no bias, so that the model's code may not expect this one."""
    note = ""
    """What the report should say of this layer."""

    def __init__(
        self,
        shape: tuple[int, int],
        operation: Operation,
        bias: Tensor | None,
        **parts: Tensor | nn.Module,
    ) -> None:
        super().__init__()
        if bias is not None and bias.shape != (wanted := (operation.biases(shape[0]),)):
            raise Error(f"The bias has shape {tuple(bias.shape)}. Pass {wanted}, or None.")
        self.shape, self.operation = shape, operation
        vars(self).update(operation.attributes(*shape))
        for name, part in (parts | {"bias": bias}).items():
            if isinstance(part, nn.Module):
                self.add_module(name, part)
            else:
                parameter = None if part is None else nn.Parameter(compact_copy(part))
                self.register_parameter(name, parameter)

    def to_form(self) -> "Form":
        """Return its structure, with its sizes and codecs."""
        raise NotImplementedError

    @property
    def form(self) -> str:
        return self.to_form().kind

    @property
    def kind(self) -> str:
        return f"{self.form}_{self.operation.kind}"

    @property
    def reference(self) -> Tensor:
        """A tensor with the dtype, device and `requires_grad` of the weight."""
        raise NotImplementedError

    @property
    def weight(self) -> Tensor:
        """The dense weight, for models that read it. It is built only if its values are used."""

        def build() -> Tensor:
            return self.operation.to_weight(self.to_dense())

        if torch.compiler.is_compiling():
            return build()
        with torch._C.DisableTorchFunction():
            shape = self.operation.to_weight(torch.empty(self.shape, device="meta")).shape
        return LazyWeight.of(build, shape, self.reference, self)

    @weight.setter
    def weight(self, value: Tensor) -> None:
        # torch.func.functional_call sets each entry of a state dict, and then puts it back.
        if value.numel() and getattr(value, "_layer", None) is not self:
            raise AttributeError("A compressed layer's weight cannot be set.")

    def to_dense(self) -> Tensor:
        """Build the (outputs, inputs) matrix."""
        raise NotImplementedError

    def to_torch(self) -> nn.Module:
        """Make the same layer of `torch.nn` modules."""
        return self.operation.whole(self.to_dense(), self.bias)

    def multiply_adds(self, stretch: float = 1) -> float:
        """Count the arithmetic for one row of inputs, with the operation's `stretch`."""
        return self.to_form().multiply_adds(self.shape, stretch, self.operation.groups)

    def fold(self) -> "CompressedLayer":
        """Return the layer with any weights W absorbed in its factors."""
        return self

    def plus(self, left: Tensor, right: Tensor) -> "CompressedLayer | None":
        """Return a layer for this matrix + left @ right, if the same form holds that exactly."""
        return None

    def own_numbers(self) -> int:
        """Count the numbers that this module stores itself, without its children."""
        return sum(parameter.numel() for parameter in self.parameters(recurse=False))

    def extra_repr(self) -> str:
        listed = {"in_features": self.shape[1], "out_features": self.shape[0]}
        listed |= {"rank": self.rank} if self.rank else {}
        return ", ".join(f"{k}={v}" for k, v in (listed | {"bias": self.bias is not None}).items())

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            destination[f"{prefix}weight"] = placeholder(self)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        drop_placeholder(state_dict, f"{prefix}weight")
        # A loader such as Trainer's hands over the tensors of a saved file as they are.
        if is_coded(state_dict):
            tensors = decoded(state_dict)
            state_dict.clear()
            state_dict.update(tensors)
        for key, held in self.named_buffers(prefix[:-1]):
            if isinstance(state_dict.get(key), Tensor):
                state_dict[key] = checked(held, state_dict[key], MANY_STEPS)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _get_name(self) -> str:
        return "".join(word.capitalize() for word in self.kind.split("_"))


class StandIn(nn.Module):
    """Replaces the layer `source` for inference or export, and keeps its attributes."""

    _source: CompressedLayer

    def __init__(self, source: CompressedLayer) -> None:
        super().__init__()
        vars(self).update(source.operation.attributes(*source.shape), _source=source)

    @property
    def weight(self) -> Tensor:
        return self._source.weight

    @property
    def bias(self) -> Tensor | None:
        return self._source.bias


def compressed_layers(model: nn.Module) -> dict[str, CompressedLayer]:
    """Return the compressed layers by name, but for the parts of others and of stand-ins."""
    found = {name: m for name, m in model.named_modules() if isinstance(m, CompressedLayer)}
    inner = {part for layer in found.values() for part in layer.modules() if part is not layer}
    inner |= {module._source for module in model.modules() if isinstance(module, StandIn)}
    return {name: layer for name, layer in found.items() if layer not in inner}


def stored_numbers(model: nn.Module) -> int:
    """Count parameters, shared ones once, with every W and every quantized weight."""
    ours: list[Any] = [module for module in model.modules() if hasattr(type(module), "own_numbers")]
    counted = {parameter for module in ours for parameter in module.parameters(recurse=False)}
    rest = (p for p in model.parameters() if p not in counted and not nn.parameter.is_lazy(p))
    return sum(p.numel() for p in rest) + sum(module.own_numbers() for module in ours)


def stored_bytes(model: nn.Module) -> int:
    """Count the bytes of every tensor in memory: tied ones once."""
    return sum(map(bytes_of, distinct_tensors(model).values()))


def saved_bytes(model: nn.Module) -> int:
    """Count the bytes of every tensor that saving writes. Only entropy coding makes them fewer."""
    return sum(map(bytes_of, coded(distinct_tensors(model))[0].values()))


def distinct_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Return all parameters and buffers but latent weights, each under the first of its keys."""
    items = (*model.state_dict(keep_vars=True).items(), *model.named_buffers())
    latents = (module for module in model.modules() if isinstance(module, LatentWeights))
    unsaved = {tensor for latent in latents for tensor in (latent.values, latent.anchor)}
    tensors = [(k, t) for k, t in items if isinstance(t, Tensor) and not nn.parameter.is_lazy(t)]
    tensors = [(key, tensor) for key, tensor in tensors if tensor not in unsaved]
    return dict({id(tensor): (key, tensor) for key, tensor in reversed(tensors)}.values())


def bytes_of(tensor: Any) -> int:
    if hasattr(tensor, "__tensor_flatten__"):
        # Another library's quantized tensor shows the shape and dtype of the dense one.
        return sum(bytes_of(getattr(tensor, name)) for name in tensor.__tensor_flatten__()[0])
    if tensor.layout == torch.strided:
        return tensor.numel() * tensor.element_size()
    sparse = tensor.detach().to_sparse_coo().coalesce()
    return sparse.values().nbytes + sparse.indices().nbytes


def compact_copy(tensor: Tensor) -> Tensor:
    """Copy `tensor`, since a slice would keep, and save, all that it was cut from."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def tensors_under(name: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the state dict of the module `name`, from that of a module that holds it."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
