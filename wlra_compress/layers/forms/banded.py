"""A table in bands of rows, each in a rounded form of its own: frequent tokens get more bytes."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers import forms
from wlra_compress.layers.choice import Choice
from wlra_compress.layers.compressed import LINEAR, own_copy, tensors_under
from wlra_compress.layers.packed import PackedLayer
from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.layers.site import Site
from wlra_compress.rounding.packing import place_bytes, unpack_places


def serves(choice: Choice) -> bool:
    return bool(choice.bands)


def numbers(shape: tuple[int, int], choice: Choice) -> int:
    return sum(forms.form_for(own).numbers((rows, shape[1]), own) for rows, own in choice.bands)


def nbytes(shape: tuple[int, int], choice: Choice, itemsize: int) -> int:
    sizes = (forms.form_for(own).nbytes((n, shape[1]), own, itemsize) for n, own in choice.bands)
    return sum(sizes) + shape[0] * place_bytes(shape[0])


def entry(shape: tuple[int, int], choice: Choice) -> dict[str, Any]:
    bands = [
        {"form": forms.name_for(own), "rows": rows}
        | forms.form_for(own).entry((rows, shape[1]), own)
        for rows, own in choice.bands
    ]
    return {"bands": bands}


def recognize(site: Site, tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    if "bands.places" not in tensors:
        return None
    bands: list[dict[str, Any]] = []
    while own := tensors_under(f"bands.{len(bands)}", tensors):
        form, fields = forms.recognize(site, own) or ("", {})
        rows = len(own["matrix.codes" if "matrix.codes" in own else "left.codes"])
        bands.append({"form": form, "rows": rows} | fields)
    return {"bands": bands}


def build(site: Site, tensors: Mapping[str, Tensor], entry: Mapping[str, Any]) -> PackedLayer:
    count, places, bands = site.shape[0], tensors["bands.places"], Bands()
    if sum(band["rows"] for band in entry["bands"]) != count:
        raise ValueError(f"its bands do not hold the table's {count} rows")
    if (places.dtype, places.shape) != (torch.uint8, (count, place_bytes(count))):
        raise ValueError(f"its places are {places.dtype} of shape {tuple(places.shape)}")
    bands.register_buffer("places", own_copy(places))
    if not torch.equal(bands.indices().sort().values.cpu(), torch.arange(count, device="cpu")):
        raise ValueError("its places are no order of its rows")
    for index, band in enumerate(entry["bands"]):
        own = tensors_under(f"bands.{index}", tensors)
        part = Site("", nn.Linear(site.shape[1], band["rows"], device="meta"), LINEAR)
        bands.append(forms.FORMS[band["form"]].build(part, own, band))
    if not all(isinstance(band, PackedLayer) and band.bits and band.bias is None for band in bands):
        raise ValueError("a band is not rounded")
    return BandedLayer(site.shape, site.operation, tensors.get("bias"), bands=bands)


class Bands(nn.ModuleList):
    """The bands, and the place of each row of the table among all of their rows."""

    places: Tensor

    def indices(self, rows: Tensor | None = None) -> Tensor:
        """Return the places of `rows`, or of all."""
        return unpack_places(self.places if rows is None else F.embedding(rows, self.places))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._modules.values())


class BandedLayer(PackedLayer):
    form = "banded"
    bands: Bands

    @property
    def note(self) -> str:  # type: ignore[override]
        ranks = (f"rank {band.rank}" if band.rank else "full" for band in self.bands)
        sizes = (
            f"{b.shape[0]:,} {r} at {b.bits[0]}" for b, r in zip(self.bands, ranks, strict=True)
        )
        return f"rows and bits of its bands: {', '.join(sizes)}"

    def pieces(self) -> tuple[list[PackedLayer], Tensor | None]:
        return list(self.bands), self.bands.indices()

    def stacked(self) -> tuple[list[list[PackedMatrix]], Tensor | None]:
        return [band.stacked()[0][0] for band in self.bands], self.bands.places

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

    def multiply_adds(self, stretch: float = 1) -> float:
        return sum(band.multiply_adds() for band in self.bands)

    def entry(self) -> dict[str, Any]:
        return {"bands": [{"form": b.form, "rows": b.shape[0]} | b.entry() for b in self.bands]}
