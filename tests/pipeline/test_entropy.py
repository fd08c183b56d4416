"""`entropy=True`: the budget counts the file, and the rest of the library takes the model."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from tests.models import (
    METHODS,
    TiedModel,
    assert_near,
    batched,
    examples,
    mlp,
    planted,
    residual_net,
    separable_cnn,
    snapshot,
    tokens,
    trained_mlp,
)
from wlra_compress import kernels
from wlra_compress.layers import saved_bytes, stored_bytes
from wlra_compress.layers.coding.state import coded as coded_state
from wlra_compress.layers.matrices import quantized_matrices
from wlra_compress.pipeline import steps
from wlra_compress.quantization.entropy import integers_of


def normed_cnn():
    model = nn.Sequential(
        *(nn.Conv2d(3, 32, 3, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Conv2d(32, 48, 3), nn.GroupNorm(4, 48), nn.ReLU(), nn.Flatten(), nn.Linear(192, 5)),
    )
    model(torch.randn(16, 3, 6, 6))
    for norm in (model[1], model[4]):
        nn.init.normal_(norm.weight, 1, 0.2)
        nn.init.normal_(norm.bias, 0, 0.2)
    return model.eval()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.LSTM(24, 40, batch_first=True), nn.Linear(40, 4)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


MODELS = {
    "mlp": (lambda: mlp(24, 200, 120, 4), lambda: examples(256)[0], {}),
    "low rank": (lambda: planted(mlp(24, 200, 120, 4), 6), lambda: examples(256)[0], {}),
    "residual": (residual_net, lambda: examples(256)[0], {}),
    "normed": (normed_cnn, lambda: torch.randn(64, 3, 6, 6), {}),
    "separable": (separable_cnn, lambda: torch.randn(64, 16, 6, 6), {"keep_flops": 0.4}),
    "tied": (lambda: TiedModel(4200, 64), tokens, {}),
    "recurrent": (Recurrent, lambda: examples(64, positions=(5,))[0], {}),
}
EXACT = "low rank", "separable"
"""Their factors are exact in far fewer bytes than a generous budget allows."""
every_model = pytest.mark.parametrize("name", MODELS)


def coded(name, shrink=12, **options):
    build, draw, more = MODELS[name]
    model, inputs = build().eval(), draw()
    options = {"distill_epochs": 0, "held_out": False} | more | options
    return model, inputs, wlra.compress(model, inputs, shrink=shrink, entropy=True, **options)


def tensor_bytes(model, folder):
    wlra.save(model, folder)
    return sum(tensor.nbytes for tensor in load_file(folder / "model.safetensors").values())


@pytest.mark.parametrize(
    ("name", "shrink"),
    [(name, shrink) for name in MODELS for shrink in (3, 9, 27) if shrink > 9 or name not in EXACT],
)
def test_the_file_fills_its_budget_in_one_run(name, shrink, tmp_path, monkeypatch):
    runs, allocate = [], steps.allocate
    monkeypatch.setattr(steps, "allocate", lambda *args: runs.append(1) or allocate(*args))
    model, _, result = coded(name, shrink, distill_epochs=1)
    size, budget = tensor_bytes(result.model, tmp_path), stored_bytes(model) / shrink
    assert 0.98 * budget <= size <= budget
    assert len(runs) == 1
    assert (result.report.bytes_after, result.report.memory_bytes) == (
        size,
        stored_bytes(result.model),
    )


@every_model
def test_a_loaded_model_is_the_same_and_saves_to_the_same_bytes(name, tmp_path):
    _, inputs, result = coded(name)
    wlra.save(result.model, first := tmp_path / "first")
    loaded = wlra.load(first, MODELS[name][0]())
    torch.testing.assert_close(loaded.state_dict(), result.model.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded(inputs), result.model(inputs))
    wlra.save(loaded, tmp_path / "second")
    for file in first.glob("m*"):
        assert file.read_bytes() == (tmp_path / "second" / file.name).read_bytes()


@every_model
def test_it_runs_alike_on_the_kernel_in_torch_and_in_every_copy(name):
    _, inputs, result = coded(name)
    expected = wlra.to_torch(copy.deepcopy(small := result.model).double())(
        inputs.double() if inputs.is_floating_point() else inputs
    )
    exact = wlra.for_inference(small, tolerance=0)
    for path in kernels.paths():
        with kernels.using(path), torch.no_grad():
            assert_near(exact(inputs), expected, 1e-4)
            assert_near(exact(inputs[:1]), expected[:1], 1e-4)
            assert_near(small(inputs), expected, 0.03)
    reshaped = wlra.reshape_for(MODELS[name][0](), small.state_dict()).eval()
    reshaped.load_state_dict(small.state_dict())
    assert torch.equal(reshaped(inputs), small(inputs))


@pytest.mark.parametrize("name", ["mlp", "tied"])
def test_torchs_tracers_and_autograd_follow_it(name):
    _, inputs, result = coded(name, shrink=5)
    small, dense = result.model, wlra.to_torch(result.model)
    compiled = torch.compile(small, backend="aot_eager", fullgraph=True)
    for traced in (compiled, torch.export.export(small, (inputs,)).module()):
        assert_near(traced(inputs), dense(inputs), 1e-4)
    first = "up" if name == "tied" else "fc1"
    for model in (compiled, dense):
        model(inputs).square().sum().backward()
    biases = [[*model.get_submodule(first).parameters()] for model in (small, dense)]
    found, expected = (next(p for p in each if p.ndim == 1).grad for each in biases)
    assert_near(found, expected, 1e-3)


@pytest.mark.parametrize("name", ["mlp", "normed", "tied"])
def test_onnx_holds_its_codes_and_outliers(name, tmp_path):
    _, inputs, result = coded(name, shrink=3.5)
    assert any(len(matrix.outliers) for matrix in quantized_matrices(result.model))
    export = wlra.export_onnx(result.model, inputs, tmp_path / "m.onnx", int8_activations=False)
    assert export.difference < 1e-4
    assert "no entropy coding" in str(export)


def test_it_loses_less_than_fixed_widths_do_in_as_many_bytes():
    model, (inputs, unseen) = mlp(24, 200, 120, 4), examples(1024)[0].split(512)
    compressor = wlra.Compressor(model, inputs, held_out=unseen)
    fixed, entropy = (compressor.compress(shrink=24, entropy=on).report for on in (False, True))
    assert entropy.output_change < 0.9 * fixed.output_change
    assert fixed.memory_bytes == fixed.bytes_after + 2 * (200 + 120)
    assert "in memory" in str(entropy) and "in memory" not in str(fixed)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_it(method):
    model, data = trained_mlp(20)
    report = wlra.compress(model, data, shrink=5, entropy=True, method=method).report
    assert 5 <= report.shrink <= 5 / 0.98
    assert report.output_change < 0.5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes_fill_the_budget_and_come_back(dtype, tmp_path):
    model, inputs = normed_cnn().to(dtype), torch.randn(64, 3, 6, 6, dtype=dtype)
    small = wlra.compress(model, inputs, max_bytes=9000, entropy=True, distill_epochs=1).model
    assert 0.98 * 9000 <= tensor_bytes(small, tmp_path) <= 9000
    assert torch.equal(wlra.load(tmp_path, normed_cnn())(inputs), small(inputs))


def test_the_size_that_a_refusal_names_can_be_met():
    model, inputs = normed_cnn(), torch.randn(64, 3, 6, 6)
    with pytest.raises(wlra.Error, match="out of reach") as refusal:
        wlra.compress(model, inputs, max_bytes=100, entropy=True)
    least = int(str(refusal.value).split("max_bytes=")[-1].split()[0])
    assert wlra.compress(model, inputs, max_bytes=least, entropy=True).report.bytes_after <= least


@pytest.mark.parametrize(
    ("size", "words"),
    [
        ({"keep": 0.5}, "budget in bytes"),
        ({"bits": 4}, "no fixed widths"),
        ({"shrink": 8, "bits": [2, 4]}, "no fixed widths"),
        ({"max_drop": 0.1, "validation": [], "minimize": "parameters"}, "minimize='bytes'"),
        ({"shrink": 8, "entropy": "yes"}, "True or False"),
    ],
)
def test_sizes_that_it_cannot_serve_are_refused(size, words):
    with pytest.raises(wlra.Error, match=words):
        wlra.compress(mlp(), examples()[0], **{"entropy": True} | size)


def test_norms_take_16_bits_unless_that_would_show(tmp_path):
    model = nn.Sequential(nn.BatchNorm1d(24), mlp(24, 64, 32), nn.LayerNorm(32))
    # 16 bits would miss these means by more than the inputs' spread.
    inputs = examples()[0] + 30_000.5
    model[0].momentum = 1
    model(inputs)
    nn.init.normal_(model[2].weight)
    before = snapshot(model.eval())
    result = wlra.compress(model, inputs, shrink=4, entropy=True)
    assert snapshot(model) == before
    wlra.save(result.model, tmp_path)
    widths = {k: t.itemsize for k, t in load_file(tmp_path / "model.safetensors").items()}
    assert [widths[k] for k in ("0.running_mean", "0.running_var", "2.weight")] == [4, 2, 2]
    assert widths["1.fc1.packed_bias"] == 1
    assert_near(result.model[2].weight, model[2].weight, 2**-11)


def test_a_vector_that_is_changed_later_is_saved_in_full(tmp_path):
    _, inputs, result = coded("normed")
    for vector in (result.model[3].bias, result.model[4].weight):
        vector.data += torch.randn_like(vector) / 100
    assert tensor_bytes(result.model, tmp_path) > result.report.bytes_after
    assert torch.equal(wlra.load(tmp_path, normed_cnn())(inputs), result.model(inputs))


def test_views_of_one_tensor_stay_apart():
    small, grid = coded("mlp")[2].model, torch.arange(16.0).view(4, 4)
    state, encodings = coded_state(small.state_dict() | {"row": grid[0], "column": grid[:, 0]})
    assert {"row", "column"} <= encodings.keys()
    assert state["column"].tolist() == [0, 4, 8, 12]


@pytest.mark.parametrize("holder", ["layer", "model"])
def test_a_shared_bias_is_counted_as_the_file_holds_it(holder):
    model = mlp(24, 64, 64, 64)
    (model.fc2 if holder == "layer" else model).bias = model.fc1.bias
    report = wlra.compress(model, examples()[0], shrink=14, entropy=True, distill_epochs=0).report
    assert 14 <= report.shrink <= 14 / 0.98


def test_a_coded_model_shrinks_from_the_size_of_its_file():
    _, inputs, first = coded("normed", 6)
    report = wlra.compress(first.model, inputs, shrink=1.5, entropy=True, distill_epochs=0).report
    assert report.bytes_before == first.report.bytes_after
    assert 1.5 <= report.shrink <= 1.5 / 0.98


def test_the_report_warns_if_memory_outgrows_the_dense_model():
    warnings = [" ".join(coded("mlp", shrink)[2].report.warnings) for shrink in (1.5, 12)]
    assert ["Loaded, this model" in text for text in warnings] == [True, False]


def test_padding_stays_zero():
    model = TiedModel(2100)
    model.table.weight.data[7] = 0
    small = wlra.compress(model, tokens(), shrink=10, entropy=True).model
    assert small.table(torch.tensor([6, 7, 8])).any(1).tolist() == [True, False, True]


def test_a_matrix_of_zeros_and_a_layer_that_no_batch_reaches():
    model, inputs = mlp(24, 64, 64, 4), examples()[0]
    model = nn.ModuleDict({"used": model, "zero": nn.Linear(24, 40), "idle": nn.Linear(64, 64)})
    model.zero.weight.data.zero_()

    def forward(model, x):
        return model.used(x) + model.zero(x)[:, :4]

    result = wlra.compress(model, inputs, shrink=6, entropy=True, forward=forward)
    assert 6 <= result.report.shrink <= 6 / 0.98
    assert not result.model.zero.to_dense().any()
    assert_near(result.model.idle.to_dense(), model.idle.weight, 0.5)


@pytest.mark.parametrize("epochs", [1, 30])
def test_tuning_lowers_the_loss_and_keeps_the_size(epochs, tmp_path):
    model, (inputs, labels) = mlp(24, 64, 48, 4), examples(256)
    small = wlra.compress(model, inputs, shrink=10, entropy=True).model
    start, size = copy.deepcopy(small), saved_bytes(small)
    wlra.finetune(small, batched(inputs, labels), epochs=epochs)
    losses = [F.cross_entropy(each(inputs), labels) for each in (small, start)]
    assert losses[0] < (0.5 if epochs > 1 else 1) * losses[1]
    assert 0.98 * size <= tensor_bytes(small, tmp_path) <= size
    assert torch.equal(wlra.load(tmp_path)(inputs), small(inputs))

    pairs = zip(*map(quantized_matrices, (small, start)), strict=True)
    integers = [[integers_of(dict(m.named_buffers())) for m in pair] for pair in pairs]
    assert any(not torch.equal(*pair) for pair in integers) == (epochs > 1)
    start.load_state_dict(small.state_dict())
    assert torch.equal(start(inputs), small(inputs))


def test_tuning_that_does_not_help_is_undone():
    model, inputs = mlp(24, 64, 48, 4), examples(256)[0]
    small = wlra.compress(model, inputs, shrink=10, entropy=True).model
    before = copy.deepcopy(small.state_dict())
    with pytest.warns(UserWarning, match="undone"):
        wlra.finetune(small, inputs.split(32), teacher=copy.deepcopy(small), epochs=30, lr=1.0)
    torch.testing.assert_close(small.state_dict(), before, rtol=0, atol=0)


def test_max_drop_finds_a_smaller_file_than_with_fixed_widths():
    model, inputs = mlp(24, 200, 120, 4), examples(512)[0]
    data = batched(inputs, model(inputs).argmax(1), 128)
    compressor = wlra.Compressor(model, data)
    wish = {"max_drop": 0.03, "minimize": "bytes", "validation": data, "distill_epochs": 0}
    fixed, entropy = (compressor.compress(**wish, entropy=on).report for on in (False, True))
    assert entropy.drop <= 0.03
    assert entropy.bytes_after < fixed.bytes_after


def test_a_model_without_it_stays_in_the_format_that_older_releases_read(tmp_path):
    versions = []
    for entropy in (False, True):
        size = {"shrink": 6, "entropy": entropy, "exact_inputs": True}
        small = wlra.compress(mlp(24, 30, 4), examples()[0], **size).model
        wlra.save(small, tmp_path)
        versions.append(json.loads((tmp_path / "manifest.json").read_text())["format_version"])
    assert versions == [2, 3]
