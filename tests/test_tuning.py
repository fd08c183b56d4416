import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, mlp, snapshot, trained_mlp


@pytest.fixture
def setting():
    model, data = trained_mlp()
    return model, wlra.compress(model, rank=3, method="svd").model, data


@pytest.mark.parametrize("taught", [False, True])
def test_tuning_wins_back_accuracy(setting, taught):
    model, small, data = setting
    before, teacher = wlra.evaluate(small, data).accuracy, snapshot(model)
    fed = (inputs for inputs, _ in data) if taught else data
    history = wlra.finetune(small.eval(), fed, epochs=25, teacher=model if taught else None)
    assert len(history) == 25
    assert history[-1] < history[0] / 2
    assert wlra.evaluate(small, data).accuracy > max(before, 0.9)
    assert snapshot(model) == teacher
    assert not small.training
    assert all(p.grad is None for p in small.parameters())


@pytest.mark.parametrize("name", ["logits", "scores"])
def test_named_or_labelled_logits_are_distilled_by_kl_divergence(name):
    student, teacher = (Wired(lambda m, x: {name: m.net(x)}, net=mlp()) for _ in range(2))
    inputs, labels = examples()
    data = [inputs if name == "logits" else (inputs, labels)]
    p, q = teacher.net(inputs).softmax(1), student.net(inputs).softmax(1)
    expected = (p * (p / q).log()).sum(1).mean().item()
    assert wlra.finetune(student, data, teacher=teacher) == [pytest.approx(expected, rel=1e-4)]


def test_w_and_frozen_parameters_stay_fixed(setting):
    model, _, data = setting
    small = wlra.compress(model, data, rank=3, method="svd_w").model
    small.fc3.requires_grad_(False)
    before = copy.deepcopy(small.state_dict())
    wlra.finetune(small, data)
    changed = {key for key, value in small.state_dict().items() if not value.equal(before[key])}
    assert changed == {f"fc{i}.{part}" for i in (1, 2) for part in ("left", "right", "bias")}


def test_the_seed_decides_and_half_precision_follows_float32(setting):
    _, small, _ = setting
    (inputs, labels), state = examples(512), torch.get_rng_state()
    twins = [copy.deepcopy(small).to(d) for d in (torch.float32, torch.float32, torch.float16)]
    for twin in twins:
        wlra.finetune(twin, (inputs.to(twin.fc3.bias.dtype), labels), lr=1e-3)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(twins[0].fc1.left, twins[1].fc1.left)
    assert_near(twins[2].fc1.left, twins[0].fc1.left, 2e-3)


@pytest.mark.parametrize("failure", [wlra.Error, KeyboardInterrupt])
def test_a_failed_run_puts_the_model_back(setting, failure):
    _, small, data = setting
    before, calls = snapshot(small), []

    def loss(output, target):
        calls.append(1)
        if len(calls) == 3 and failure is KeyboardInterrupt:
            raise failure
        return F.cross_entropy(output, target) * (torch.nan if len(calls) == 3 else 1)

    with pytest.raises(failure):
        wlra.finetune(small, data, loss=loss)
    assert snapshot(small) == before


def test_refusals(setting):
    model, small, data = setting
    for arguments, options, message in [
        ((small, []), {}, "no batches"),
        ((small, [data[0][0]]), {}, "teacher=model"),
        ((small, data), {"teacher": small}, "shares parameters"),
        ((small, data), {"teacher": mlp(24, 9, 3)}, "teacher's outputs"),
        ((small, [(data[0][0], data[0][1] * 0 - 100)]), {}, "No batch has a label"),
        ((small, data), {"epochs": 0}, "epochs=0"),
        ((model.requires_grad_(False), data), {}, "frozen"),
    ]:
        with pytest.raises(wlra.Error, match=message):
            wlra.finetune(*arguments, **options)


def test_a_batch_with_no_labels_and_a_last_batch_of_one_do_no_harm():
    model, (inputs, labels) = mlp().append(torch.nn.BatchNorm1d(4)), examples(129)
    assert wlra.finetune(model, (inputs, labels))[0] > 0
    assert wlra.finetune(model, [(inputs, labels), (inputs, labels * 0 - 100)])[0] > 0


def test_logits_of_an_image_are_not_taken_for_classes_along_its_width():
    student = Wired(lambda m, x: {"logits": m.net(x)}, net=torch.nn.Conv2d(1, 2, 1))
    teacher = copy.deepcopy(student)
    teacher.net.bias.data += torch.tensor([2.0, -2.0])
    assert wlra.finetune(student, torch.randn(3, 1, 4, 4), teacher=teacher) == [pytest.approx(4)]


def test_a_rounded_model_learns_from_a_teacher_without_dropout():
    model, inputs = (
        nn.Sequential(mlp(24, 32, 28), nn.Dropout(0.9), nn.Linear(28, 4)),
        examples(256)[0],
    )
    small = wlra.compress(model, inputs, bits=2, distill_epochs=0).model
    before = (small.eval()(inputs) - model.eval()(inputs)).norm()
    wlra.finetune(small.train(), inputs, teacher=model, epochs=5, batch_size=32)
    assert small.training
    assert (small.eval()(inputs) - model(inputs)).norm() < 0.9 * before
