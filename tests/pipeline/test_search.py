"""The search for a size: by `max_drop`, or with no size at all."""

import pytest
import torch
import torch.nn.functional as F

import wlra_compress as wlra
from tests.models import batched, examples, mlp, trained_mlp
from wlra_compress.pipeline import in_memory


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
@torch.no_grad()
def measured(model, batches, metric):
    inputs, labels = map(torch.cat, zip(*batches, strict=True))
    loss = F.cross_entropy(model.eval()(inputs).double().mT, labels)
    return float(loss.exp() if metric == "perplexity" else loss)


@pytest.mark.parametrize("allowed", [0.1, 0.5])
@pytest.mark.parametrize("metric", ["loss", "perplexity"])
def test_the_result_is_within_the_rise_and_the_next_smaller_one_is_not(tagger, metric, allowed):
    model, calibration, validation = tagger
    compressor = wlra.Compressor(model, calibration)
    result = compressor.compress(
        max_drop=allowed, metric=metric, validation=validation, minimize="parameters"
    )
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

    options = {
        "method": "whiten",
        "metric": "loss",
        "validation": validation,
        "minimize": "parameters",
    }
    plain = wlra.compress(model, calibration, max_drop=0.1, **options).report
    scaled = wlra.compress(model, calibration, max_drop=1.0, loss=tenfold, **options).report
    assert scaled.kept == plain.kept < 1
    assert scaled.drop == pytest.approx(10 * plain.drop, rel=1e-3)


def test_perplexity_is_refused_where_there_are_no_tokens():
    data = batched(*examples())
    with pytest.raises(wlra.Error, match=r"no perplexity.*metric='loss'"):
        wlra.compress(mlp(), data, max_drop=0.1, metric="perplexity", validation=data)


@pytest.fixture
def calls(monkeypatch):
    """The names of the slow steps, in the order in which they run."""
    names = []

    def counted(name, function):
        return lambda *args, **kwargs: names.append(name) or function(*args, **kwargs)

    for name in ("solve_blocks", "distil"):
        monkeypatch.setattr(in_memory, name, counted(name, getattr(in_memory, name)))
    return names


def test_max_drop_minimizes_bytes_and_distils_only_its_last_try(tagger, calls):
    model, calibration, validation = tagger
    wish = {"max_drop": 0.05, "metric": "loss", "validation": validation, "distill_epochs": 1}
    result = wlra.compress(model, calibration, **wish)
    dense, found = (measured(each, validation, "loss") for each in (model, result.model))
    assert result.report.drop == pytest.approx(found - dense, abs=1e-5)
    assert found - dense <= 0.05
    assert all(layer.bits for layer in result.report.layers)
    assert calls == ["solve_blocks"] * result.report.solves + ["distil"]


def test_a_w_that_cannot_be_quantized_gets_the_fewest_parameters():
    model, data = trained_mlp()
    wish = {"method": "svd_w", "weight_rank": 2, "max_drop": 0.1, "validation": data[2:]}
    report = wlra.compress(model, data[:2], **wish).report
    assert report.kept < 1
    assert not any(layer.bits for layer in report.layers)


def test_no_drop_at_all_can_be_met(tagger):
    model, calibration, validation = tagger

    @torch.no_grad()
    def closeness(other, batches):
        return -float((other(batches[0][0]) - expected).abs().max())

    with torch.no_grad():
        expected = model(validation[0][0])
    wish = {"max_drop": 0, "metric": closeness, "validation": validation}
    assert wlra.compress(model, calibration, **wish).report.drop == 0


@pytest.mark.parametrize("labelled", [True, False])
def test_with_no_size_a_classifier_loses_little_in_three_solves(labelled, calls):
    (model, _), (inputs, labels) = trained_mlp(), examples(4000)
    data = (inputs[:2000], labels[:2000]) if labelled else inputs[:2000]
    result = wlra.compress(model, data, distill_epochs=1)
    report, unseen = result.report, batched(inputs[2000:], labels[2000:], 1000)
    dense, found = (wlra.evaluate(each, unseen).accuracy for each in (model, result.model))
    assert dense - found < 0.01
    assert report.shrink > 10
    assert calls.count("solve_blocks") == report.solves <= 3
    assert calls.count("distil") == 1
    assert f"No size was given, so shrink {report.shrink:.0f} was chosen" in str(report)


def test_with_no_size_a_regressors_outputs_change_by_a_quarter_of_harm():
    model, inputs = mlp(24, 96, 96, 2), examples(1500)[0]
    result = wlra.compress(model, inputs[:1000], distill_epochs=0)
    dense, small = (each(inputs[1000:]).detach() for each in (model, result.model))
    change = ((small - dense).square().mean(0).sqrt() / dense.std(0)).max()
    assert change / 0.02**0.5 == pytest.approx(0.25, abs=0.1)
    assert result.report.share_of_harm == pytest.approx(0.25, abs=0.1)
