"""Every path of the compiled library, against float64 and against its twin in torch."""

import os
import random
from dataclasses import replace

import pytest
import torch

import wlra_compress as wlra
from tests.kernels.cases import COMPILED, random_integers, random_matrix, values
from tests.models import assert_near
from wlra_compress.kernels import plain
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.quantization.packing import pack_places

BOUNDS = {8: 3e-2, 16: 1e-4, 24: 2e-6}


def awkward_cases(bits, count=25):
    pick = random.Random(bits).choice
    for _ in range(count):
        rows, columns = pick([7, 16, 17, 65, 130]), pick([1, 3, 63, 64, 65, 129, 200, 512, 577])
        width = min(columns, pick([1, 7, 32, 64, 64, 100, 256, 1000]))
        matrix = random_matrix(rows, columns, bits, (pick([1, 1, 3, 64]), width))
        yield matrix, torch.randn(pick([1, 2, 3, 5, 33, 201]), columns)


def test_the_kernel_is_there_where_it_is_required():
    assert "portable" in COMPILED or os.environ.get("WLRA_REQUIRE_KERNEL") != "1"


@pytest.mark.parametrize("input_bits", BOUNDS)
@pytest.mark.parametrize("bits", range(1, 9))
def test_a_product_of_any_shape(path, bits, input_bits):
    for matrix, x in awkward_cases(bits):
        found = KernelWeights([[matrix]], input_bits).multiply(x)
        assert_near(found, x.double() @ values(matrix).T, BOUNDS[input_bits])
        twin = plain.quantize_inputs(x, input_bits, matrix.grid.block_size[1])
        # A tie may round the other way.
        assert_near(found, twin.double() @ values(matrix).T, max(2e-6, BOUNDS[input_bits] / 10))


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_lookup_is_its_twins_to_the_last_bit(path, bits):
    for matrix, _ in awkward_cases(bits):
        indices = torch.randint(len(matrix.codes), (3, 20))
        found = KernelWeights([[matrix]]).look_up(indices)
        assert torch.equal(found, plain.dequantize(matrix, indices))
        assert_near(found, values(matrix)[indices], 1e-7)


@pytest.mark.parametrize("bits", range(1, 9))
def test_column_scales_and_outliers(path, bits):
    for like, x in awkward_cases(bits, 12):
        matrix, dense = random_integers(len(like.codes), like.columns, bits)
        bias, multiplier = torch.randn(2, len(dense))
        for input_bits, bound in BOUNDS.items():
            found = KernelWeights([[matrix]], input_bits, bias, multiplier).multiply(x)
            assert_near(found, x.double() @ dense.T * multiplier + bias, 2 * bound)
            twin = plain.as_multiplied(x, input_bits, matrix).double()
            assert_near(found, twin @ dense.T * multiplier + bias, 2 * bound)
        indices = torch.randint(len(dense), (3, 20))
        assert_near(KernelWeights([[matrix]]).look_up(indices), dense[indices], 2e-7)
        assert_near(plain.dequantize(matrix, indices), dense[indices], 2e-7)


@pytest.mark.parametrize("place", [(-1, 0), (20, 0), (3, -1), (3, 100)])
def test_an_outlier_outside_of_its_matrix_is_refused(path, place):
    matrix = random_integers(20, 100, 4)[0]._replace(outliers=torch.tensor([[*place, 99]]).int())
    with pytest.raises(wlra.Error, match="do not fit"):
        KernelWeights([[matrix]]).multiply(torch.randn(3, 100))


@pytest.mark.parametrize("rows", [1, 8])
@pytest.mark.parametrize("bits", range(1, 9))
def test_the_largest_codes_and_inputs_overflow_nothing(path, bits, rows):
    matrix = random_matrix(32, 256, bits)
    matrix.codes[:16], matrix.codes[16:] = 255, 0
    for x in (torch.ones(rows, 256), -torch.ones(rows, 256)):
        assert_near(KernelWeights([[matrix]], 8).multiply(x), x.double() @ values(matrix).T, 1e-6)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("rows", [0, 1, 9, 700])
def test_bands_of_factors_with_a_bias_and_a_multiplier(path, rows, threads):
    torch.set_num_threads(threads)
    bands = [
        [random_matrix(300, 90, 5)],
        [random_matrix(1000, 70, 2, (1, 70)), random_matrix(70, 90, 7)],
        [random_matrix(41, 5, 3, (12, 5)), random_matrix(5, 90, 8)],
    ]
    order, (bias, multiplier) = torch.randperm(1341), torch.randn(2, 1341)
    parts = [values(left) @ values(*right) if right else values(left) for left, *right in bands]
    dense, x = torch.cat(parts)[order], torch.randn(rows, 90)
    weights = KernelWeights(bands, 24, bias, multiplier, pack_places(order))
    assert_near(weights.multiply(x), x.double() @ dense.T * multiplier + bias, 1e-6)
    indices = torch.randint(1341, (rows,), dtype=torch.int32)
    assert_near(weights.look_up(indices), dense[indices], 1e-6)


@pytest.mark.parametrize("input_bits", BOUNDS)
@pytest.mark.parametrize("rows", [2, 7])
@pytest.mark.parametrize("value", [1e30, 1e4, torch.nan, torch.inf, 0])
def test_a_row_never_affects_another(path, value, rows, input_bits):
    weights, x = KernelWeights([[random_matrix(70, 200, 4)]], input_bits), torch.randn(rows, 200)
    before = weights.multiply(x)
    x[1, 70] = value
    after, others = weights.multiply(x), torch.arange(rows) != 1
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
    error = KernelWeights([[matrix]], 8).multiply(x) - x.double() @ values(matrix).T
    assert error.norm() < 0.02 * (x[:, 2:].double() @ values(matrix)[:, 2:].T).norm()


def test_views_of_any_layout(path):
    matrix, wide = random_matrix(20, 60, 3), torch.randn(61, 61)
    for x in (wide[:, 1:], wide[:1, 1:], wide[1:].T, wide[0, 1:], wide[0, 0].expand(4, 60)):
        assert_near(KernelWeights([[matrix]]).multiply(x), x.double() @ values(matrix).T, 1e-6)
    patches = wide[3:, 2:].unfold(0, 6, 2).unfold(1, 10, 3)
    expected = patches.flatten(2).double() @ values(matrix).T
    assert_near(KernelWeights([[matrix]]).multiply(patches, column_axes=2), expected, 1e-6)


def test_sizes_that_do_not_fit_are_refused(path):
    good, x = random_matrix(20, 100, 4), torch.randn(3, 100)
    spoiled = [
        KernelWeights([[good._replace(codes=good.codes[:, 1:])]]),
        KernelWeights([[good._replace(scale=good.scale[1:])]]),
        KernelWeights([[good._replace(grid=replace(good.grid, bits=9))]]),
        KernelWeights([[good._replace(grid=replace(good.grid, block_size=(0, 64)))]]),
        KernelWeights([[good]], bias=torch.zeros(19)),
        KernelWeights([[good]], places=torch.zeros(19, 1)),
        KernelWeights([[good, good]]),
        KernelWeights([[good]], input_bits=12),
        KernelWeights([[random_matrix(20, 101, 4)]]),
    ]
    for weights in spoiled:
        with pytest.raises(wlra.Error, match="do not fit"):
            weights.multiply(x)
    for index in (-1, 20):
        with pytest.raises(IndexError):
            KernelWeights([[good]]).look_up(torch.tensor([index]))
    with pytest.raises(IndexError):
        KernelWeights([[good]], places=torch.full((20, 1), 20)).multiply(x)
