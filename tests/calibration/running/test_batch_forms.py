"""Batches as loaders give them, and outputs as models return them."""

from collections import UserDict, namedtuple
from dataclasses import dataclass

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, assert_same_statistics, layer_report, mlp, planted
from wlra_compress.calibration.running.batches import StoredBatches
from wlra_compress.calibration.running.reading import BatchReader, one_batch

Pair = namedtuple("Pair", "a b")


@dataclass(frozen=True, slots=True)
class Box:
    a: torch.Tensor
    b: torch.Tensor


class Movable:
    def __init__(self, a, b):
        self.a, self.b, self.itself = a, b, self

    def to(self, device):
        self.moved_to = device


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.net = mlp()

    def forward(self, a, b):
        return self.net(torch.cat([a, b], -1))


class Bundled(Two):
    def forward(self, both):
        parts = both.values() if hasattr(both, "values") else (both.a, both.b)
        return super().forward(*[*parts][:2])


def named(model, batch):
    return model(batch["first"], batch["second"])


FORMS = {
    "several": (Two, lambda a, b, y: [a, b, y], None),
    "nested": (Two, lambda a, b, y: ((a, b), y), None),
    "spread named tuple": (Two, lambda a, b, y: (Pair(a, b), y), None),
    "user dict": (Two, lambda a, b, y: UserDict(a=a, b=b, labels=y), None),
    "named tuple": (Bundled, lambda a, b, y: (Pair(a, b), y), None),
    "dataclass": (Bundled, lambda a, b, y: (Box(a, b), y), None),
    "movable": (Bundled, lambda a, b, y: (Movable(a, b), y), None),
    "whole mapping": (Bundled, lambda a, b, y: {"p": a, "q": b, "label": y}, None),
    "own mapping": (Two, lambda a, b, y: {"id": "x", "first": a, "second": b, "label": y}, named),
    "own tuple": (Two, lambda a, b, y: (b, a, y), lambda model, batch: model(batch[1], batch[0])),
}


def parts(count=3):
    return [(torch.randn(20, 10), torch.randn(20, 14), torch.arange(20) % 4) for _ in range(count)]


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_what_plain_batches_give(form):
    (build, make, forward), raw = FORMS[form], parts()
    model, batches = planted(build()), [make(*each) for each in raw]
    plain = [(torch.cat([a, b], 1), y) for a, b, y in raw]
    reference = Wired(lambda m, x: m.net(x), net=model.net)
    found = wlra.calibrate(model, batches, method="svd_w", forward=forward)
    assert found.examples == 60
    assert_same_statistics(found, wlra.calibrate(reference, plain, method="svd_w"))
    assert wlra.evaluate(model, batches, forward=forward) == wlra.evaluate(reference, plain)
    result = wlra.compress(model, iter(batches), rank=3, bits=8, distill_epochs=1, forward=forward)
    assert_near(result.model.net(plain[0][0]), model.net(plain[0][0]), 0.02)
    assert wlra.for_inference(
        result.model, batches[0], forward=forward
    ).inference_report.bytes_after
    assert result.report.timed(model, result.model, batches[0], forward=forward).latency.layers
    first, last = wlra.finetune(result.model, iter(batches), epochs=2, forward=forward)
    assert last < first


@pytest.mark.parametrize("form", ["dataclass", "own mapping"])
def test_a_form_is_exported(form, tmp_path):
    pytest.importorskip("onnxruntime")
    build, make, forward = FORMS[form]
    export = wlra.export_onnx(build(), make(*parts(1)[0]), tmp_path / "a.onnx", forward=forward)
    assert list(export.inputs)[:2] in (["both.a", "both.b"], ["first", "second"])
    assert list(export.inputs.values())[:2] == [["batch", 10], ["batch", 14]]


@pytest.mark.parametrize(("build", "make"), [(Two, lambda a, b: [a, b]), (Bundled, Pair)])
def test_two_parts_are_both_inputs_if_the_model_needs_that(build, make):
    model, raw = planted(build()), parts()
    small = wlra.compress(model, [make(a, b) for a, b, _ in raw], rank=3).model
    assert_near(small.net(x := torch.randn(9, 24)), model.net(x), 1e-3)


def test_an_object_is_moved_and_stored_as_a_copy():
    a, b, _ = parts(1)[0]
    item, old = Movable(a, b), a.clone()
    stored = StoredBatches(BatchReader([item], Bundled()))
    a.zero_()
    ((twin,),) = [batch.args for batch in stored]
    assert torch.equal(twin.a, old) and twin.moved_to == a.device and not hasattr(item, "moved_to")


