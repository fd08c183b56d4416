"""When distillation runs, when it stops, and what it keeps."""

import pytest
import torch

import wlra_compress as wlra
from tests.models import examples, mlp
from wlra_compress.training.adam import Adam

BATCHES = list(examples(256)[0].split(32))
"""Seven take steps, and one validates. So 30 epochs are rounds of 52 and 158 steps."""


def compressed(**options):
    torch.manual_seed(0)
    return wlra.compress(mlp(), BATCHES, bits=2, method="svd", held_out=False, **options)


def harm_from_round(first, monkeypatch):
    """Make the steps go uphill, from the round with the number `first` on."""
    rounds = iter(range(1, 100))
    monkeypatch.setattr(
        "wlra_compress.training.loop.Adam",
        lambda rates, limit: Adam(rates, -1.0 if next(rounds) >= first else limit),
    )


def divergences(report):
    *_, before, _, after = report.distilled.split()
    return float(before), float(after)


def test_a_long_round_that_gains_nothing_is_undone_and_is_the_last(monkeypatch):
    whole = compressed().report
    harm_from_round(2, monkeypatch)
    # These would be rounds of 70, 210 and 840 steps.
    stopped = compressed(distill_epochs=160).report
    assert "for 210 steps took" in whole.distilled
    assert "for 280 steps took" in stopped.distilled
    assert divergences(whole)[1] < divergences(stopped)[1] < divergences(stopped)[0]


def test_distillation_that_only_does_harm_is_undone(monkeypatch):
    harm_from_round(1, monkeypatch)
    result, plain = compressed(distill_epochs=2), compressed(distill_epochs=0)
    assert "for 14 steps did not lower" in str(result.report)
    assert torch.equal(result.model(BATCHES[0]), plain.model(BATCHES[0]))


@pytest.mark.parametrize(
    "limit", ["calibration.passes._LARGE_MODEL", "training.distillation._MOST_MULTIPLY_ADDS"]
)
def test_a_costly_job_is_distilled_only_on_request(limit, monkeypatch):
    monkeypatch.setattr(f"wlra_compress.{limit}", 1)
    plain = compressed(distill_epochs=0).model
    assert torch.equal(compressed().model(BATCHES[0]), plain(BATCHES[0]))
    assert "for 14 steps took" in compressed(distill_epochs=2).report.distilled
