"""An embedding in bands of rows, each quantized on its own: frequent tokens get more bytes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers import forms
from wlra_compress.layers.codes import HoldsCodes, plain
from wlra_compress.layers.compressed import LINEAR, CompressedLayer, compact_copy, tensors_under
from wlra_compress.layers.forms.form import Form, State
from wlra_compress.layers.product import ProductLayer
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.quantization import Shape
from wlra_compress.quantization.packing import place_bytes, unpack_places


@dataclass(frozen=True)
class Banded(Form):
    bands: tuple[tuple[int, Form], ...]
    """Each band's number of rows and its form, from the most important band down."""

    kinds, quantized = ("banded", "banded"), True

    def nbytes(self, shape: Shape, itemsize: int) -> int:
        sizes = (form.nbytes((rows, shape[1]), itemsize) for rows, form in self.bands)
        return sum(sizes) + shape[0] * place_bytes(shape[0])

    def numbers(self, shape: Shape) -> int:
        return sum(form.numbers((rows, shape[1])) for rows, form in self.bands)

    def entry(self, complete: bool = False) -> dict[str, Any]:
        bands = [form.entry(complete) | {"rows": rows} for rows, form in self.bands]
        return {"form": self.kind, "bands": bands}

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls(tuple((band["rows"], forms.from_entry(band)) for band in entry["bands"]))

    def build(self, shape: Shape, operation: Operation, tensors: State) -> CompressedLayer:
        count, places, bands = shape[0], tensors["bands.places"], Bands()
        if sum(rows for rows, _ in self.bands) != count:
            raise ValueError(f"its bands do not hold the table's {count} rows")
        if (places.dtype, places.shape) != (torch.uint8, (count, place_bytes(count))):
            raise ValueError(f"its places are {places.dtype} of shape {tuple(places.shape)}")
        bands.register_buffer("places", compact_copy(places))
        if not torch.equal(bands.indices().sort().values.cpu(), torch.arange(count, device="cpu")):
            raise ValueError("its places are no order of its rows")
        for index, (rows, form) in enumerate(self.bands):
            state = tensors_under(f"bands.{index}", tensors)
            bands.append(form.build((rows, shape[1]), LINEAR, state))
        if not all(band.to_form().codecs and band.bias is None for band in bands):
            raise ValueError("a band is not quantized")
        layer = BandedLayer(shape, operation, tensors.get("bias"), bands=bands)
        return layer.with_inputs_of(tensors)

    @classmethod
    def recognize(cls, shape: Shape, operation: Operation, tensors: State) -> Form | None:
        bands: list[tuple[int, Form]] = []
        while state := tensors_under(f"bands.{len(bands)}", tensors):
            if (form := forms.recognize(shape, LINEAR, state)) is None or not form.codecs:
                raise ValueError("a band is not quantized")
            bands.append((form.codecs[0].count_rows(tensors_under(form.matrices[0], state)), form))
        return cls(tuple(bands)) if bands else None


class Bands(HoldsCodes, nn.ModuleList):
    """The bands, and the place of each row of the embedding among all of their rows."""

    places: Tensor

    def indices(self, rows: Tensor | None = None) -> Tensor:
        """Return the places of `rows`, or of all."""
        places = plain(self.places)
        return unpack_places(places if rows is None else F.embedding(rows, places))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._modules.values())


class BandedLayer(ProductLayer):
    bands: Bands

    @property
    def note(self) -> str:  # type: ignore[override]
        sizes = (
            f"{b.shape[0]:,} {f'rank {b.rank}' if b.rank else 'full'} at {b.bits[0]}"
            for b in self.bands
        )
        return f"rows and bits of its bands: {', '.join(sizes)}"

    def to_form(self) -> Form:
        return Banded(tuple((band.shape[0], band.to_form()) for band in self.bands))

    @property
    def matrices(self) -> list[Any]:
        return [matrix for band in self.bands for matrix in band.matrices]

    def pieces(self) -> tuple[list[ProductLayer], Tensor | None]:
        return list(self.bands), plain(self.bands.places)

    def multiply(self, input: Tensor, input_bits: int = EXACT) -> Tensor:
        output = torch.cat([band.multiply(input, input_bits) for band in self.bands], -1)
        output = output.gather(-1, self.bands.indices().expand(output.shape))
        return output if self.bias is None else output + self.bias.to(output.dtype)

    def take(self, indices: Tensor) -> Tensor:
        # Every band looks up every index, so that no shape depends on the data.
        places, found = self.bands.indices(indices), None
        for band in self.bands:
            rows = band.take(places.clamp(0, band.shape[0] - 1))
            found = rows if found is None else rows.where(places[..., None] >= 0, found)
            places = places - band.shape[0]
        assert found is not None
        return found

    def to_dense(self) -> Tensor:
        return torch.cat([band.to_dense() for band in self.bands])[self.bands.indices()]