def test_forward_may_make_the_tensors_itself():
    def forward(model, texts):
        return model(torch.tensor([[float(ord(c) % 7) for c in t.ljust(24)] for t in texts]))

    texts = [[f"{i * j} little words" for i in range(9)] for j in range(4)]
    assert wlra.calibrate(mlp(), texts, forward=forward).examples == 36
    assert (
        wlra.compress(mlp(), texts, shrink=4, forward=forward, distill_epochs=1).report.shrink >= 4
    )
    with pytest.raises(wlra.Error, match=r"KeyError.*forward\(model, batch\)"):
        wlra.calibrate(Two(), [{"a": torch.ones(3, 2)}], forward=named)


@pytest.mark.parametrize("labelled", [False, True])
def test_lists_of_images_are_counted_one_by_one(labelled):
    class Pooling(nn.Module):
        def __init__(self):
            super().__init__()
            self.convolution, self.head = nn.Conv2d(3, 8, 3), nn.Linear(8, 2)

        def forward(self, images, targets=None):
            return self.head(torch.stack([self.convolution(i).mean((1, 2)) for i in images]))

    lists = [[torch.rand(3, 5 + i, 7) for i in range(count)] for count in (2, 3, 1)]
    batches = [(each, torch.arange(len(each)) % 2) for each in lists] if labelled else lists
    assert wlra.calibrate(Pooling(), batches).examples == 6


def test_examples_are_counted_where_the_first_axis_is_not_theirs():
    x, y, grid = torch.randn(7, 20, 24), torch.arange(20) % 4, torch.randn(5, 24)
    summed = Wired(lambda m, x: m.net(x).sum(0), net=mlp())
    found = wlra.calibrate(summed, [(x, y)], method="svd_w")
    assert_same_statistics(found, wlra.calibrate(summed, [(x, y)], method="svd_w", batch_dim=1))
    assert found.examples == wlra.evaluate(summed, [(x, y)]).examples == 20
    recurrent = Wired(lambda m, x: m.net(m.rnn(x)[0]), rnn=nn.GRU(24, 24), net=mlp())
    assert wlra.calibrate(recurrent, [x]).examples == 20
    with wlra.record(recurrent) as recorded:
        recurrent(x).sum().backward()
    assert recorded.examples == 20
    shared = Wired(lambda m, grid, x: m.net(x + grid.mean(0)), net=mlp())
    assert wlra.evaluate(shared, [((grid, x[0]), y)]).examples == 20


def pooled(model, nodes, graphs):
    return nodes.new_zeros(int(graphs.max()) + 1, 4).index_add(0, graphs, model.net(nodes))


def in_bounds(model, rows, bounds):
    return torch.stack([part.sum(0) for part in model.net(rows).split(bounds.diff().tolist())])


