"""One verdict, in the user's terms, and outputs that each count by their own spread."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F

import wlra_compress as wlra
from tests.models import TiedModel, Wired, examples, mlp, tokens
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.splitting import Split
from wlra_compress.distributed import Communicator
from wlra_compress.pipeline.verdict import Comparison, Measure


def judge(small, dense, target=None, inputs=None, size=64):
    """Judge outputs that are given, in batches."""
    named = dense if isinstance(dense, dict) else None
    count, comparison = len(next(iter(named.values())) if named else dense), Comparison()
    inputs = torch.zeros(count, 1) if inputs is None else inputs
    for rows in torch.arange(count).split(size):

        def part(value, rows=rows):
            if isinstance(value, dict):
                return {key: each[rows] for key, each in value.items()}
            return None if value is None else value[rows]

        comparison.add(part(small), part(dense), Batch((inputs[rows],), {}, part(target)))
    return comparison.verdict(Communicator(False))


def noisy(values, share):
    return values + share * values.std(0) * torch.randn_like(values)


def classifier(count, wrong, classes=5):
    """Return scores with `wrong` wrong answers, perfect scores, and the labels."""
    labels = torch.arange(count) % classes
    picked = labels.clone()
    picked[:wrong] = (picked[:wrong] + 1) % classes
    return *(8.0 * F.one_hot(each, classes) for each in (picked, labels)), labels


@pytest.mark.parametrize(
    ("count", "wrong", "harmed"),
    [
        (2, 0, None),
        (40, 1, None),
        (100, 0, None),
        (200, 0, False),
        (2000, 30, False),
        (2000, 44, True),
        (40, 20, True),
    ],
)
@pytest.mark.parametrize("labelled", [True, False])
def test_two_points_of_accuracy_are_harm_where_the_examples_can_tell(
    count, wrong, harmed, labelled
):
    small, dense, labels = classifier(count, wrong)
    verdict = judge(small, dense, labels if labelled else None)
    assert verdict.harmed is harmed
    assert verdict.decisive.loss == pytest.approx(wrong / count, rel=0.01)
    assert (verdict.examples_needed > count) == (harmed is None)


def test_the_examples_that_it_asks_for_are_enough():
    needed = judge(*classifier(30, 0)).examples_needed
    assert judge(*classifier(needed, 0)).harmed is False
    assert needed < 200


def test_the_margin_covers_the_true_loss_in_nineteen_samples_of_twenty():
    covered = 0
    for _ in range(200):
        small, dense, labels = classifier(300, int((torch.rand(300) < 0.05).sum()))
        measure = judge(small, dense, labels, size=300).decisive
        covered += abs(measure.loss - 0.05) <= measure.margin
    assert 180 <= covered < 200


def test_labels_outweigh_a_large_change_that_keeps_the_answers():
    _, dense, labels = classifier(500, 0)
    verdict = judge(3 * dense, dense, labels)
    assert verdict.harmed is False and verdict.output_change > 1


def test_labels_that_the_dense_model_cannot_predict_clear_nothing():
    small, dense, _ = classifier(2000, 1000)
    verdict = judge(small, dense, torch.randint(5, (2000,)))
    assert verdict.harmed and verdict.uninformative[0].metric == "accuracy"


def test_losing_a_rare_class_is_harm():
    labels = (torch.arange(5000) % 100 == 0).long()
    dense = 8.0 * labels[:, None] - 4
    verdict = judge(torch.full_like(dense, -4), dense, labels)
    assert verdict.harmed and verdict.decisive.loss == pytest.approx(0.01)


@pytest.mark.parametrize(
    "form", ["one-hot", "logits", "probabilities", "regressed", "channels", "ignored"]
)
def test_every_form_of_class_labels_gives_accuracy(form):
    small, dense, labels = classifier(400, 40, classes=2)
    given = {
        "one-hot": (small, dense, F.one_hot(labels).float()),
        "logits": (small[:, 1] - 4, dense[:, 1] - 4, labels.float()),
        "probabilities": (small[:, 1:] / 8, dense[:, 1:] / 8, labels),
        "regressed": (small[:, 1] / 7 - 0.05, dense[:, 1] / 7 + 0.05, labels.float()),
        "channels": (
            *(t[..., None, None].expand(-1, -1, 3, 3) for t in (small, dense)),
            labels[:, None, None].expand(-1, 3, 3),
        ),
        "ignored": (small.repeat(2, 1), dense.repeat(2, 1), F.pad(labels, (0, 400), value=-100)),
    }
    measure = judge(*given[form]).decisive
    assert (measure.metric, measure.examples) == ("accuracy", 400)
    assert (measure.before, measure.after) == pytest.approx((1, 0.9))


def test_each_target_has_its_own_r2():
    targets = torch.randn(500, 3) * torch.tensor([1e4, 1, 1e-2]) + torch.tensor([0, 0, 290])
    dense = noisy(targets, 0.2)
    small = dense + torch.tensor([0, 0, 4e-3]) * torch.randn(500, 3)
    measure = judge(small, dense, targets).decisive
    wanted = targets[:, 2].double()
    expected = [
        1 - float((t[:, 2] - wanted).square().mean() / wanted.var(correction=0))
        for t in (dense, small)
    ]
    assert (measure.metric, measure.output, measure.harmed) == ("r2", "[2]", True)
    assert [measure.before, measure.after] == pytest.approx(expected, abs=1e-3)


def test_errors_too_large_for_float32_still_get_a_margin():
    targets = 1e12 * torch.randn(100, 1)
    assert judge(noisy(targets, 0.5), noisy(targets, 0.1), targets).harmed


def test_a_model_that_ends_in_a_softmax_has_the_perplexity_of_its_logits():
    dense, labels = 3 * torch.randn(16, 8, 300), torch.randint(300, (16, 8))
    small = noisy(dense, 0.3)
    plain, squashed = judge(small, dense, labels), judge(small.softmax(2), dense.softmax(2), labels)
    assert squashed.uninformative[0].after == pytest.approx(plain.uninformative[0].after, rel=1e-3)


def test_a_detector_that_lists_fewer_items_is_harmed():
    dense, comparison = [{"boxes": torch.randn(5, 4)} for _ in range(40)], Comparison()
    small = [{"boxes": each["boxes"][:2]} for each in dense]
    comparison.add(small, dense, Batch((torch.zeros(40, 1),), {}))
    measure = comparison.verdict(Communicator(False)).decisive
    assert (measure.metric, measure.loss, measure.harmed) == ("items", pytest.approx(0.6), True)


def test_classes_that_take_turns_are_all_held_out():
    labels = torch.arange(640) % 2
    batches = [Batch((torch.zeros(640, 1),), {}, labels)]
    (held,) = Split.for_verdict([640], by_example=True).part(batches, held_out=True)
    assert held.target.float().mean() == 0.5


@pytest.mark.parametrize("name", ["state_value", "click_prob"])
def test_a_head_without_labels_is_harmed_only_if_it_is_ruined(name):
    _, scores, labels = classifier(300, 0)
    dense = {"logits": scores, name: torch.randn(300)}
    for share, harmed in ((0.2, False), (1.0, True)):
        assert judge(dense | {name: noisy(dense[name], share)}, dense, labels).harmed is harmed


@pytest.mark.parametrize(
    ("shape", "axis"), [((12,), 1), ((84, 30), 1), ((30, 6), 2), ((3, 8, 8), 1), ((8, 8, 3), 3)]
)
def test_a_small_output_beside_large_ones_counts_by_its_own_spread(shape, axis):
    dense = torch.randn(64, *shape)
    dense.movedim(axis, 0)[:2].mul_(640)
    small = noisy(dense, 0.01)
    assert judge(small, dense).harmed is False
    rest = small.movedim(axis, 0)[2:]
    rest += 0.4 * torch.randn_like(rest)
    verdict = judge(small, dense)
    assert verdict.harmed and verdict.output_change == pytest.approx(0.4, rel=0.3)


def test_a_forecast_counts_about_its_own_mean_even_one_example_at_a_time():
    dense = 290 + torch.arange(24.0) * 3 + torch.randn(64, 1) + 0.1 * torch.randn(64, 24)
    for size in (1, 64):
        verdict = judge(dense + 0.5 * torch.randn(64, 1), dense, size=size)
        assert verdict.harmed and verdict.output_change == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize(("offsets", "tokens"), [([290, 290, 0], False), ([290] * 24, True)])
def test_values_are_not_mistaken_for_classes_or_embeddings(offsets, tokens):
    dense = torch.tensor(offsets) + 5 * torch.randn(400, len(offsets))
    small = dense.clone()
    small[:, 2:] += 1.5 * torch.randn(400, 1)
    verdict = judge(small, dense, inputs=torch.randint(9, (400, 4)) if tokens else None)
    assert (verdict.decisive.metric, verdict.harmed) == ("change", True)


def test_pixels_that_hardly_vary_raise_no_alarm():
    dense = torch.randn(64, 200) * F.pad(torch.logspace(-5, 0, 60), (0, 140), value=1)
    assert judge(dense + 0.01 * torch.randn_like(dense), dense).harmed is False


@pytest.mark.parametrize(
    ("name", "shape"), [("last_hidden_state", (6, 32)), ("", (32,)), ("logits", (1,))]
)
def test_encoders_and_rerankers_are_judged_by_their_rankings(name, shape):
    dense, text = torch.randn(200, *shape), torch.randint(50, (200, 6))

    def verdict(small):
        return judge(*({name: t} if name else t for t in (small, dense)), inputs=text)

    assert verdict(2 * dense).measures[0] == Measure(
        "rankings", 0, pytest.approx(0, abs=0.02), 0.15, 200
    )
    assert verdict(noisy(dense, 0.02)).harmed is False
    assert verdict(noisy(dense, 0.6)).harmed
    assert verdict(2 * dense).harmed is (name == "logits")


def test_the_first_line_gives_the_perplexity_that_evaluate_does():
    model, text = TiedModel(), tokens(48)
    data = text[:, :-1], text[:, 1:]
    result = wlra.compress(model, data, rank=4, held_out=data)
    before, after = (wlra.evaluate(each, data).perplexity for each in (model, result.model))
    assert f"perplexity {before:,.2f} -> {after:,.2f}, a " in str(result.report).splitlines()[0]


def test_an_ordinary_run_gets_an_answer_and_a_small_one_says_what_it_needs():
    model, (inputs, _) = mlp(), examples(400)
    model.fc3.weight.data *= 50
    labels = model(inputs).argmax(1)
    report = wlra.compress(model, (inputs, labels), bits=8, distill_epochs=0).report
    assert str(report).startswith("No sign of harm: accuracy 100.0% -> ")
    report = wlra.compress(model, (inputs[:20], labels[:20]), bits=8, distill_epochs=0).report
    assert report.harmed is None and "too few" in report.unmeasured
    assert str(report).startswith("Cannot tell")
    assert f"needs about {report.examples_needed}" in " ".join(str(report).split())


@pytest.mark.parametrize(
    "size",
    [
        {"rank": 4},
        {"shrink": 8, "distill_epochs": 0},
        {"shrink": 8, "distill_epochs": 2},
        {"bits": 4, "distill_epochs": 0},
        {"shrink": 8, "entropy": True, "distill_epochs": 0},
    ],
    ids=str,
)
def test_the_units_of_the_outputs_hardly_change_the_result(size):
    plain, inputs = mlp(24, 128, 32, 4), torch.randn(800, 24)
    units, offsets = torch.tensor([1e4, 1, 1e-2, 30]), torch.tensor([0, 290, 0, 0])
    scaled = copy.deepcopy(plain)
    scaled.fc3.weight.data *= units[:, None]
    scaled.fc3.bias.data = scaled.fc3.bias.data * units + offsets
    changes = [
        wlra.compress(model, inputs[:600], held_out=inputs[600:], **size).report.output_change
        for model in (plain, scaled)
    ]
    assert changes[1] < 1.3 * changes[0] < math.inf


def test_a_head_beside_named_logits_gets_its_share_of_the_rank():
    def heads(m, x):
        return {"logits": 20 * m.classes(x), "pred_boxes": m.boxes(x) / 1000, "hidden_state": x}

    model = Wired(heads, classes=mlp(24, 48, 6), boxes=mlp(24, 48, 4))
    report = wlra.compress(model, torch.randn(600, 24), keep=0.5).report
    assert {layer.name for layer in report.layers if layer.rank and layer.rank > 3} == {
        "classes.fc1",
        "boxes.fc1",
    }
    assert {measure.output[:6] for measure in report.verdict.measures} == {"logits", "pred_b"}


def test_a_student_learns_a_small_output_beside_a_large_one():
    teacher = Wired(lambda m, x: m.net(x) * torch.tensor([1000, 1]), net=mlp(24, 32, 2))
    inputs = torch.randn(512, 24)
    student = wlra.compress(teacher, method="svd", rank=4).model

    def error():
        return float((student(inputs) - teacher(inputs))[:, 1].square().mean().detach())

    before = error()
    wlra.finetune(student, inputs, teacher=teacher, epochs=10)
    assert error() < before / 3


def test_a_model_that_generates_shows_what_both_models_write():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(
        vocab_size=50,
        n_embd=16,
        n_layer=1,
        n_head=2,
        initializer_range=0.5,
        eos_token_id=None,
        bos_token_id=None,
    )
    model, text = transformers.GPT2LMHeadModel(config).eval(), torch.randint(50, (4, 8))
    result = wlra.compress(model, [{"input_ids": text}], rank=2, held_out=[{"input_ids": text}])
    samples = result.report.verdict.samples
    for name, each in (("dense", model), ("compressed", result.model)):
        written = each.generate(text[:3, :4], attention_mask=torch.ones(3, 4), max_new_tokens=4)
        expected = [" ".join(map(str, row)) for row in written[:, 4:].tolist()]
        assert [getattr(sample, name) for sample in samples] == expected
    assert f"  compressed: {samples[2].compressed}" in str(result.report)
