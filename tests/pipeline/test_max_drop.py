"""`max_drop` with the metrics for which lower is better: the drop is then a rise."""

import pytest
import torch
import torch.nn.functional as F

import wlra_compress as wlra
from tests.models import batched, examples, mlp


@pytest.fixture(scope="module")
def tagger():
    """A model with a label for each token, its calibration batches and its validation batches."""
    torch.manual_seed(0)
    model, (inputs, labels) = mlp(24, 64, 64, 8), examples(256, classes=8, positions=(6,))
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(40):
        F.cross_entropy(model(inputs[:160]).mT, labels[:160]).backward()
        optimizer.step()
        optimizer.zero_grad()
    # The last validation batch is short, so a mean of the batches' means would be wrong.
    return model, batched(inputs[:160], labels[:160], 80), batched(inputs[160:], labels[160:], 80)


@torch.no_grad()
def measured(model, batches, metric):
    inputs, labels = map(torch.cat, zip(*batches, strict=True))
    loss = F.cross_entropy(model(inputs).double().mT, labels)
    return float(loss.exp() if metric == "perplexity" else loss)


@pytest.mark.parametrize("allowed", [0.1, 0.5])
@pytest.mark.parametrize("metric", ["loss", "perplexity"])
def test_the_result_is_within_the_rise_and_the_next_smaller_one_is_not(tagger, metric, allowed):
    model, calibration, validation = tagger
    compressor = wlra.Compressor(model, calibration)
    result = compressor.compress(max_drop=allowed, metric=metric, validation=validation)
    smaller = compressor.compress(keep=0.95 * result.report.kept)
    dense, found, less = (
        measured(each, validation, metric) for each in (model, result.model, smaller.model)
    )
    assert result.report.drop == pytest.approx(found - dense, abs=1e-5)
    assert 0 < found - dense <= allowed < less - dense


def test_the_loss_is_the_callers_own_where_one_is_given(tagger):
    model, calibration, validation = tagger

    def tenfold(output, target):
        return 10 * F.cross_entropy(output.mT, target)

    options = {"method": "whiten", "metric": "loss", "validation": validation}
    plain = wlra.compress(model, calibration, max_drop=0.1, **options).report
    scaled = wlra.compress(model, calibration, max_drop=1.0, loss=tenfold, **options).report
    assert scaled.kept == plain.kept < 1
    assert scaled.drop == pytest.approx(10 * plain.drop, rel=1e-3)


def test_perplexity_is_refused_where_there_are_no_tokens():
    data = batched(*examples())
    with pytest.raises(wlra.Error, match=r"no perplexity.*metric='loss'"):
        wlra.compress(mlp(), data, max_drop=0.1, metric="perplexity", validation=data)