@pytest.mark.parametrize(
    ("wiring", "groups"),
    [(pooled, torch.arange(30) ** 2 // 150), (in_bounds, torch.tensor([0, 1, 5, 9, 20, 22, 30]))],
)
def test_groups_are_counted_and_not_their_rows(wiring, groups):
    model, inputs = planted(Wired(wiring, net=mlp())), (torch.randn(30, 24), groups)
    assert wlra.evaluate(model, [(inputs, torch.arange(6) % 4)] * 2).examples == 12
    assert wlra.calibrate(model, [(inputs,)] * 2).examples == 12
    assert_near(wlra.compress(model, [(inputs,)] * 2, rank=3).model(*inputs), model(*inputs), 1e-3)


def test_an_example_keeps_the_labels_that_the_model_needs():
    class Forced(Two):
        def forward(self, a, target):
            return super().forward(a, target)

    a, b, _ = parts(1)[0]
    small = wlra.compress(Forced(), [{"a": a, "target": b}], rank=3).model
    assert_near(wlra.for_inference(small, {"a": a, "target": b})(a, b), small(a, b))


def test_a_decoder_gets_its_inputs_from_the_labels():
    transformers = pytest.importorskip("transformers")
    sizes = {"d_model": 12, "num_mel_bins": 4, "max_source_positions": 4, "vocab_size": 20}
    tokens = {f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")}
    config = transformers.WhisperConfig(encoder_layers=1, decoder_layers=1, **sizes, **tokens)
    model = transformers.WhisperForConditionalGeneration(config).eval()
    labels = torch.tensor([[5, 6, 7], [8, -100, -100]])
    item = {"input_features": torch.randn(2, 4, 8), "labels": labels}
    batch = one_batch(item, model)
    assert "labels" not in batch.kwargs
    assert torch.equal(batch.run(model).logits, model(**item).logits)


def test_a_hugging_face_dataset_is_padded_and_loses_its_other_columns():
    datasets = pytest.importorskip("datasets")

    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.net = nn.Embedding(9, 24), mlp()

        def forward(self, input_ids, attention_mask):
            return (self.net(self.table(input_ids)) * attention_mask[..., None]).sum(1)

    ids, model = [torch.randint(9, (n,)) for n in (3, 5, 2, 5, 4)], Classifier()
    columns = {"text": ["a"] * 5, "input_ids": [i.tolist() for i in ids], "label": [0, 1, 2, 3, 0]}
    table = datasets.Dataset.from_dict(columns)
    singly = [((i[None], torch.ones(1, len(i))), torch.tensor([n % 4])) for n, i in enumerate(ids)]
    expected = wlra.calibrate(model, singly, method="svd_w")
    for data in (table, table.with_format("torch"), table.to_iterable_dataset()):
        assert_same_statistics(wlra.calibrate(model, data, method="svd_w", batch_size=3), expected)
    with pytest.raises(wlra.Error, match="none of the columns text, label"):
        wlra.calibrate(model, table.remove_columns("input_ids"))
    with pytest.raises(wlra.Error, match="splits train"):
        wlra.calibrate(model, datasets.DatasetDict(train=table))


def overwriting(model, x):
    output = model.net(x.mul_(2)).sigmoid()
    output[:, :2] *= 3
    return output


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: {"heads": [{"score": m.net(x)}], "count": 3},
        lambda m, x: [{"found": row[row > 0], "none": row[:0]} for row in m.net(x)],
        overwriting,
    ],
)
def test_outputs_may_be_nested_ragged_or_overwritten(wiring):
    model, x = planted(Wired(wiring, net=mlp())), torch.randn(40, 24)
    given = x.clone()
    result = wlra.compress(model, [given], rank=3, bits=8, targets="fc[12]", distill_epochs=1)
    assert "no gradient" not in str(result.report) and torch.equal(given, x)
    assert_near(result.model.net(x), model.net(x), 0.02)


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: m.other(x) + m.net(x).detach(),
        lambda m, x: m.other(x) + m.net(x).round(),
        lambda m, x: (m.other(x) + m.net(x)).argmax(1),
        torch.no_grad()(lambda m, x: m.other(x) + m.net(x)),
    ],
)
def test_a_layer_that_no_gradient_reaches_is_weighted_by_its_inputs(wiring):
    model = Wired(wiring, other=mlp(), net=mlp())
    x = torch.randn(200, 3) @ torch.randn(3, 24)
    result = wlra.compress(model, x, keep=0.3, targets="fc1")
    assert "no gradient reaches it, so its inputs alone" in layer_report(result, "net.fc1").note
    assert_near(result.model.net(x), model.net(x), 0.01)
    assert wlra.compress(model, x, shrink=4, distill_epochs=1).report.shrink >= 4


def test_a_detector_is_compressed_and_tuned():
    from torchvision.models.detection import FasterRCNN, faster_rcnn, rpn
    from torchvision.ops import MultiScaleRoIAlign

    trunk = nn.Sequential(nn.Conv2d(3, 16, 3, 2), nn.ReLU(), nn.Conv2d(16, 16, 3, 2))
    trunk.out_channels = 16
    model = FasterRCNN(
        trunk,
        min_size=32,
        max_size=32,
        rpn_anchor_generator=rpn.AnchorGenerator(((12,),), ((1.0,),)),
        box_roi_pool=MultiScaleRoIAlign(["0"], 2, 2),
        box_head=faster_rcnn.TwoMLPHead(64, 32),
        box_predictor=faster_rcnn.FastRCNNPredictor(32, 3),
        rpn_post_nms_top_n_test=8,
    )
    images = [torch.rand(3, 32, 32), torch.rand(3, 30, 32)]
    boxes = [{"boxes": torch.tensor([[2.0, 2, 14, 14]]), "labels": torch.tensor([1])}] * 2
    result = wlra.compress(planted(model), [(images, boxes)], rank=3)
    assert result.report.compression > 3
    assert_near(result.model(images)[0]["scores"][:3], model(images)[0]["scores"][:3], 1e-3)
    assert wlra.compress(model, [images], shrink=8, distill_epochs=1).report.shrink >= 8
    losses = wlra.finetune(result.model, [(images, boxes)], epochs=4, forward=lambda m, b: m(*b))
    assert losses[-1] < losses[0]
