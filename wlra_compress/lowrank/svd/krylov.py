"""Block Krylov iteration, from the solution for a sample of rows."""

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator
from wlra_compress.lowrank import linalg
from wlra_compress.lowrank.precision import cast, working_dtype
from wlra_compress.lowrank.svd.direct import SVD
from wlra_compress.lowrank.svd.tiled import FirstPass, Tiled, empty
from wlra_compress.lowrank.weights.base import inverse

_SAMPLE_SHARE = 0.1
_SAMPLE_STEPS = 3
_LANES = 8
"""Blocks are a multiple of this wide, which fills the vector registers."""
_LEAST_ROWS = 128
"""A thread's share of a tile. With fewer rows, it is faster to let BLAS divide the work."""


def block_size(rank: int) -> int:
    """Return the rank plus the spare directions that speed up the last ones."""
    return _whole_lanes(rank + rank // 8 + _LANES)


class KrylovSpace:
    """An orthonormal basis V of a growing Krylov space, with BV and BᵀBV.

    With other processes in `comm`, `matrix` is this process's share of the rows of B.
    """

    def __init__(
        self, matrix: Tiled, start: Tensor, dtype: torch.dtype, comm: Communicator | None = None
    ) -> None:
        self._matrix, self._dtype, self._comm = matrix, dtype, comm or Communicator(group=False)
        self._next = cast(start, working_dtype(dtype))
        self.basis = self.gram_images = self._next[:, :0]
        self.images: list[Tensor] = []

    def grow(self, towards: Tensor | None = None) -> None:
        """Add one block, in one pass over the matrix. By default it is BᵀB times the last."""
        known, towards = self.basis.shape[1], self._next if towards is None else towards
        # Householder QR finds new directions even where the iteration has run out of them.
        block = linalg.qr(torch.cat([self.basis, towards], dim=1)).Q[:, known:]
        self._comm.broadcast_([block], source=0)
        image, gram_image = round_trip(self._matrix, block, self._dtype)
        self._comm.sum_([gram_image])
        self._next = gram_image.T
        self.basis = torch.cat([self.basis, block], dim=1)
        self.gram_images = torch.cat([self.gram_images, self._next], dim=1)
        self.images.append(image)

    def image(self, coordinates: Tensor) -> Tensor:
        """Return B times the vectors that have these coordinates, without a pass over B."""
        total = coordinates.new_zeros(len(self.images[0]), coordinates.shape[1])
        parts = coordinates.split([image.shape[1] for image in self.images])
        for image, part in zip(self.images, parts, strict=True):
            total.addmm_(image.to(part.dtype), part)
        return total

    def ritz(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the top eigenvalues of BᵀB within the space, and their vectors' coordinates."""
        values, vectors = linalg.eigh(self.basis.T @ self.gram_images)
        return values.flip(0)[:count].clamp_(min=0), vectors.flip(1)[:, :count]


def sampled_start(
    found: FirstPass, rank: int, dtype: torch.dtype, source: torch.Generator
) -> tuple[Tensor, float]:
    """Solve for rows drawn by squared norm.

    Returns a (d, block) start, and the share of the sample's energy that lies beyond `rank`.
    """
    n, d = found.matrix.matrix.shape
    width = min(block_size(rank), d)
    start = torch.randn(d, width, generator=source, device="cpu").to(found.energies.device)
    if found.matrix.matrix.is_sparse or not found.total:
        return start, 1.0
    least, steps = 8 * width, _SAMPLE_STEPS
    sample = _draw(found, max(int(n * _SAMPLE_SHARE), least), dtype, source)
    if len(sample.energies) * _SAMPLE_SHARE > least:
        # A large sample is worth a start from a sample of its own.
        start, steps = sampled_start(sample, rank, dtype, source)[0], steps - 1
    space = KrylovSpace(sample.matrix, start, dtype)
    for _ in range(min(steps, d // width)):
        space.grow()
    values, coordinates = space.ritz(width)
    return space.gram_images @ coordinates, 1 - float(values[:rank].sum())


def krylov_svd(
    found: FirstPass, rank: int, start: Tensor, dtype: torch.dtype, tolerance: float, noise: float
) -> SVD:
    """Iterate until the estimated excess loss is `tolerance` of the tail, or `noise` of the total.

    Each step is one pass over the tall matrix B, of O(n·d·rank).
    """
    space = KrylovSpace(found.rough if dtype == torch.bfloat16 else found.matrix, start, dtype)
    # Beside a huge singular value, the rounding of the total can be more than the whole tail.
    least_total = found.total * (1 - 16 * torch.finfo(found.energies.dtype).eps)
    space.grow()
    while True:
        values, coordinates = space.ritz(start.shape[1])
        pulled = space.gram_images @ coordinates
        residuals = pulled - space.basis @ coordinates * values
        gains, order = _gains(values, residuals)[:rank].sort(descending=True)
        # Entry i of the sums is the excess that is left if the i largest gains are made.
        sums = gains.flip(0).cumsum(0).flip(0)
        parts = torch.stack([values[:rank].sum(), values[rank:].sum()])
        *excesses, kept, spare = torch.cat([sums, parts]).tolist()
        tail = max(least_total - kept, spare)
        # In a flat spectrum any subspace has a small excess, so ask for 1% of what is kept too.
        allowed = max(tolerance * min(tail, 10 * kept), noise * found.total)
        if excesses[0] <= allowed or space.basis.shape[1] == len(start):
            break
        # A start that was nearly good enough needs a second pass for its worst vectors alone.
        needed = _whole_lanes(sum(excess > allowed / 2 for excess in excesses))
        narrow = len(space.images) == 1 and needed < rank and 2 * needed <= len(values)
        space.grow(residuals[:, order[:needed]] if narrow else residuals)
    # BᵀBV is at hand, so projecting B on the span of BV is half a step for free.
    values, coordinates, pulled = values[:rank], coordinates[:, :rank], pulled[:, :rank]
    scales = torch.where(values > noise * found.total, values.rsqrt(), 0)
    v, s, turn = linalg.svd(pulled * scales, full_matrices=False)
    return SVD(space.image(coordinates * scales @ turn.T), s, v.T)


def _draw(found: FirstPass, count: int, dtype: torch.dtype, source: torch.Generator) -> FirstPass:
    """Draw `count` rows by energy, scaled so that their Gram matrix estimates BᵀB / ‖B‖²."""
    # Evenly spaced draws cannot miss a row that holds more than 1 / count of the energy.
    offset = torch.rand(1, generator=source, device="cpu")
    points = (torch.arange(count, device="cpu") + offset) / count
    shares = found.energies.cumsum(0) / found.total
    drawn = torch.searchsorted(shares, points.to(shares)).clamp_(max=len(shares) - 1)
    index, repeats = drawn.unique_consecutive(return_counts=True)
    energies = repeats.to(shares) / count
    scales = (energies * inverse(found.energies[index])).sqrt_()
    rows = (found.rough if dtype == torch.bfloat16 else found.matrix).sample(index, scales, dtype)
    return FirstPass(rows, rows, energies, 1.0)


def _gains(values: Tensor, residuals: Tensor) -> Tensor:
    """Estimate the energy that each Ritz vector would gain by turning to its residual.

    The last half step makes most of that gain. To count on it breaks the tolerance on some spectra.
    """
    lengths = torch.linalg.vector_norm(residuals, dim=0)
    # No direction outside the block is taken to be worth more than its last one may be.
    gaps = (values - values[-1] - lengths[-1]).clamp_(min=0) / 2
    return torch.hypot(gaps, lengths) - gaps


def _whole_lanes(width: int) -> int:
    # BLAS takes longer over one lane than over two.
    return max(-(-width // _LANES), 2) * _LANES


def round_trip(matrix: Tiled, block: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return BV in `dtype`, and (BV)ᵀB in the dtype of V, which is `block`."""
    operand = block.to(dtype).contiguous()
    plain = matrix.matrix.is_sparse or dtype == torch.bfloat16 or not block.is_cpu
    threads = 1 if plain else torch.get_num_threads()
    sums = block.new_zeros(threads, *block.T.shape)
    image, done = empty((len(matrix.matrix), block.shape[1]), dtype, block.device), 0
    for tile in matrix.tiles(dtype):
        out, done = image[done : done + len(tile)], done + len(tile)
        if threads > 1 and len(tile) >= threads * _LEAST_ROWS:
            # Each thread multiplies the rows that it has just made, from its own cache.
            even = len(tile) - len(tile) % threads
            shares, outs = (rows[:even].unflatten(0, (threads, -1)) for rows in (tile, out))
            sums.baddbmm_(torch.bmm(shares, operand.expand(threads, -1, -1), out=outs).mT, shares)
            tile, out = tile[even:], out[even:]
        if len(tile):
            sums[0] += out.copy_(tile @ operand).T @ tile
    return image, sums.sum(0)
