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
        calls.append(small.training)
        if sum(calls) == 3 and failure is KeyboardInterrupt:
            raise failure
        return F.cross_entropy(output, target) * (torch.nan if sum(calls) == 3 else 1)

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
    without_dropout = copy.deepcopy(small)
    without_dropout[1].p = 0.0
    for student in (small, without_dropout):
        wlra.finetune(student.train(), inputs, teacher=model, epochs=5, batch_size=32)
        assert student.training
    assert torch.equal(small.eval()(inputs), without_dropout.eval()(inputs))
    assert (small(inputs) - model(inputs)).norm() < before


def distance(small, model, inputs):
    return float((small(inputs) - model(inputs)).detach().norm())


def test_tuning_inside_autocast_helps(setting):
    model, small, _ = setting
    inputs = examples(512)[0]
    before = distance(small, model, inputs)
    with torch.autocast("cpu", torch.bfloat16):
        with torch.no_grad():
            small(inputs)
        wlra.finetune(small, inputs, teacher=model, epochs=10)
        after = distance(small, model, inputs)
    assert max(after, distance(small, model, inputs)) < 0.8 * before


@pytest.mark.filterwarnings("error:Tuning")
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("keep", [0.3, 0.9])
def test_the_default_rate_helps_at_any_scale(scale, keep):
    model, inputs = mlp(24, 48, 48, 4, bias=False), torch.randn(512, 24)
    model.fc1.weight.data *= scale
    small = wlra.compress(model, keep=keep, method="svd").model
    before = distance(small, model, inputs)
    wlra.finetune(small, inputs, teacher=model, epochs=5)
    assert distance(small, model, inputs) < 0.9 * before


@pytest.mark.parametrize("taught", [False, True])
def test_tuning_that_does_harm_is_undone_and_says_so(setting, taught):
    model, small, data = setting
    before = snapshot(small)
    with pytest.warns(UserWarning, match=r"before, .* after\), so it was undone") as caught:
        wlra.finetune(small, data, lr=10.0, teacher=model if taught else None)
    assert (snapshot(small), caught[0].filename) == (before, __file__)


@pytest.mark.parametrize(
    "hold",
    [
        lambda model: model.train()[1].eval(),
        lambda model: model.eval()[1].requires_grad_(False),
        lambda model: model.train()[1].requires_grad_(False),
    ],
)
def test_a_frozen_norm_keeps_its_statistics(hold):
    model = nn.Sequential(nn.Linear(24, 24), nn.BatchNorm1d(24), nn.BatchNorm1d(24), mlp())
    hold(model)
    modes = [module.training for module in model.modules()]
    wlra.finetune(model, examples(512), epochs=10)
    assert [int(norm.num_batches_tracked) for norm in model[1:3]] == [0, 40]
    assert [module.training for module in model.modules()] == modes


@pytest.mark.filterwarnings("error:Tuning")
@pytest.mark.parametrize("fill", [-torch.inf, torch.finfo(torch.float32).min, -1e4])
@pytest.mark.parametrize("name", ["logits", None])
@pytest.mark.parametrize("size", [{"rank": 2}, {"bits": 2}])
def test_masked_logits_are_no_divergence(fill, name, size):
    def wiring(m, x):
        scores = m.net(x).masked_fill(torch.arange(6) >= 4, fill)
        return {name: scores} if name else scores

    model, inputs = Wired(wiring, net=mlp(24, 32, 28, 6)), examples(256)[0]
    result = wlra.compress(model, inputs, method="svd", **size)
    assert "undone" not in result.report.distilled
    assert 0.001 < result.report.output_change < 2
    small = wlra.compress(model, method="svd", **size).model
    assert 0 < wlra.finetune(small, inputs, teacher=model, epochs=5)[-1] < 1


def test_a_model_whose_loss_exists_only_in_train_mode_is_judged_in_it():
    def wiring(m, x):
        return {"loss_box": m.net(x).square().mean()} if m.training else [{"boxes": m.net(x)}]

    history = wlra.finetune(Wired(wiring, net=mlp()), examples()[0], epochs=10)
    assert history[-1] < history[0] / 2
