"""Each instruction set, against float64 and against the formula in torch."""

import ctypes
import mmap
import random
import sys
from dataclasses import replace

import pytest
import torch

import wlra_compress as wlra
from tests.kernels.cases import random_integers, random_matrix, values
from tests.models import assert_near
from wlra_compress.kernels import plain
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.quantization.packing import pack_places

BOUNDS = {8: 3e-2, 16: 1e-4, 24: 2e-6}


def awkward_cases(bits, count=25):
    pick = random.Random(bits).choice
    for _ in range(count):
        rows, columns = pick([7, 16, 17, 65, 130]), pick([1, 3, 63, 64, 65, 129, 200, 512, 577])
        width = min(columns, pick([64, 64, 128, 256, 1000]))
        matrix = random_matrix(rows, columns, bits, (pick([1, 1, 3, 64]), width))
        if pick([False, False, True]):
            matrix = matrix._replace(column_scale=torch.randn(1, columns).exp().bfloat16())
        yield matrix, torch.randn(pick([1, 2, 3, 7, 33, 201]), columns)


@pytest.mark.parametrize("input_bits", BOUNDS)
@pytest.mark.parametrize("bits", range(1, 9))
def test_a_product_of_any_shape(path, bits, input_bits):
    for matrix, x in awkward_cases(bits):
        found = KernelWeights([[matrix]]).multiply(x, input_bits)
        assert_near(found, x.double() @ values(matrix).T, BOUNDS[input_bits])
        twin = plain.quantize_inputs(x, input_bits, matrix)
        # A tie may round the other way.
        assert_near(found, twin.double() @ values(matrix).T, max(2e-6, BOUNDS[input_bits] / 10))


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_lookup_is_torchs_to_the_last_bit(path, bits):
    for matrix, _ in awkward_cases(bits):
        indices = torch.randint(len(matrix.codes), (3, 20))
        found = KernelWeights([[matrix]]).look_up(indices)
        assert torch.equal(found, plain.dequantize(matrix, indices))
        assert_near(found, values(matrix)[indices], 2e-7)


@pytest.mark.parametrize("bits", range(1, 9))
def test_column_scales_and_outliers(path, bits):
    for like, x in awkward_cases(bits, 12):
        matrix, dense = random_integers(len(like.codes), like.columns, bits)
        bias = torch.randn(len(dense))
        for input_bits, bound in BOUNDS.items():
            found = KernelWeights([[matrix]], bias).multiply(x, input_bits)
            assert_near(found, x.double() @ dense.T + bias, 2 * bound)
            twin = plain.quantize_inputs(x, input_bits, matrix).double()
            assert_near(found, twin @ dense.T + bias, 2 * bound)
        indices = torch.randint(len(dense), (3, 20))
        assert_near(KernelWeights([[matrix]]).look_up(indices), dense[indices], 2e-7)
        assert_near(plain.dequantize(matrix, indices), dense[indices], 2e-7)


@pytest.mark.parametrize("place", [(-1, 0), (20, 0), (3, -1), (3, 100)])
def test_an_outlier_outside_of_its_matrix_is_never_applied(path, place):
    matrix, x = random_integers(20, 100, 4)[0], torch.randn(3, 100)
    listed = torch.tensor([[*place, 99]]).int()
    wrong, none = (KernelWeights([[matrix._replace(outliers=o)]]) for o in (listed, listed[:0]))
    assert torch.equal(wrong.multiply(x), none.multiply(x))
    assert torch.equal(wrong.look_up(torch.arange(20)), none.look_up(torch.arange(20)))


