import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import batched, examples, mlp


def test_a_classifier_with_a_short_last_batch():
    model, (inputs, labels) = mlp(), examples(50)
    assert wlra.evaluate(model, batched(inputs, labels, 16)).to_dict() == {
        "loss": pytest.approx(F.cross_entropy(model(inputs), labels).item()),
        "accuracy": (model(inputs).argmax(1) == labels).sum().item() / 50,
        "perplexity": None,
        "examples": 50,
    }
    assert model.training


def test_tokens_are_averaged_over_all_batches():
    model, (inputs, labels) = mlp(), examples(20, positions=(6,))
    labels[:9, 2:] = -100
    result = wlra.evaluate(model, batched(inputs, labels, 8))
    assert result.perplexity == pytest.approx(
        F.cross_entropy(model(inputs).mT, labels).exp().item()
    )
    assert result.accuracy == (model(inputs).argmax(2) == labels).sum().item() / (120 - 36)


def test_a_regressor_has_no_accuracy():
    model, inputs, targets = mlp(24, 8, 1), examples(50)[0], torch.randn(50)
    result = wlra.evaluate(model, batched(inputs, targets, 16))
    assert result.loss == pytest.approx(F.mse_loss(model(inputs)[:, 0], targets).item())
    assert result.accuracy is None


def test_empty_data_is_refused():
    with pytest.raises(wlra.Error, match="no batches"):
        wlra.evaluate(mlp(), [])


@pytest.mark.parametrize(("width", "squash"), [(1, nn.Sigmoid()), (4, nn.Softmax(1))])
def test_probabilities_are_scored_as_the_logits_behind_them(width, squash):
    model, data = mlp(24, width), batched(*examples(classes=max(2, width)))
    expected = wlra.evaluate(model, data).to_dict()
    assert wlra.evaluate(nn.Sequential(model, squash), data).to_dict() == pytest.approx(expected)


def test_the_losses_own_ignored_label_counts_for_nothing():
    model, (inputs, labels) = mlp(), examples()
    result = wlra.evaluate(model, batched(inputs, labels), loss=nn.CrossEntropyLoss(ignore_index=0))
    expected = wlra.evaluate(model, (inputs[labels != 0], labels[labels != 0]))
    assert (result.loss, result.accuracy) == pytest.approx((expected.loss, expected.accuracy))
