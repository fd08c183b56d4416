"""How far a convolution's gradients agree between neighbouring positions."""

import pytest
import torch
from torch import nn

import wlra_compress as wlra


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_mean_over_positions_makes_all_neighbours_agree(axes, tmp_path):
    convolution = getattr(nn, f"Conv{axes}d")(4, 8, 1)
    pool = getattr(nn, f"AdaptiveAvgPool{axes}d")(1)
    model = nn.Sequential(convolution, pool, nn.Flatten(), nn.Linear(8, 16), nn.Linear(16, 3))
    stats = wlra.calibrate(model, torch.randn(12, 4, *[7] * axes).split(5))
    stats.save(tmp_path / "stats")
    for each in (stats, wlra.Statistics.load(tmp_path / "stats")):
        # Seven positions are runs of 3, 3 and 1.
        assert each["0"].coherence == pytest.approx(((9 + 9 + 1) / 7) ** axes, rel=1e-5)
        assert each["3"].coherence == 1


def test_positions_with_outputs_of_their_own_do_not():
    model = nn.Sequential(nn.Conv2d(4, 8, 1), nn.Conv2d(8, 8, 1))
    assert wlra.calibrate(model, torch.randn(32, 4, 9, 9))["0"].coherence == pytest.approx(1, 0.1)
