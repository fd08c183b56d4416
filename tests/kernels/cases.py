"""Random packed matrices, with their float64 values read from the bytes as the format says."""

import numpy as np
import torch

from tests.models import assert_near
from wlra_compress import kernels
from wlra_compress.kernels import gpu
from wlra_compress.kernels.plain import PackedMatrix
from wlra_compress.quantization.grid import Grid
from wlra_compress.quantization.integers import split
from wlra_compress.quantization.packing import row_bytes

COMPILED = kernels.paths()[:-1]


def random_matrix(rows, columns, bits, block_size=None):
    grid = Grid(bits, block_size or (1, min(64, columns)))
    codes = torch.randint(256, (rows, row_bytes(columns, bits)), dtype=torch.uint8)
    scale = (
        torch.rand(-(-rows // grid.block_size[0]), -(-columns // grid.block_size[1])) + 0.1
    ).bfloat16()
    return PackedMatrix(codes, scale, torch.tensor(0.7), columns, grid)


def random_integers(rows, columns, bits):
    """A matrix of the entropy codec, of which one integer in 16 or so is an outlier."""
    integers = (torch.randn(rows, columns) * 2**bits / 3.7).round().int()
    codes, outliers = split(integers, bits)
    scale, column_scale = (torch.randn(s).exp().bfloat16() for s in ((rows, 1), (1, columns)))
    grid, gain = Grid(bits, (1, columns)), torch.tensor(0.7)
    matrix = PackedMatrix(codes, scale, gain, columns, grid, column_scale, outliers)
    return matrix, gain.double() * scale.double() * integers * column_scale.double()


def values(matrix):
    (bits, height, width), rows = matrix.grid.numbers(), len(matrix.codes)
    stream = np.unpackbits(matrix.codes.numpy(), axis=1, bitorder="little")
    codes = stream[:, : matrix.columns * bits].reshape(rows, -1, bits) @ 2 ** np.arange(bits)
    scale = matrix.scale.double()[torch.arange(rows) // height]
    scale = scale[:, torch.arange(matrix.columns) // width]
    scale = scale if matrix.column_scale is None else scale * matrix.column_scale
    return matrix.gain.double() * scale * (torch.from_numpy(codes) - (2**bits - 1) / 2)


def assert_triton_matches(rows, columns, bits, device, dtype, counts):
    """Check both kernels for each codec, with inputs of each of the `counts` of rows."""
    fixed, tolerance = random_matrix(rows, columns, bits, (3, 32)), 30 * torch.finfo(dtype).eps
    scaled = fixed._replace(column_scale=torch.randn(1, columns).exp().bfloat16())
    for matrix, dense in [
        (fixed, values(fixed)),
        (scaled, values(scaled)),
        random_integers(rows, columns, bits),
    ]:
        matrix = PackedMatrix(*(t.to(device) if torch.is_tensor(t) else t for t in matrix))
        indices, bias = torch.randint(rows, (2, 5)), torch.randn(rows).to(dtype)
        found = gpu.unpack_rows(matrix, indices.to(device), dtype)
        assert_near(found.cpu(), dense[indices], min(tolerance, 0.01))
        for count in counts:
            x = (torch.randn(1, count, columns) / 100).to(dtype)
            found = gpu.multiply(x.to(device), matrix, bias.to(device))
            assert found.dtype == dtype
            assert_near(found.cpu(), x.double() @ dense.T + bias, min(tolerance, 0.01))
