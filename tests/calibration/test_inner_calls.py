"""`record` in loops that call the networks inside a model, and never the model."""

import pytest
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_same_statistics, batched, examples, mlp, snapshot

STEPS = {
    "one network": lambda m, x: m.body(x),
    "two networks": lambda m, x: m.head(m.body(x).tanh()),
    "bare layers": lambda m, x: m.head(m.body.fc2(m.body.fc1(x).relu())),
    "a network twice": lambda m, x: m.head(m.body(x) + m.body(-x)),
}


@pytest.mark.parametrize(
    ("method", "count", "every"), [("auto", 1, 1), ("svd_w", 4, 1), ("auto", 4, 2)]
)
@pytest.mark.parametrize("step", STEPS)
def test_inner_calls_give_the_statistics_of_whole_ones(step, method, count, every):
    model = Wired(STEPS[step], body=mlp(24, 32, 28), head=nn.Linear(28, 4))
    before, found = snapshot(model)[0], []
    for forward in (model, model.forward):
        with wlra.record(model, method=method, every=every) as stats:
            for inputs, labels in batched(*examples(128))[:count]:
                F.cross_entropy(forward(inputs), labels).backward()
        found.append(stats)
    whole, inner = found
    assert_same_statistics(inner, whole)
    assert (inner.examples, inner.trace.outputs) == (whole.examples, whole.trace.outputs)
    assert snapshot(model)[0] == before
