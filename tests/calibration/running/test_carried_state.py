"""State in a model or in a batch does not stop a call, and a failure names the right cause."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import METHODS, Wired, assert_near, examples, layer_report, mlp, planted, snapshot

INPUTS, LABELS = examples(128)


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("inplace", [False, True])
def test_a_model_made_under_inference_mode(inside, inplace):
    with torch.inference_mode():
        model = planted(nn.Sequential(mlp(24, 32, 28), nn.BatchNorm1d(28), nn.Linear(28, 4)))
        model.append(nn.Softmax(-1))
        expected, before = model(INPUTS), snapshot(model)
    with torch.inference_mode(inside):
        assert wlra.evaluate(model, (INPUTS, LABELS)).examples == 128
        assert len(wlra.calibrate(model, INPUTS)) == 2
        assert snapshot(model) == before
        small = wlra.compress(model, INPUTS, shrink=2, inplace=inplace).model
    assert inplace or snapshot(model) == before
    assert_near(small(INPUTS), expected, 0.01)
    assert wlra.finetune(small, (INPUTS, LABELS), epochs=3)[-1] < 1.5


def remembering(m, x):
    m.last = m.net[:2](x)
    m.history.append(m.last)
    return m.net[2:](m.last)


def test_kept_activations_are_copied_and_calibration_adds_none():
    model = Wired(remembering, net=planted(mlp()))
    model.history = []
    model(INPUTS[:3])
    last = model.last
    small = wlra.compress(model, INPUTS.split(32), rank=3).model
    assert model.last is last
    assert len(model.history) == len(small.history) == 1
    assert torch.equal(small.last, last)
    assert_near(small(INPUTS), model(INPUTS), 1e-3)


class Memory:
    def __init__(self):
        self.steps = []


@pytest.mark.parametrize("empty", [list, Memory])
def test_each_call_finds_a_cache_as_the_user_gave_it(empty):
    def attend(m, x, cache):
        steps = getattr(cache, "steps", cache)
        assert not steps
        steps.append(x)
        return m.net(x)

    model = Wired(attend, net=mlp())
    data = [{"x": x, "cache": empty()} for x in INPUTS.split(32)]
    small = wlra.compress(model, data, shrink=3).model
    assert len(wlra.finetune(small, data, teacher=model, epochs=2)) == 2
    assert not any(getattr(batch["cache"], "steps", batch["cache"]) for batch in data)


def test_a_key_value_cache_that_holds_a_prompt():
    import transformers

    config = transformers.GPT2Config(vocab_size=40, n_embd=16, n_layer=3, n_head=2)
    model, ids = planted(transformers.GPT2LMHeadModel(config)), torch.randint(40, (24, 9))
    data = [
        {"input_ids": part[:, 3:], "past_key_values": model(part[:, :3]).past_key_values}
        for part in ids.split(8)
    ]
    result = wlra.compress(model, data, rank=3)
    assert {batch["past_key_values"].get_seq_length() for batch in data} == {3}
    assert result.report.output_change < 0.01
    assert_near(result.model(ids).logits, model(ids).logits, 0.01)


@pytest.mark.parametrize("inplace", [False, True])
def test_a_model_that_was_compiled_in_place(inplace):
    model = mlp()
    model.compile(backend="eager")
    dense = model(INPUTS)
    small = wlra.compress(model, INPUTS, rank=2, inplace=inplace).model
    assert_near(small(INPUTS), small.fc3(small.fc2(small.fc1(INPUTS).relu()).relu()))
    assert torch.equal(model(INPUTS), dense) != inplace


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_layer_that_gets_no_rows_counts_as_not_called(method):
    def route(m, x):
        hidden, rare = m.stem(x), x[:, 0] > 1.5
        hidden = hidden.index_put((rare,), m.rare(hidden[rare]))
        return m.head(hidden) + m.idle(hidden[:0]).sum()

    layers = {name: nn.Linear(24, 24) for name in ("stem", "rare", "idle")}
    model, order = Wired(route, **layers, head=nn.Linear(24, 4)), INPUTS[:, 0].argsort()
    data = [(INPUTS[rows], LABELS[rows]) for rows in order.split(32)]
    options = {"method": method, "targets": list(layers)}
    with pytest.warns() if method in ("svd_w", "fwsvd") else torch.no_grad():
        result = wlra.compress(model, data, rank=3, bits=4, **options)
    assert [layer.rank for layer in result.report.layers] == [3, 3, None, None]
    assert layer_report(result, "idle").note == "no batch reaches it"
    assert result.model(INPUTS[order[:2]]).isfinite().all()


@pytest.mark.parametrize(
    ("wiring", "data", "message"),
    [
        (lambda m, x: m.net(x) + m.net(x).numpy().sum(), INPUTS, "runs on this data"),
        (lambda m, x: m.net(x) / (1 // 0), INPUTS, "line of the model's code"),
        (lambda m, x: m.net(x) + torch.empty(2**60, dtype=torch.int8), INPUTS, "smaller batches"),
        (lambda m, x: m.net(x).sqrt(), INPUTS, "The inputs are finite"),
        (lambda m, x: m.net(x), INPUTS.log(), "The data holds some"),
        (lambda m, x: m.net(x), INPUTS[:, :5], "Check that the data has the width"),
    ],
)
def test_a_failure_blames_the_data_only_if_it_is_at_fault(wiring, data, message):
    model = Wired(wiring, net=mlp())
    model.net.fc2.eval().requires_grad_(False)
    before = snapshot(model)
    for call in (wlra.calibrate, lambda *given: wlra.compress(*given, rank=2, inplace=True)):
        with pytest.raises(wlra.Error, match=message):
            call(model, data)
        assert snapshot(model) == before


def test_a_call_inside_autocast_leaves_no_weight_without_its_gradient():
    model = mlp()
    with torch.autocast("cpu", torch.bfloat16):
        wlra.evaluate(model, (INPUTS, LABELS))
        wlra.compress(model, INPUTS, rank=2)
        F.cross_entropy(model(INPUTS), LABELS).backward()
    assert all(parameter.grad.any() for parameter in model.parameters())


def test_a_counter_and_a_scripted_part_stay_as_they_were():
    def counting(m, x):
        m.calls += 1
        return m.net(x)

    model = Wired(counting, net=mlp())
    model.register_buffer("calls", torch.zeros(()))
    model.net.act1 = torch.jit.script(nn.Sequential(nn.BatchNorm1d(32), nn.ReLU()))
    small = wlra.compress(model, INPUTS, rank=3).model
    assert (model.calls, small.calls, small.net.fc1.rank) == (0, 0, 3)
