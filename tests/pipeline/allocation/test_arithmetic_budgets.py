"""`keep_flops`, against torch's own count of the finished model."""

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import wlra_compress as wlra
from tests.models import METHODS, TiedModel, Wired, assert_near, layer_report, snapshot, tokens

IMAGES = torch.randn(48, 3, 20, 17, generator=torch.Generator().manual_seed(0)).cumsum(3) / 3
LABELLED = [(part, torch.arange(16) % 5) for part in IMAGES.split(16)]


def cnn():
    return nn.Sequential(
        nn.Conv2d(3, 32, 5, padding=2),
        nn.ReLU(),
        nn.Conv2d(32, 32, 3, groups=32),
        nn.Conv2d(32, 48, 3, stride=2),
        nn.ReLU(),
        nn.Conv2d(48, 48, 3, bias=False),
        nn.AdaptiveAvgPool2d(2),
        nn.Flatten(),
        nn.Linear(192, 256),
        nn.ReLU(),
        nn.Linear(256, 5),
    )


def attention():
    def forward(m, x):
        mixed = nn.functional.scaled_dot_product_attention(*m.qkv(x)[:, None].chunk(3, -1))
        return m.head(m.out(mixed[:, 0]))

    return Wired(forward, qkv=nn.Linear(64, 192), out=nn.Linear(64, 64), head=nn.Linear(64, 2))


def flops(model, batches):
    with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        for batch in batches:
            model(batch)
    return counter.get_total_flops()


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_is_kept_and_spent_and_the_report_counts_as_torch_does(method):
    model = cnn()
    result = wlra.compress(model, LABELLED, keep_flops=0.5, method=method)
    before, after = flops(model, [IMAGES]), flops(result.model, [IMAGES])
    assert 0.4 < after / before <= 0.5
    assert result.report.multiply_adds_before == before / 96
    assert result.report.multiply_adds_after == pytest.approx(after / 96, rel=1e-3)
    assert {layer.rank % 8 for layer in result.report.layers if layer.rank} == {0}


@pytest.mark.parametrize("more", [{}, {"bits": 4}, {"shrink": 6}])
def test_attention_and_the_lengths_of_all_batches_count(more):
    model, batches = attention(), [torch.randn(4, length, 64) for length in (2, 64, 48, 64)]
    rounded = {"distill_epochs": 0} if more else {}
    result = wlra.compress(model, iter(batches), keep_flops=0.6, **more, **rounded)
    assert 0.5 < flops(result.model, batches) / flops(model, batches) <= 0.6
    assert result.report.shrink >= more.get("shrink", 1)
    assert "outside of the layers" in str(result.report)


def test_it_cuts_where_the_arithmetic_is_and_not_where_the_weights_are():
    model = cnn()
    by_flops, by_weights = (
        wlra.compress(model, IMAGES, **{k: 0.5}) for k in ("keep_flops", "keep")
    )
    late = [layer_report(result, "8").parameters_after for result in (by_flops, by_weights)]
    assert late[0] > 1.8 * late[1]


def test_with_a_byte_budget_both_hold_and_a_tied_head_takes_part():
    model, data = TiedModel(), tokens()
    before = snapshot(model)
    with pytest.raises(
        wlra.Error, match=r"out of reach: 90% .* keep_flops=0\.90\d* or more, or add shrink="
    ):
        wlra.compress(model, data, keep_flops=0.5)
    result = wlra.compress(model, data, keep_flops=0.5, shrink=5, distill_epochs=0)
    assert result.report.shrink >= 5
    assert 0.4 < result.report.multiply_adds_after / result.report.multiply_adds_before <= 0.5
    assert snapshot(model) == before


def test_ranks_are_finer_where_multiples_of_eight_cannot_meet_the_budget():
    model = nn.Sequential(nn.Linear(20, 20), nn.Linear(20, 1))
    assert wlra.compress(model, torch.randn(64, 20), keep_flops=0.45).model[0].rank == 4


def test_statistics_serve_with_the_layers_own_arithmetic():
    model = cnn()
    small = wlra.compress(model, wlra.calibrate(model, IMAGES), keep_flops=0.5).model
    assert flops(small, [IMAGES]) <= 0.5 * flops(model, [IMAGES])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (IMAGES, {"keep_flops": 50}, "not between 0 and 1"),
        (IMAGES, {"keep_flops": 0.5, "keep": 0.5}, "at most one of"),
        (IMAGES, {"keep_flops": 0.5, "shrink": 4, "factorize": False}, "out of reach"),
        (None, {"keep_flops": 0.5, "method": "svd"}, "keep_flops counts on data"),
        (LABELLED, {"keep_flops": 0.5, "method": "svd_w", "weight_rank": 2}, "saves no arithmetic"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(wlra.Error, match=message):
        wlra.compress(cnn(), data, **options)


@pytest.mark.parametrize("more", [{}, {"bits": 6, "distill_epochs": 1}])
def test_separable_layers_are_saved_converted_and_tuned(more, tmp_path):
    model = cnn()
    kernels = torch.einsum("orj,rci->ocij", torch.randn(48, 16, 3), torch.randn(16, 48, 3))
    model[5].weight.data = kernels / 50
    small = wlra.compress(model, IMAGES, keep_flops=0.6, **more).model
    assert any("separable" in getattr(layer, "kind", "") for layer in small)
    wlra.finetune(small, IMAGES, teacher=model, lr=1e-4)
    wlra.save(small, tmp_path)
    assert torch.equal(wlra.load(tmp_path, cnn())(IMAGES), small(IMAGES))
    assert_near(wlra.to_torch(small)(IMAGES), small(IMAGES))
    compiled = torch.compile(small, fullgraph=True, backend="eager")
    assert_near(compiled(IMAGES), small(IMAGES))
