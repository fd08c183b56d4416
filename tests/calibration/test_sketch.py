"""Sketched covariances, against the dense ones in float64."""

import pytest
import torch

import wlra_compress as wlra
from tests.models import assert_near, mlp
from wlra_compress.calibration import moments, scope
from wlra_compress.distributed import Communicator
from wlra_compress.lowrank.sketch import LowRankCovariance
from wlra_compress.quantization import Weighting, wide
from wlra_compress.quantization.feedback import Levels, round_with_feedback


def dense(covariance):
    return covariance.factor.T @ covariance.factor + covariance.rest.diag()


def sketched(rows, rank):
    sums = moments.Moments(rows.shape[1], rows, rank=rank)
    for batch in rows.split(7):
        sums.add(batch, None)
    sums.finish_(Communicator())
    return sums.covariance


def test_a_sketch_is_exact_for_few_rows_and_keeps_the_variances_of_many():
    rows = torch.randn(200, 90).double() + 3
    assert_near(dense(sketched(rows[:12], 40)), rows[:12].T.cov(correction=0), 1e-3)
    assert_near(sketched(rows, 40).diagonal(), rows.var(0, correction=0), 1e-9)


def test_its_weighting_is_that_of_the_dense_covariance(monkeypatch):
    monkeypatch.setattr(wide, "_BLOCK", 8)
    covariance = LowRankCovariance(torch.randn(5, 30).double(), torch.rand(30).double(), 30)
    found, expected = (
        wide.WideWeighting.of_low_rank(covariance, 0.1),
        Weighting.of(dense(covariance), 0.1),
    )
    matrix, units = torch.randn(6, 30).double(), torch.rand(30).double() + 0.5
    rows = Weighting.of(torch.randn(6, 20).double().cov())
    for change in (lambda w: w, lambda w: w.damped(2.0), lambda w: w.rescaled(units).times(3)):
        mine, theirs = change(found), change(expected)
        for method in ("weigh", "unweigh", "regress"):
            assert_near(getattr(mine, method)(matrix), getattr(theirs, method)(matrix))
        assert_near(mine.pivots, theirs.pivots)
        assert mine.feedback_gain == pytest.approx(theirs.feedback_gain, rel=1e-5)
        given = matrix, torch.full_like(matrix, 0.3), Levels(8), rows
        assert_near(round_with_feedback(*given, mine), round_with_feedback(*given, theirs))


@pytest.mark.parametrize("size", [{"rank": 6}, {"shrink": 20}, {"shrink": 30, "entropy": True}])
def test_wide_inputs_under_a_memory_cap_lose_little(size, monkeypatch):
    monkeypatch.setattr(scope, "_WIDE", 256)
    model, ranks, finish = mlp(600, 24, 600, 24, 4), set(), moments.Moments.finish_
    inputs = torch.randn(3000, 60) / torch.arange(1, 61) @ torch.randn(60, 600)
    options = size | {"held_out": inputs[2000:], "distill_epochs": 0 if "shrink" in size else None}
    monkeypatch.setattr(moments.Moments, "finish_", lambda m, c: ranks.add(m.rank) or finish(m, c))
    whole = wlra.compress(model, inputs[:2000], **options).report
    assert ranks == {0}
    capped = wlra.compress(model, inputs[:2000], max_memory="2.6MB", **options).report
    assert max(ranks) > 60 and capped.output_change < 1.3 * whole.output_change
