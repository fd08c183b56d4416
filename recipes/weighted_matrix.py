"""Recover a low-rank table from measurements that are uneven in quality, and partly missing."""

import numpy as np

import wlra_compress as wlra

RANK = 3

random = np.random.default_rng(0)
truth = random.normal(size=(200, RANK)) @ random.normal(size=(RANK, 30))
uncertainty = 10 ** random.uniform(-1.5, 0.5, truth.shape)
missing = random.random(truth.shape) < 0.2

measured = np.where(missing, np.nan, truth + uncertainty * random.normal(size=truth.shape))
weights = np.where(missing, 0, 1 / uncertainty)

for method in ("svd", "em", "auto"):
    fit = wlra.approximate(measured, weights, RANK, method)
    loss = wlra.weighted_loss(measured, fit, weights)
    error = np.linalg.norm((fit.to_dense() - truth)[missing]) / np.linalg.norm(truth[missing])
    print(f"{method:>4}: weighted loss {loss:6.1f}, error on the missing entries {error:6.1%}")
