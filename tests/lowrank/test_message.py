import random
import struct
import zlib

import numpy as np
import pytest
import torch

from tests.lowrank.problems import compact_forms, loss, low_rank_weights, noisy_low_rank, tail
from wlra_compress import Error, approximate
from wlra_compress.lowrank import LowRankWeights, decode, encode


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


@pytest.fixture
def game():
    A, W = noisy_low_rank().round(), low_rank_weights(40, 24, 2)
    return encode(A, W, 2), W


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("convert", [torch.round, lambda A: A.mul(999).round(), torch.clone])
def test_the_receiver_gets_the_senders_fit(dtype, convert):
    A, W = convert(noisy_low_rank().to(dtype)), low_rank_weights(40, 24, 2).to_dense()
    received = decode(encode(A, W, 3, eps=0.2), W.numpy())
    sent = approximate(A, W, 3, "columns", eps=0.2, bicriteria=True)
    assert received.columns.tolist() == sent.columns.tolist()
    np.testing.assert_allclose(received.left, sent.left, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(received.right, sent.right)
    assert loss(A, received, W) ** 2 <= 1.2 * tail(W * A, 6) ** 2


@pytest.mark.parametrize("form", compact_forms())
def test_every_form_of_weights_carries_a_sparse_matrix_with_holes(form):
    weights, dense = compact_forms()[form]
    A = noisy_low_rank(12, 12).relu()
    message = encode(A.masked_fill(dense == 0, torch.nan).to_sparse(), weights, 1)
    best = approximate(A, dense, 1).losses[-1]
    assert loss(A, decode(message, weights), dense) ** 2 <= 1.1 * best**2 + 1e-8


def test_a_zero_matrix_is_sent():
    assert not decode(encode(torch.zeros(5, 4), torch.ones(5, 4), 2), torch.ones(5, 4)).left.any()


def test_the_size_follows_the_sparsity_and_not_the_number_of_rows():
    s, d, r, k, eps = 30, 40, 2, 2, 0.5
    for n in (300, 30_000):
        A = torch.zeros(n, d).scatter_(0, torch.randint(n, (s, d)), torch.randint(9, (s, d)) + 1.0)
        bits = 8 * len(encode(A.to_sparse(), low_rank_weights(n, d, r), k, eps=eps))
        assert bits < 2 * (s * r * k / eps + r * k * d) * np.log2(300 * d)


def test_foreign_bytes_and_the_wrong_weights_are_refused(game):
    message, W = game
    for foreign in (b"", b"PK\x03\x04" + message, message.hex(), None):
        with pytest.raises(Error, match="not an encoded fit"):
            decode(foreign, W)
    with pytest.raises(Error, match="format 2"):
        decode(message[:4] + b"\x02" + message[5:], W)
    with pytest.raises(Error, match="Pass the W that it was encoded with"):
        decode(message, torch.ones(24, 40))


def test_every_cut_and_every_changed_byte_is_detected(game):
    message, W = game
    for i, byte in enumerate(message):
        for damaged in (message[:i], message[:i] + bytes([byte ^ 16]) + message[i + 1 :]):
            with pytest.raises(Error):
                decode(damaged, W)


def test_a_short_message_cannot_ask_for_huge_factors():
    n = 100_000
    body = struct.pack("<4sBBB7I", b"WLRA", 1, 0, 4, n, n, 1, n, 0, 0, 0) + bytes(n // 8)
    with pytest.raises(Error, match="above the limit"):
        decode(sealed(body), LowRankWeights(torch.ones(n, 1), torch.ones(1, n)))


def fuzz(message, W, trials):
    """Decode mutations with a valid checksum, and count those that are refused."""
    source, refused = random.Random(0), 0
    for _ in range(trials):
        body = bytearray(message[:-4])
        for _ in range(source.randint(1, 3)):
            place = source.randrange(source.choice([35, 100, len(body)]))
            noise = source.choice([b"", b"\x00", b"\xff", b"\xff\x7f", source.randbytes(1)])
            body[place : place + (len(noise) or 1)] = noise
        try:
            fit = decode(sealed(body), W)
        except Error:
            refused += 1
        else:
            assert fit.shape == tuple(W.shape)
            assert fit.left.isfinite().all()
            assert fit.right.isfinite().all()
    return refused


@pytest.mark.filterwarnings("error")
def test_a_mutated_message_gives_a_finite_fit_or_an_error(game):
    assert 0 < fuzz(*game, trials=2000) < 2000
