"""The matrices of a GGUF file as pieces of the model's, and a codec for rearranged ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.types import BlockType
from wlra_compress.quantization.codec import Codec, Encoded, Layout, Shape
from wlra_compress.quantization.weighting import Weighting


@dataclass(frozen=True, eq=False)
class Piece:
    """The `rows` and the `columns` of a site's matrix that make up one matrix of the file."""

    site: str
    rows: Tensor
    columns: Tensor
    transposed: bool
    is_plain: bool
    """Whether the file's rows are whole rows of the site, so that they can be copied as blocks."""

    def problem(
        self, matrix: Tensor, rows: Weighting, columns: Weighting
    ) -> tuple[Tensor, Weighting, Weighting]:
        """Cut the site's `matrix` and its two weightings down to the file's matrix."""
        down, across = self.rows.to(matrix.device), self.columns.to(matrix.device)
        part, first, second = (
            matrix[down][:, across],
            _part_of(rows, down),
            _part_of(columns, across),
        )
        return (part.T.contiguous(), second, first) if self.transposed else (part, first, second)


def _part_of(weighting: Weighting, places: Tensor) -> Weighting:
    if weighting.diagonal:
        return Weighting.unordered(weighting.root[places])
    root = weighting.root[weighting.order.argsort()[places]]
    return Weighting.of(root @ root.T)


@dataclass(frozen=True)
class Rearranged(Codec):
    """Quantizes each of a site's `pieces` to `kind`, in blocks along the rows of the file."""

    kind: BlockType
    pieces: list[Piece] = field(compare=False, repr=False)

    name = BlockType.name

    def layout(self, shape: Shape) -> Layout:
        """The site's decoded `values` serve the job, and each piece's bytes the file."""
        packed: Layout = {f"piece_{n}": (None, torch.uint8) for n in range(len(self.pieces))}
        return packed | {"values": (shape, torch.float32)}

    def numbers(self) -> tuple[int, ...]:
        return self.kind.numbers()

    def encode(self, matrix: Tensor, rows: Weighting, columns: Weighting) -> Encoded:
        values, tensors = matrix.clone(), {}
        for number, piece in enumerate(self.pieces):
            found = self.kind.encode(*piece.problem(matrix, rows, columns))
            tensors[f"piece_{number}"] = pack(self.kind, found.tensors)
            decoded = found.values.T if piece.transposed else found.values
            values[piece.rows[:, None], piece.columns] = decoded
        return Encoded(tensors | {"values": values.float()}, values)

    def decode(
        self, tensors: Mapping[str, Tensor], columns: int, indices: Tensor, dtype: torch.dtype
    ) -> Tensor:
        return F.embedding(indices, tensors["values"]).to(dtype)
