"""Each file is run by plain onnxruntime, at sizes that the export never saw."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import TiedModel, Wired, assert_near, mlp, snapshot, tokens
from wlra_compress.calibration.running import evidence
from wlra_compress.deploy.onnx import choice as onnx_choice
from wlra_compress.deploy.onnx import embeddings
from wlra_compress.deploy.onnx import files as onnx_files
from wlra_compress.deploy.onnx.files import Session
from wlra_compress.layers.compressed import saved_bytes

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")


def run(path, **inputs):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return torch.tensor(session.run(None, {k: v.numpy() for k, v in inputs.items()})[0])


def operators(path):
    return {node.op_type for node in onnx.load(path).graph.node}


def test_every_width_at_awkward_sizes(tmp_path):
    model = mlp(5, 70, 300, 33, 129, 64, 17, 257, 3)
    for bits in range(1, 9):
        model = wlra.compress(model, method="svd", targets=f"fc{bits}", bits=bits).model
    before, path, inputs = snapshot(model), tmp_path / "m.onnx", torch.randn(7, 5)
    wlra.export_onnx(model, inputs[:1], path, int8_activations=False)
    assert_near(run(path, input=inputs), model(inputs), 1e-4)
    assert "MatMulNBits" in operators(path)
    assert snapshot(model) == before


@pytest.mark.parametrize("bits", [[2, 4, 8], [3, 5]])
def test_a_tied_table_is_stored_once_and_batch_and_length_are_dynamic(bits, tmp_path, monkeypatch):
    monkeypatch.setattr(embeddings, "_DECODED_UP_TO", 1024 * 96 * (2 in bits))
    small = wlra.compress(
        TiedModel(8000, 96), tokens(), shrink=10, bits=bits, distill_epochs=0
    ).model
    assert small.table.kind == "banded_embedding"
    export = wlra.export_onnx(small, tokens(8), path := tmp_path / "m.onnx", tolerance=0.05)
    assert export.inputs == {"ids": ["batch", "length"]}
    assert export.int8_activations
    assert "MatMulIntegerToFloat" in operators(path)
    assert path.stat().st_size < 1.2 * export.model_bytes
    for ids in (torch.arange(0, 8000, 40).view(5, 40), torch.tensor([[7]])):
        assert_near(run(path, ids=ids), small(ids), 0.03)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(
            nn.Conv2d(3, 48, 3), nn.BatchNorm2d(48), nn.ReLU(), nn.MaxPool2d(2)
        )
        inner = nn.Conv2d(48, 96, 3, padding=1), nn.ReLU6(), nn.Conv2d(96, 96, 1, groups=96)
        self.block = nn.Sequential(*inner, nn.Conv2d(96, 48, 3, padding=1, bias=False))
        self.head = nn.Linear(48, 24)
        self.stem[1].running_mean.normal_(), self.stem[1].running_var.uniform_(0.5, 2)

    def forward(self, input):
        x = self.stem(input)
        return self.head((x + self.block(x)).relu().mean((2, 3)))


def pictures(count):
    return torch.randn(count, 3, 1, 1) + 0.3 * torch.randn(count, 3, 10, 10)


@pytest.mark.parametrize(
    "size", [{"keep_flops": 0.7}, {"rank": 7, "bits": 4}, {"rank": 40, "bits": 3}]
)
def test_convolutions_stay_small_and_exact_without_enough_examples(size, tmp_path):
    images = pictures(9)
    small = wlra.compress(Residual().eval(), images, distill_epochs=0, **size).model
    export = wlra.export_onnx(small, images[:2], path := tmp_path / "m.onnx")
    assert_near(run(path, input=images), small(images), 1e-4)
    assert export.file_bytes < 1.2 * export.model_bytes + 6000


def test_a_convolutional_network_runs_in_8_bits_from_end_to_end(tmp_path):
    small, images = wlra.compress(Residual().eval(), method="svd", bits=5).model, pictures(64)
    export = wlra.export_onnx(small, images, path := tmp_path / "m.onnx")
    assert export.operators["int8 convolution"] == 4 and "clip values" in str(export)
    assert export.file_bytes < 1.2 * export.model_bytes
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "fused.onnx"), 3
    onnxruntime.InferenceSession(path, options)
    fused = operators(options.optimized_model_filepath)
    assert {"QLinearConv", "QLinearAdd"} <= fused and not {"Conv", "FusedConv"} & fused
    assert_near(run(path, input=0.7 * images), small(0.7 * images), 0.03)


def test_ranges_are_judged_on_examples_that_did_not_set_them(tmp_path):
    small, images = wlra.compress(Residual().eval(), method="svd", bits=5).model, pictures(16)
    images[1] *= 20
    export = wlra.export_onnx(small, images, path := tmp_path / "m.onnx")
    assert "some layers keep float inputs" in str(export)
    assert_near(run(path, input=images), small(images), 0.1)


def test_inputs_from_a_norm_have_one_range_at_any_scale(tmp_path):
    model, inputs = nn.Sequential(nn.LayerNorm(96), nn.Linear(96, 96)), torch.randn(64, 96)
    small = wlra.compress(model, method="svd", bits=5).model
    export = wlra.export_onnx(small, inputs, path := tmp_path / "m.onnx", tolerance=0.05)
    assert export.operators == {"int8": 1}
    nodes = onnx.load(path).graph.node
    (normed,) = (node.output[0] for node in nodes if node.op_type == "LayerNormalization")
    assert sum(normed in node.input for node in nodes) == 1
    unseen = 1e3 * torch.randn(64, 96)
    assert_near(run(path, input=unseen), small(unseen), 0.03)


def test_a_small_mlps_file_is_little_more_than_its_tensors(tmp_path):
    inputs = torch.randn(256, 64)
    small = wlra.compress(mlp(64, 256, 128, 10), inputs, shrink=10, distill_epochs=0).model
    export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=0.05)
    assert export.file_bytes < 1.2 * saved_bytes(small) + 2000


def test_a_padded_transformer_in_bfloat16(tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.DistilBertConfig(
        vocab_size=200, n_layers=1, n_heads=2, dim=64, hidden_dim=128
    )
    model = transformers.DistilBertForSequenceClassification(config).bfloat16()
    small = wlra.compress(model, method="svd", bits=8).model
    ids = torch.randint(200, (3, 11))
    batch = {
        "input_ids": ids,
        "attention_mask": (torch.arange(11) < torch.tensor([[11], [4], [7]])).long(),
    }
    example = {
        "input_ids": ids[:2, :5],
        "attention_mask": torch.ones(2, 5).long(),
        "labels": ids[:2, 0] % 2,
    }
    export = wlra.export_onnx(small, example, tmp_path / "m.onnx", int8_activations=False)
    assert (list(export.inputs), export.outputs) == (list(batch), ["logits"])
    assert_near(run(export.path, **batch), small.float().eval()(**batch).logits, 1e-4)
    # Older releases of torch export to an opset that has no Gelu.
    gelu = "Gelu" if torch.__version__ >= "2.9" else "Erf"
    assert {"Attention", "LayerNormalization", gelu} <= operators(export.path)
    assert "Softmax" not in operators(export.path)
    assert "for onnxruntime 1.24 or later" in str(export)


def test_inputs_stay_in_float32_where_8_bits_would_harm(tmp_path):
    small, inputs = wlra.compress(mlp(24, 96, 96), method="svd", bits=4).model, torch.randn(8, 24)
    export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=1e-5)
    assert not export.int8_activations
    assert "some layers keep float inputs" in str(export)
    assert_near(run(export.path, input=inputs), small(inputs), 1e-4)


def test_only_the_noisiest_layer_keeps_float_inputs(tmp_path):
    def forward(m, x):
        # The fragile layer cancels a large offset in its inputs, which 8 bits cannot hold.
        return m.sturdy(x) + m.also_sturdy(-x) + m.fragile(x + 50)

    model = Wired(forward, **{n: nn.Linear(64, 64) for n in ("fragile", "sturdy", "also_sturdy")})
    model.fragile.weight.data -= model.fragile.weight.mean(1, keepdim=True)
    small, inputs = wlra.compress(model, method="svd", bits=8).model, torch.randn(32, 64)
    export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=0.02)
    assert export.operators == {"int8": 2, "float": 1}
    assert 0 < export.difference < 0.02


def test_logits_are_judged_without_their_offset_or_their_padding():
    logits = torch.randn(2, 3, 50)
    inputs, moved = {"attention_mask": torch.tensor([[1, 1, 1], [1, 0, 0]])}, logits + 100
    moved[1, 1:] = 0
    before, after = (evidence.judged({"logits": each}, inputs)[0] for each in (logits, moved))
    assert_near(after, before, 1e-4)
    assert evidence.judged({"states": moved}, inputs)[0].mean() > 90


def test_examples_of_any_scale_stay_apart(tmp_path):
    model = nn.Sequential(mlp(80, 64, 64), nn.LayerNorm(64), nn.Linear(64, 64))
    small, inputs = wlra.compress(model, method="svd", bits=5).model, torch.randn(16, 80)
    export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=0.1)
    assert export.operators == {"int8": 3}
    before = run(export.path, input=inputs)
    inputs[0], inputs[1], inputs[2, 5], inputs[3, 0] = 1e4 * inputs[0], 0, torch.nan, -torch.inf
    found = run(export.path, input=inputs)
    assert_near(found[:2], small(inputs[:2]), 0.05)
    assert found[2:4].isnan().all() and torch.equal(found[4:], before[4:])


def test_max_pooling_hides_no_nan(tmp_path):
    model, images = nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(3, 4, 3)), torch.randn(3, 3, 8, 8)
    export = wlra.export_onnx(model, images, tmp_path / "m.onnx")
    images[1, 0, 0, 3] = torch.nan
    assert run(export.path, input=images).isnan().flatten(1).any(1).tolist() == [False, True, False]


def test_products_take_the_precision_that_the_model_has_saved(tmp_path):
    small, inputs = wlra.compress(mlp(96, 96, 96), method="svd", bits=5).model, torch.randn(32, 96)
    small.fc2.set_inputs(8)
    assert wlra.export_onnx(small, inputs, tmp_path / "m.onnx").operators == {"int8": 1, "float": 1}
    assert small.fc2.input_bits == 8


def test_one_example_allows_no_lower_precision(tmp_path):
    small = wlra.compress(mlp(), method="svd", bits=4).model
    export = wlra.export_onnx(small, torch.randn(1, 24), tmp_path / "m.onnx", tolerance=1)
    assert not export.int8_activations and "8 different examples" in str(export)


def test_an_offset_does_not_hide_the_change_in_an_output(tmp_path):
    model, inputs = mlp(24, 64, 64, 2), torch.randn(64, 24)
    model.fc3.bias.data += 290
    small = wlra.compress(model, method="svd", bits=8).model
    export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=0.005)
    errors = run(export.path, input=inputs) - small(inputs)
    assert (errors.norm(dim=0) / 8 / small(inputs).std(0)).max() <= 0.005


class Bags(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.EmbeddingBag(50, 16), nn.Linear(16, 3)

    def forward(self, items, offsets):
        return self.head(self.table(items, offsets))


class Graph(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp(8, 32, 3)

    def forward(self, nodes, edges, weights):
        messages = self.net(nodes)[edges[0]] * weights[:, None]
        places = edges[1, :, None].expand_as(messages)
        return messages.new_zeros(nodes.shape[0], 3).scatter_add(0, places, messages)


class LastStep(Graph):
    def forward(self, steps, lengths):
        return self.net(steps)[torch.arange(steps.shape[0]), lengths - 1]


@pytest.mark.parametrize(
    ("build", "make"),
    [
        (Bags, lambda n: {"items": torch.arange(3 * n), "offsets": 3 * torch.arange(n)}),
        (
            Graph,
            lambda n: {
                "nodes": torch.randn(n, 8),
                "edges": torch.randint(n, (2, 5 * n)),
                "weights": torch.rand(5 * n),
            },
        ),
        (LastStep, lambda n: {"steps": torch.randn(n, n + 1, 8), "lengths": torch.arange(n) + 2}),
    ],
)
def test_inputs_that_refer_to_each_other_keep_their_sizes_free(build, make, tmp_path):
    small = wlra.compress(build(), method="svd", bits=8).model
    export = wlra.export_onnx(small, make(12), tmp_path / "m.onnx")
    for inputs in (make(1), make(15)):
        assert_near(run(export.path, **inputs), small(**inputs), 0.05)
    if build is Graph:
        inputs["nodes"][inputs["edges"][0, 0], 0] = torch.nan
        assert torch.equal(run(export.path, **inputs).isnan(), small(**inputs).isnan())


def test_attention_takes_every_kind_of_mask(tmp_path):
    def forward(m, x):
        heads = [m.fc(x + n).unflatten(-1, (2, 4)).transpose(1, 2) for n in range(3)]
        keys, attend = x[:, None, None, :, 0], partial(F.scaled_dot_product_attention, *heads)
        masks = keys, keys == keys.amax(-1, True), x[0] @ x[0].T, keys.mT <= keys
        return torch.stack([attend(is_causal=True), attend(scale=2.0), *map(attend, masks)])

    model, inputs = Wired(forward, fc=nn.Linear(8, 8)), torch.randn(3, 9, 8)
    export = wlra.export_onnx(model, inputs[:2, :5], tmp_path / "m.onnx")
    assert "Softmax" not in operators(export.path)
    assert_near(run(export.path, **dict.fromkeys(export.inputs, inputs)), model(inputs), 1e-4)


def test_a_large_models_weights_stay_packed_and_go_beside_the_file(tmp_path, monkeypatch):
    small, inputs = wlra.compress(mlp(24, 512, 4), method="svd", bits=4).model, torch.randn(8, 24)
    with monkeypatch.context() as patch:
        patch.setattr(onnx_files, "MOST_INLINE_BYTES", 1000)
        patch.setattr(onnx_choice, "_MOST_DECODED", 1000)
        export = wlra.export_onnx(small, inputs, tmp_path / "m.onnx", tolerance=0.05)
    sizes = {file.name: file.stat().st_size for file in tmp_path.iterdir()}
    assert sizes.keys() == {"m.onnx", "m.onnx_data"} and export.file_bytes == sum(sizes.values())
    assert sizes["m.onnx_data"] > 512 * 12
    assert export.operators == {"packed int8": 2}
    assert_near(run(export.path, input=inputs), small(inputs), 0.05)
    wlra.export_onnx(nn.ReLU(), inputs, export.path)
    assert [*tmp_path.iterdir()] == [export.path]


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: m.fc(x) + torch.compiler.is_compiling(), "outputs differ from the model's"),
        (lambda m, x: m.fc(x) if x.sum() > 0 else -m.fc(x), "cannot be exported"),
    ],
)
def test_a_failure_leaves_the_old_file(forward, message, tmp_path):
    (path := tmp_path / "m.onnx").write_text("old")
    with pytest.raises(wlra.Error, match=message):
        wlra.export_onnx(Wired(forward, fc=nn.Linear(4, 4)), torch.randn(3, 4), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "branch",
    [lambda b, n: n > 24, lambda b, n: n % 4 == 1, lambda b, n: b * n > 100, lambda b, n: n == 1],
)
def test_a_file_is_right_for_every_size_that_it_takes(branch, tmp_path):
    class Branching(nn.Sequential):
        def forward(self, x):
            return super().forward(-x if branch(*x.shape[:2]) else x)

    model, path = Branching(nn.Linear(8, 8)), tmp_path / "model.onnx"
    export = wlra.export_onnx(model, torch.randn(2, 16, 8), path)
    assert "takes only sizes with" in str(export)
    session = Session(path)
    for sizes in [(1, 16), (3, 1), (3, 7), (3, 21), (2, 24), (9, 20), (1, 64)]:
        inputs = {"x": torch.randn(*sizes, 8)}
        if branch(*sizes):
            with pytest.raises(wlra.Error, match="takes only sizes with"):
                session.run(inputs)
        else:
            assert_near(session.run(inputs)[0], model(inputs["x"]))
