"""The weighted matrices that the paper experiments on."""

import torch
from torch import Tensor

import wlra_compress as wlra
from wlra_compress.recipe import Batches, Dataset, build_mlp, train


def fisher_problem(data: Dataset, seed: int) -> tuple[Tensor, Tensor]:
    """Train the paper's MLP. Return its hidden layer as (pixels, neurons), and W = √Fisher."""
    neurons = 128 if data.features <= 28 * 28 else 1024
    model = build_mlp([data.features, neurons, data.classes], seed=seed)
    train(model, data.train, seed=seed, progress=False)
    batches = Batches(*data.train, size=1000)
    fisher = wlra.calibrate(model, batches, method="svd_w", targets="0", progress=False)["0"].fisher
    assert fisher is not None
    return model.get_parameter("0.weight").detach().T.contiguous(), fisher.sqrt().T.contiguous()


def mixture_problem(
    seed: int, n: int = 1000, d: int = 50, k: int = 5, r: int = 3
) -> tuple[Tensor, Tensor]:
    """Draw from k Gaussians, each with r distinct variances, and weight by 1 / variance."""
    source = torch.Generator().manual_seed(seed)
    means = torch.randn(k, d, generator=source).double()
    levels = torch.randn(k, r, generator=source).double() ** 4
    variances = levels.gather(1, torch.randint(r, (k, d), generator=source))
    drawn = torch.randint(k, (n,), generator=source)
    noise = variances[drawn].sqrt() * torch.randn(n, d, generator=source)
    return means[drawn] + noise, 1 / variances[drawn]
