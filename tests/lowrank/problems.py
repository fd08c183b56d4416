"""Small weighted problems, and float64 oracles too simple to be wrong."""

import torch

from wlra_compress import lowrank
from wlra_compress.lowrank import Block


def noisy_low_rank(n=40, d=24, rank=3, noise=0.3):
    return torch.randn(n, rank) @ torch.randn(rank, d) + noise * torch.randn(n, d)


def uneven_weights(n=40, d=24):
    """Near rank 1, as a Fisher matrix is."""
    return (torch.randn(n, 1) + torch.randn(1, d) + 0.3 * torch.randn(n, d)).mul(0.7).exp()


def low_rank_weights(n, d, rank):
    return lowrank.LowRankWeights(torch.rand(n, rank) ** 3 + 0.01, torch.rand(rank, d) ** 3 + 0.01)


def with_spectrum(n, d, values):
    u, v = (torch.linalg.qr(torch.randn(size, len(values)).double()).Q for size in (n, d))
    return (u * values.double()) @ v.T


def loss(A, fit, W):
    dense = fit.to_dense() if isinstance(fit, lowrank.Fit) else fit
    A, dense, W = (torch.as_tensor(matrix).double() for matrix in (A, dense, W))
    return float((W * (A - dense)).norm())


def tail(matrix, rank):
    return float(torch.linalg.svdvals(matrix.double())[rank:].norm())


def truncated(matrix, rank):
    u, s, vh = torch.linalg.svd(matrix.double(), full_matrices=False)
    return (u[:, :rank] * s[:rank]) @ vh[:rank]


def algorithm_1(A, W, rank):
    return torch.where(W > 0, truncated(W * A, rank) / W, 0)


def compact_forms(n=12):
    """Each compact form of W by name, with the (n, n) matrix that it stands for."""
    source = torch.Generator().manual_seed(1)
    i, j = torch.arange(n)[:, None], torch.arange(n)
    u, v = torch.rand(n, 3, generator=source) + 0.2, torch.rand(3, n, generator=source) + 0.2
    u[2] = 0
    scattered = torch.rand(n, n, generator=source).add(0.2) * ((3 * i + j) % 5 == 0)
    group = torch.tensor([0, 0, 1, 2, 2, 2] + [3] * (n - 6))
    lengths = (5 * j) % 7 * n // 6

    blocks = [
        Block(j[::2], j[:5], u[::2, 0], v[0, :5]),
        Block(j[1:4], j[7:], u[1:4, 1], v[1, 7:]),
    ]
    beneath = torch.zeros(n, n)
    beneath[::2, :5] = u[::2, :1] * v[:1, :5]
    beneath[1:4, 7:] = u[1:4, 1:2] * v[1:2, 7:]
    extra = scattered.clone()
    extra[0, 1] = -beneath[0, 1]

    forms = {
        "rank 1": (lowrank.LowRankWeights(u[:, :1], v[:1]), u[:, :1] @ v[:1]),
        "rank 3": (lowrank.LowRankWeights(u, v), u @ v),
        "lemma": (lowrank.structured((n, n), blocks, extra.to_sparse()), beneath + extra),
        "sparse": (lowrank.sparse_weights(scattered), scattered),
        "diagonal": (lowrank.all_but_diagonal(n), i != j),
        "blocks": (lowrank.all_but_blocks(group.bincount()), group[:, None] != group),
        "monotone": (lowrank.monotone_missing(lengths, n), j < lengths[:, None]),
        "band": (lowrank.all_but_band(n, 2), (i - j).abs() > 2),
    }
    return {name: (weights, dense.float()) for name, (weights, dense) in forms.items()}
