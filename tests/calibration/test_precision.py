import pytest
import torch

import wlra_compress as wlra
from tests.models import mlp
from wlra_compress.calibration import passes
from wlra_compress.lowrank import precision
from wlra_compress.lowrank.precision import rounds_float32

CPU = torch.device("cpu")
pytestmark = pytest.mark.skipif(
    not hasattr(torch.backends.mkldnn, "matmul"), reason="needs torch's setting for bfloat16"
)


@pytest.fixture(autouse=True)
def _on_any_processor(monkeypatch):
    """Without the instructions, torch takes the setting and computes in float32."""
    monkeypatch.setattr(precision, "has_fast_bfloat16", lambda _: True)


def settings_seen(model, data, **options):
    seen = set()
    model.register_forward_pre_hook(
        lambda *_: seen.add(torch.backends.mkldnn.matmul.fp32_precision)
    )
    return seen, wlra.compress(model, data, rank=8, **options).model


def test_only_a_large_model_under_auto_gets_bfloat16_products(monkeypatch):
    data = torch.randn(96, 64), torch.randint(3, (96,))
    assert "bf16" not in settings_seen(mlp(64, 96, 96, 3), data)[0]
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    assert "bf16" not in settings_seen(mlp(64, 96, 96, 3), data, method="svd_w")[0]
    assert "bf16" in settings_seen(mlp(64, 96, 96, 3), data)[0]
    assert not rounds_float32(CPU)


def test_they_lose_no_more_than_float64_does(monkeypatch):
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    model, inputs = mlp(64, 96, 96, 3), torch.randn(512, 64) + 1
    errors = []
    for dtype in (torch.float32, torch.float64):
        model, inputs = model.to(dtype), inputs.to(dtype)
        errors.append((wlra.compress(model, inputs, rank=8).model(inputs) - model(inputs)).norm())
    assert errors[0] < 1.02 * errors[1]


def test_the_setting_is_restored_after_a_failure(monkeypatch):
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    batches = [torch.randn(8, 64), torch.randn(8, 5)]
    with pytest.raises(wlra.Error, match="The model failed"):
        wlra.compress(mlp(64, 96, 3), batches, rank=8)
    assert not rounds_float32(CPU)
