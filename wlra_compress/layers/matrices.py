"""A quantized matrix as a module, which stays in its codec's tensors."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.kernels import operators
from wlra_compress.kernels.plain import PackedMatrix, dequantize, tiles
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers.codes import Computed, HoldsCodes, plain
from wlra_compress.layers.compressed import compact_copy, tensors_under
from wlra_compress.layers.latent import LatentEntropy, LatentGrid, LatentWeights
from wlra_compress.lowrank.precision import working_dtype
from wlra_compress.quantization import CODECS, Codec, Entropy, Grid, ScaledGrid, Shape
from wlra_compress.quantization.entropy import integers_of
from wlra_compress.quantization.integers import are_in_order
from wlra_compress.scalars import all_finite


class Latent(Protocol):
    """Stands in for the codes and the scales while they are trained."""

    def matrix(self, packed: PackedMatrix) -> Tensor:
        """Return the whole matrix, before its gain."""

    def tensors(self) -> list[Tensor]:
        """Return what is trained."""


class QuantizedMatrix(HoldsCodes):
    """The matrix `gain` · what `codec` decodes from the module's buffers.

    `gain` is its one parameter. It has the model's dtype, and the matrix is decoded to that.
    While it has a `latent`, the buffers are those of the start of training, and that computes.
    """

    latent: Latent | None
    has_padding = False
    """Whether it is part of a table with a padding row."""

    def __init__(self, shape: Shape, codec: Codec, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        gain, layout = tensors["gain"], codec.layout(shape)
        for name, (size, dtype) in layout.items():
            if isinstance(tensor := plain(tensors[name]), Computed):
                raise ValueError(f"its {name} are the result of arithmetic on packed codes")
            if tensor.dtype != dtype or size not in (None, tuple(tensor.shape)):
                raise ValueError(
                    f"its {name} are {tensor.dtype} of shape {tuple(tensor.shape)}, where "
                    f"{codec.bits} bits for a {shape} matrix take {dtype} of shape {size}"
                )
            self.register_buffer(name, copy_on_write(tensor))
        floats = (tensors[name] for name in layout if tensors[name].is_floating_point())
        if gain.shape not in ((), (1,)) or not all_finite([gain, *floats]):
            raise ValueError("its scales are not finite, or its gain is not one finite number")
        record = gain.new_empty(0, shape[1], *codec.numbers(), dtype=torch.uint8)
        self.register_buffer(record_key(codec.name), record)
        self.shape, self.codec, self.latent = shape, codec, None
        self.gain = nn.Parameter(compact_copy(gain.reshape(())))

    def set_latent(self, latent: Latent | None) -> None:
        self._modules.pop("latent", None)
        self.latent = latent

    def give_gain_an_axis(self) -> None:
        """FSDP can shard no scalar."""
        self.gain.data, self.gain.grad = self.gain.data.reshape(1), None

    def own_numbers(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def coarseness(self) -> float:
        """About the step between its levels, over the size of its entries."""
        return 2.0 ** (2 - self.codec.bits)

    def tiles(self) -> list[slice]:
        """Cut the rows into runs that are small enough to decode at once."""
        return [slice(0, None)] if self.latent else tiles(*self.shape, self.gain.device)

    def rows(self, tile: slice = slice(0, None)) -> Tensor:
        """Decode one of the `tiles`, or all rows."""
        return self.take(torch.arange(self.shape[0], device=self.gain.device)[tile])

    def take(self, indices: Tensor) -> Tensor:
        """Decode the rows at `indices` of any shape, as (..., columns)."""
        dtype = self.gain.dtype
        rows = self.codec.decode(self.stored(), self.shape[1], indices, working_dtype(dtype))
        return (rows * self.gain).to(dtype)

    def stored(self) -> dict[str, Tensor]:
        """Return the codec's tensors."""
        return {name: plain(tensor) for name, tensor in self.named_buffers(recurse=False)}

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in ({"shape": self.shape} | vars(self.codec)).items())