@pytest.mark.skipif(sys.platform != "linux", reason="protects a page of memory")
@pytest.mark.parametrize("bits", range(1, 9))
def test_nothing_is_read_beyond_a_tensor(path, bits):
    def before_a_closed_page(tensor):
        size = -(-tensor.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        memory = torch.frombuffer(mmap.mmap(-1, size + mmap.PAGESIZE), dtype=torch.uint8)
        closed = ctypes.c_void_p(memory.data_ptr() + size)
        assert ctypes.CDLL(None).mprotect(closed, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        return memory[size - tensor.nbytes : size].view(tensor.dtype).view_as(tensor).copy_(tensor)

    for matrix, x in awkward_cases(bits, 10):
        for each in (matrix, random_integers(len(matrix.codes), matrix.columns, bits)[0]):
            moved = [
                before_a_closed_page(t) if torch.is_tensor(t) and t.numel() else t for t in each
            ]
            bias, rows = torch.randn(len(each.codes)), torch.arange(len(each.codes))
            guarded = KernelWeights([[each._make(moved)]], before_a_closed_page(bias))
            weights = KernelWeights([[each]], bias)
            assert torch.equal(guarded.multiply(before_a_closed_page(x), 8), weights.multiply(x, 8))
            assert torch.equal(guarded.look_up(rows), weights.look_up(rows))


@pytest.mark.parametrize("input_bits", BOUNDS)
def test_a_row_gives_the_same_bits_in_a_batch_of_any_size(path, input_bits):
    weights = KernelWeights([[random_matrix(70, 200, 5)]], torch.randn(70))
    x = torch.randn(200, 200) * torch.randn(200, 200).exp()
    whole = weights.multiply(x, input_bits)
    for rows in (1, 2, 3, 13):
        assert torch.equal(weights.multiply(x[-rows:], input_bits), whole[-rows:])


@pytest.mark.parametrize("rows", [1, 8])
@pytest.mark.parametrize("bits", range(1, 9))
def test_the_largest_codes_and_inputs_overflow_nothing(path, bits, rows):
    matrix = random_matrix(32, 256, bits)
    matrix.codes[:16], matrix.codes[16:] = 255, 0
    for x in (torch.ones(rows, 256), -torch.ones(rows, 256)):
        assert_near(KernelWeights([[matrix]]).multiply(x, 8), x.double() @ values(matrix).T, 1e-6)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("rows", [0, 1, 9, 700])
def test_bands_of_factors_with_a_bias(path, rows, threads):
    torch.set_num_threads(threads)
    bands = [
        [random_matrix(300, 90, 5)],
        [random_matrix(1000, 70, 2, (1, 70)), random_matrix(70, 90, 7)],
        [random_matrix(41, 5, 3, (12, 5)), random_matrix(5, 90, 8)],
    ]
    order, bias = torch.randperm(1341), torch.randn(1341)
    parts = [values(left) @ values(*right) if right else values(left) for left, *right in bands]
    dense, x = torch.cat(parts)[order], torch.randn(rows, 90)
    weights = KernelWeights(bands, bias, pack_places(order))
    assert_near(weights.multiply(x), x.double() @ dense.T + bias, 1e-6)
    indices = torch.randint(1341, (rows,), dtype=torch.int32)
    assert_near(weights.look_up(indices), dense[indices], 1e-6)


@pytest.mark.parametrize("input_bits", BOUNDS)
@pytest.mark.parametrize("rows", [2, 7])
@pytest.mark.parametrize("value", [1e30, 1e4, torch.nan, torch.inf, 0])
def test_a_row_never_affects_another(path, value, rows, input_bits):
    weights, x = KernelWeights([[random_matrix(70, 200, 4)]]), torch.randn(rows, 200)
    before = weights.multiply(x, input_bits)
    x[1, 70] = value
    after, others = weights.multiply(x, input_bits), torch.arange(rows) != 1
    assert torch.equal(after[others], before[others])
    assert (after[1].isfinite() == x[1, 70].isfinite()).all()


@pytest.mark.parametrize("size", [0, 1e-30, 1e30])
def test_the_size_of_the_inputs_does_not_matter(path, size):
    matrix, x = random_matrix(20, 100, 4), torch.randn(5, 100) * size
    assert_near(KernelWeights([[matrix]]).multiply(x), x.double() @ values(matrix).T, 1e-6)


def test_inputs_of_one_sign_lose_no_precision(path):
    matrix, x = random_matrix(64, 4096, 8), torch.rand(5, 4096) + 3
    for rows in (x, x[:1]):
        assert_near(
            KernelWeights([[matrix]]).multiply(rows), rows.double() @ values(matrix).T, 2e-6
        )


@pytest.mark.parametrize("rows", [1, 6])
def test_an_outlier_does_not_drown_its_neighbours(path, rows):
    matrix, x = random_matrix(64, 128, 4), torch.randn(rows, 128)
    x[:, :2] = 400
    error = KernelWeights([[matrix]]).multiply(x, 8) - x.double() @ values(matrix).T
    assert error.norm() < 0.02 * (x[:, 2:].double() @ values(matrix)[:, 2:].T).norm()


def test_views_of_any_layout(path):
    matrix, wide = random_matrix(20, 60, 3), torch.randn(61, 61)
    for x in (wide[:, 1:], wide[:1, 1:], wide[1:].T, wide[0, 1:], wide[0, 0].expand(4, 60)):
        assert_near(KernelWeights([[matrix]]).multiply(x), x.double() @ values(matrix).T, 1e-6)


def test_sizes_that_do_not_fit_are_refused(path):
    good, x = random_matrix(20, 100, 4), torch.randn(3, 100)
    spoiled = [
        ([[good._replace(codes=good.codes[:, 1:])]],),
        ([[good._replace(scale=good.scale[1:])]],),
        ([[good._replace(grid=replace(good.grid, bits=9))]],),
        ([[good._replace(grid=replace(good.grid, block_size=(0, 64)))]],),
        ([[good._replace(grid=replace(good.grid, block_size=(1, 50)))]],),
        ([[good]], torch.zeros(19)),
        ([[good]], None, torch.zeros(19, 1)),
        ([[good, good]],),
        ([[good], [good]],),
        ([[random_matrix(20, 101, 4)]],),
    ]
    for arguments in spoiled:
        with pytest.raises(wlra.Error, match="do not fit"):
            KernelWeights(*arguments).multiply(x)
    for index in (-1, 20):
        with pytest.raises(IndexError):
            KernelWeights([[good]]).look_up(torch.tensor([index]))
    with pytest.raises(IndexError):
        KernelWeights([[good]], places=torch.full((20, 1), 20)).multiply(x)
