"""Block Krylov iteration, from the solution for a sample of rows."""

import torch
from torch import Tensor

from wlra_compress.distributed import Team
from wlra_compress.lowrank.precision import cast, working_dtype
from wlra_compress.lowrank.svd.direct import SVD
from wlra_compress.lowrank.svd.tiled import Survey, Tiled
from wlra_compress.lowrank.weights.base import inverse

_SAMPLE_SHARE = 0.1
_SAMPLE_STEPS = 3


def block_size(rank: int) -> int:
    """Return the rank plus the spare directions that speed up the last ones."""
    return (rank + rank // 8 + 15) // 8 * 8


class KrylovSpace:
    """An orthonormal basis V of a growing Krylov space, with BV and BᵀBV.

    With a `team`, `matrix` is this process's share of the rows of B.
    """

    def __init__(
        self, matrix: Tiled, start: Tensor, dtype: torch.dtype, team: Team | None = None
    ) -> None:
        self._matrix, self._dtype, self._team = matrix, dtype, team or Team(group=False)
        self._next = cast(start, working_dtype(dtype))
        self.basis = self.gram_images = self._next[:, :0]
        self.images: list[Tensor] = []

    def grow(self) -> None:
        """Add one block, in one pass over the matrix."""
        known = self.basis.shape[1]
        # Householder QR finds new directions even where the iteration has run out of them.
        block = torch.linalg.qr(torch.cat([self.basis, self._next], dim=1)).Q[:, known:]
        self._team.broadcast_([block], source=0)
        operand = block.to(self._dtype).contiguous()
        images, gram_image = [], block.new_zeros(block.T.shape)
        for tile in self._matrix.tiles(self._dtype):
            images.append(tile @ operand)
            gram_image += images[-1].T @ tile
        self._team.sum_([gram_image])
        self._next = gram_image.T
        self.basis = torch.cat([self.basis, block], dim=1)
        self.gram_images = torch.cat([self.gram_images, self._next], dim=1)
        self.images.append(torch.cat(images))

    def ritz(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the top eigenvalues of BᵀB within the space, and their vectors' coordinates."""
        values, vectors = torch.linalg.eigh(self.basis.T @ self.gram_images)
        return values.flip(0)[:count].clamp_(min=0), vectors.flip(1)[:, :count]


def sampled_start(
    found: Survey, rank: int, dtype: torch.dtype, source: torch.Generator
) -> tuple[Tensor, float]:
    """Solve for rows drawn by squared norm.

    Returns a (d, block) start, and the share of the sample's energy that lies beyond `rank`.
    """
    n, d = found.matrix.matrix.shape
    device = found.energies.device
    start = torch.randn(d, min(block_size(rank), d), generator=source).to(device)
    if found.matrix.matrix.is_sparse or not found.total:
        return start, 1.0
    count = max(int(n * _SAMPLE_SHARE), 8 * start.shape[1])
    # Evenly spaced draws cannot miss a row that holds more than 1 / count of the energy.
    points = (torch.arange(count) + torch.rand(1, generator=source)) / count
    shares = found.energies.cumsum(0) / found.total
    drawn = torch.searchsorted(shares, points.to(shares)).clamp_(max=n - 1)
    index, repeats = drawn.unique_consecutive(return_counts=True)
    rows = (found.rough if dtype == torch.bfloat16 else found.matrix).rows(index)
    scales = (repeats * inverse(found.energies[index]) / count).sqrt_()
    space = KrylovSpace(Tiled(cast(rows.mul_(scales[:, None].to(rows.dtype)), dtype)), start, dtype)
    for _ in range(min(_SAMPLE_STEPS, d // start.shape[1])):
        space.grow()
    values, coordinates = space.ritz(start.shape[1])
    return space.gram_images @ coordinates, 1 - float(values[:rank].sum())


def krylov_svd(
    found: Survey, rank: int, start: Tensor, dtype: torch.dtype, tolerance: float, noise: float
) -> SVD:
    """Iterate until the estimated excess loss is `tolerance` of the tail, or `noise` of the total.

    Each step is one pass over the tall matrix B, of O(n·d·rank).
    """
    space = KrylovSpace(found.rough if dtype == torch.bfloat16 else found.matrix, start, dtype)
    while True:
        space.grow()
        values, coordinates = space.ritz(start.shape[1])
        spare, values, coordinates = values[-1], values[:rank], coordinates[:, :rank]
        pulled = space.gram_images @ coordinates
        residuals = torch.linalg.vector_norm(pulled - space.basis @ coordinates * values, dim=0)
        # What each vector would gain by turning to its residual, if that were worth `spare`.
        gaps = (values - spare) / 2
        excess, kept = torch.stack([torch.hypot(gaps, residuals) - gaps, values]).sum(1).tolist()
        # In a flat spectrum any subspace has a small excess, so ask for 1% of what is kept too.
        allowed = tolerance * min(found.total - kept, 10 * kept)
        if excess <= max(allowed, noise * found.total) or space.basis.shape[1] == len(start):
            break
    # BᵀBV is at hand, so projecting B on the span of BV is half a step for free.
    scales = torch.where(values > noise * found.total, values.rsqrt(), 0)
    v, s, turn = torch.linalg.svd(pulled * scales, full_matrices=False)
    images = torch.cat(space.images, dim=1).to(s.dtype)
    return SVD(images @ (coordinates * scales @ turn.T), s, v.T)