class KernelMatrix(QuantizedMatrix):
    """One in codes of a fixed width, which kernels multiply by and which can train."""

    codes: Tensor
    scale: Tensor
    _latent_kind: ClassVar[type[LatentWeights]]

    def __init__(self, shape: Shape, codec: Codec, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(shape, codec, tensors)
        if latent := tensors_under("latent", tensors):
            if latent["values"].shape != shape:
                raise ValueError(f"its latent weights are not of shape {shape}")
            self.set_latent(self._latent_kind(**latent))

    def new_latent(self, tensors: Mapping[str, Tensor] | None = None) -> LatentWeights:
        """Make latent weights that round to this matrix, or to one that has other `tensors`."""
        packed = self.packed()
        others = {name: t for name, t in (tensors or {}).items() if name in PackedMatrix._fields}
        device = packed.gain.device
        moved = {name: plain(t).to(device) for name, t in others.items() if name != "gain"}
        packed = PackedMatrix._make((packed._asdict() | moved).values())
        values = without_gain(packed)
        latent = self._latent_kind(values, self._latent_kind.anchor_of(values, packed))
        return latent.requires_grad_(self.gain.requires_grad)

    def rows(self, tile: slice = slice(0, None)) -> Tensor:
        if self.latent is None:
            return super().rows(tile)
        # A gain that learned would move the padding row. DDP still wants a gradient for it.
        gain = self.gain.detach() + 0 * self.gain if self.has_padding else self.gain
        return (self.latent.matrix(self.packed()) * gain).to(gain.dtype)

    def take(self, indices: Tensor) -> Tensor:
        if self.latent:
            return F.embedding(indices, self.rows())
        return operators.dequantize(self.packed(), indices, self.gain.dtype)

    def packed(self) -> PackedMatrix:
        """Return the tensors as the kernel takes them."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Either side may lack latent weights. Without them, the state's codes would be stale."""
        given = tensors_under(prefix[:-1], state_dict) if prefix else state_dict
        if "latent.values" in given and self.latent is None:
            self.set_latent(self.new_latent())
        elif "codes" in given and "latent.values" not in given and "latent" in self._modules:
            state_dict.update(self.new_latent(given).state_dict(prefix=f"{prefix}latent."))
        if "gain" in given and given["gain"].shape == () and self.gain.shape == (1,):
            state_dict[f"{prefix}gain"] = given["gain"].reshape(1)
        super()._load_from_state_dict(state_dict, prefix, *args)


class GridMatrix(KernelMatrix):
    codec: Grid
    _latent_kind = LatentGrid

    @property
    def grid(self) -> Grid:
        return self.codec

    def packed(self) -> PackedMatrix:
        held = cast("dict[str, Tensor]", self._buffers)
        others = self.shape[1], self.codec, held.get("column_scale")
        return PackedMatrix(plain(held["codes"]), held["scale"], self.gain, *others)


class EntropyMatrix(KernelMatrix):
    codec: Entropy
    column_scale: Tensor
    outliers: Tensor
    _latent_kind = LatentEntropy

    def __init__(self, shape: Shape, codec: Codec, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(shape, codec, tensors)
        if not are_in_order(self.outliers, shape):
            raise ValueError("its outliers are not inside it, or not in order")
        self._grid = Grid(codec.bits, (1, shape[1]))

    @property
    def coarseness(self) -> float:
        return 1 / max(1, float(integers_of(self.stored()).abs().float().mean()))

    def packed(self) -> PackedMatrix:
        held = cast("dict[str, Tensor]", self._buffers)
        others = self.shape[1], self._grid, held["column_scale"], plain(held["outliers"])
        return PackedMatrix(plain(held["codes"]), held["scale"], self.gain, *others)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Tuning changes the number of outliers.
        saved = state_dict.get(f"{prefix}outliers")
        if saved is not None and len(saved) != len(self.outliers):
            self.outliers = self.outliers.new_zeros(len(saved), 3)
        super()._load_from_state_dict(state_dict, prefix, *args)


def without_gain(packed: PackedMatrix) -> Tensor:
    """Decode the whole matrix before its gain, to the gain's dtype."""
    one = packed.gain.detach().new_ones(())
    rows = torch.arange(len(packed.codes), device=one.device)
    return dequantize(packed._replace(gain=one), rows).to(one.dtype)


_MODULES = {Grid.name: GridMatrix, ScaledGrid.name: GridMatrix, Entropy.name: EntropyMatrix}


def quantized_matrix(shape: Shape, codec: Codec, tensors: Mapping[str, Tensor]) -> QuantizedMatrix:
    return _MODULES.get(codec.name, QuantizedMatrix)(shape, codec, tensors)


def quantized_matrices(*modules: nn.Module) -> list[QuantizedMatrix]:
    parts = (part for module in modules for part in module.modules())
    return list(dict.fromkeys(part for part in parts if isinstance(part, QuantizedMatrix)))


def record_key(codec: str) -> str:
    """Name the empty buffer by whose shape, (0, columns, *fields), a state dict records a codec."""
    return f"{codec}_shape"


def recognize_matrix(name: str, tensors: Mapping[str, Tensor]) -> tuple[int, Codec | None] | None:
    """Return the columns of the matrix `name` of a state dict, and its codec if it is quantized."""
    for key, kind in CODECS.items():
        if (record := tensors.get(f"{name}.{record_key(key)}")) is not None:
            return record.shape[1], kind.from_numbers(*record.shape[2:])
    return (tensors[name].shape[1], None) if name in tensors else None
