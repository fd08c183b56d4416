import pytest
import torch

from wlra_compress.quantization import Weighting


@pytest.mark.parametrize(("size", "tolerance"), [(40, 1e-6), (400, 0.1)])
def test_inflation_is_the_variance_of_errors_that_are_fed_back(size, tolerance):
    rows = torch.randn(size + 10, size, dtype=torch.float64)
    weighting = Weighting.of(rows.T @ rows, 0.01)
    unit = weighting.root / weighting.root.diagonal()[:, None]
    expected = weighting.unsorted(unit.inverse().square().sum(0))
    assert (weighting.inflation / expected - 1).abs().mean() < tolerance
