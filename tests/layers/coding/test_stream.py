"""The stream of one matrix: against the documented format, its twin in torch, and damage."""

import random

import pytest
import torch

from tests.layers.coding.reference import read_stream
from wlra_compress import kernels
from wlra_compress.layers.coding.stream import as_tensor, numbers, read_matrix, write_matrix
from wlra_compress.quantization import Entropy, Weighting
from wlra_compress.quantization.entropy import integers_of, stored
from wlra_compress.quantization.symbols import LARGEST

PATHS = dict.fromkeys([kernels.paths()[0], "portable"])


def quantized(shape, size):
    """Entries of about `size` steps, in rows and columns that differ in size and in weight."""
    (n, d), spread = shape, lambda count: (torch.randn(count) / 2).exp()
    matrix = size * torch.randn(shape) * spread(n)[:, None] * spread(d)
    return Entropy().encode(matrix, Weighting.of(spread(n)), Weighting.of(spread(d)))


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("size", [0, 0.2, 3, 5000])
@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (41, 1), (13, 67), (131, 257)])
def test_the_documented_reader_gives_the_matrix_and_ours_the_same_tensors(shape, size):
    tensors, values = quantized(shape, size)
    stream = write_matrix(tensors)
    assert_same(read_stream(stream).float(), values)
    assert_same(read_matrix(stream), tensors)
    assert torch.equal(write_matrix(read_matrix(stream)), stream)


@pytest.mark.parametrize("path", PATHS)
def test_both_ends_of_every_octave_come_back(path):
    ends = torch.tensor([2**k + i for k in range(23) for i in (-1, 0, 1)] + [LARGEST])
    integers = torch.stack([ends, -ends]).int()
    with kernels.using(path):
        stream = write_matrix(stored(integers, torch.ones(2), torch.ones(len(ends))).tensors)
        assert torch.equal(integers_of(read_matrix(stream)), integers)
    assert torch.equal(read_stream(stream), integers.double())


@pytest.mark.parametrize("size", [0.1, 0.5, 4, 60])
def test_it_is_within_two_percent_of_the_entropy(size):
    integers = (size * torch.randn(700, 700) + 0.6 * size * torch.randn(700, 700) ** 3).round()
    shares = integers.unique(return_counts=True)[1].double() / integers.numel()
    stream = write_matrix(stored(integers.int(), torch.ones(700), torch.ones(700)).tensors)
    assert 8 * len(stream) <= -1.02 * integers.numel() * float(shares @ shares.log2())


def test_classes_find_the_rows_that_are_large():
    integers = (torch.randn(400, 400) * torch.tensor([0.3, 30.0]).repeat(200)[:, None]).round()
    apart = sum(
        len(write_matrix(stored(half.int(), torch.ones(200), torch.ones(400)).tensors))
        for half in (integers[::2], integers[1::2])
    )
    together = write_matrix(stored(integers.int(), torch.ones(400), torch.ones(400)).tensors)
    assert len(together) < 1.01 * apart


@pytest.mark.parametrize("path", PATHS)
def test_a_stream_that_is_cut_anywhere_or_goes_on_is_refused(path):
    stream = write_matrix(quantized((6, 9), 9).tensors)
    with kernels.using(path):
        for wrong in (*(stream[:end] for end in range(len(stream))), stream.repeat(2)):
            with pytest.raises(ValueError, match="its stream"):
                read_matrix(wrong)


@pytest.mark.parametrize("header", [(2**30, 2**30, 8, 0), (2**30, 1, 8, 0), (9, 9, 8, 2**40)])
def test_a_short_stream_that_claims_much_is_refused_before_any_tensor_is_made(header, monkeypatch):
    stream = as_tensor(numbers(*header, *[100, 0] * 4) + bytes(10_000))
    for name in ("empty", "full", "zeros"):
        monkeypatch.delattr(torch, name)
    with pytest.raises(ValueError, match=r"too short|for outliers"):
        read_matrix(stream)


def outcome(stream, path):
    with kernels.using(path):
        try:
            return read_matrix(stream)
        except ValueError:
            return None


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_streams_are_refused_or_read_alike_on_each_path(seed):
    chance, refused = random.Random(seed), 0
    original = write_matrix(quantized((5, 11), [0.3, 2, 40, 9000][seed]).tensors).tolist()
    for _ in range(150):
        data = list(original)
        for _ in range(chance.randint(1, 3)):
            at, byte = (
                chance.randrange(len(data)),
                chance.choice([0, 1, 255, chance.randrange(256)]),
            )
            data[at : at + chance.choice([0, 1, 1, 1, 3])] = [byte] * chance.choice([0, 1, 1, 1])
        first, *others = (outcome(as_tensor(bytes(data)), path) for path in PATHS)
        assert_same(others, [first] * len(others))
        refused += first is None
    assert refused > 75
