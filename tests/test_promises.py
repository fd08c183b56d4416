"""What `compress` promises for every kind of site, size, dtype and context, on seeded draws."""

import math
import random
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from transformers.pytorch_utils import Conv1D

import wlra_compress as wlra
from tests.models import TiedModel, Wired, snapshot
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.distributed import Communicator
from wlra_compress.layers import saved_bytes, stored_bytes, stored_numbers
from wlra_compress.layers.sites import FUSED, KINDS
from wlra_compress.pipeline.verdict import Comparison

WIDTH = 40


def on_rows(layer, pick=lambda output: output):
    """Give `layer` (examples, 4, WIDTH) inputs, between two linear layers."""
    return Wired(
        lambda m, x: m.head(pick(m.layer(m.stem(x).tanh())).tanh()).flatten(1),
        stem=nn.Linear(WIDTH, WIDTH),
        layer=layer,
        head=nn.Linear(WIDTH, 4, bias=False),
    )


def on_channels(kind, axes, **options):
    layer = kind(WIDTH, WIDTH, 3 if axes < 3 else (1, 1, 3), **options)
    norm = getattr(nn, f"BatchNorm{axes}d")(WIDTH)

    def wiring(m, x):
        grid = x.mT.reshape(len(x), WIDTH, *[1] * (axes - 1), 4)
        grid = grid.expand(-1, -1, 4, 4) if axes == 2 else grid
        return m.norm(m.layer(grid)).flatten(2).mT

    return on_rows(Wired(wiring, layer=layer, norm=norm))


def on_steps(cell):
    def wiring(m, x):
        state = m.cell(x[:, 1], m.cell(x[:, 0]))
        return state[0] if isinstance(state, tuple) else state

    return on_rows(Wired(wiring, cell=cell))


def loose():
    module = Wired(lambda m, x: x @ m.table.to(x.dtype))
    module.table = nn.Parameter(torch.randn(WIDTH, WIDTH) / 6)
    return on_rows(module)


def hooked():
    layer = nn.Linear(WIDTH, WIDTH)
    layer.register_forward_hook(lambda _, __, output: 2 * output)
    return on_rows(layer)


def attention():
    layer = nn.MultiheadAttention(WIDTH, 2, dropout=0.1, batch_first=True)
    return on_rows(Wired(lambda m, x: m.layer(x, x, x)[0], layer=layer))


MODELS = {
    "linear": lambda: on_rows(nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Dropout(0.3))),
    "transposed": lambda: on_rows(Conv1D(WIDTH, WIDTH)),
    "normed": lambda: on_rows(parametrizations.weight_norm(nn.Linear(WIDTH, WIDTH))),
    "pruned": lambda: on_rows(prune.l1_unstructured(nn.Linear(WIDTH, WIDTH), "weight", 0.3)),
    "grouped": lambda: on_channels(nn.Conv1d, 1, groups=2),
    "table": lambda: TiedModel(200, WIDTH),
    "hooked": hooked,
    "loose": loose,
    "attention": attention,
}
MODELS |= {
    f"{name}{axes}d": lambda k=f"{name}{axes}d", a=axes: on_channels(getattr(nn, k), a, bias=False)
    for name in ("Conv", "ConvTranspose")
    for axes in (1, 2, 3)
}
MODELS |= {
    kind.__name__: lambda k=kind: on_rows(k(WIDTH, WIDTH, batch_first=True), lambda pair: pair[0])
    for kind in (nn.RNN, nn.GRU, nn.LSTM)
}
MODELS |= {
    kind.__name__: lambda k=kind: on_steps(k(WIDTH, WIDTH))
    for kind in (nn.RNNCell, nn.GRUCell, nn.LSTMCell)
}
SIZES = ["rank", "keep", "keep_flops", "max_parameters", "shrink", "max_bytes", "bits"]
CONTEXTS = ["autocast", "inference mode", "train mode", "frozen parts", "no_grad"]


def draw_size(rng, model):
    share = rng.uniform(0.5, 0.7)
    wishes = {
        "rank": rng.randint(3, 9),
        "max_parameters": int(0.9 * stored_numbers(model)),
        "shrink": rng.uniform(3, 5),
        "max_bytes": int(stored_bytes(model) * share / 2),
        "bits": rng.randint(2, 4),
    }
    name = rng.choice(SIZES)
    size = {name: wishes.get(name, share + 0.2 * (name == "keep_flops"))}
    return size | ({"distill_epochs": rng.randint(0, 1)} if name in SIZES[4:] else {})


def within(size, report, small, dense):
    name, wish = next(iter(size.items()))
    assert (report.bytes_after, report.parameters_after) == (
        saved_bytes(small),
        stored_numbers(small),
    )
    return {
        "rank": {layer.rank for layer in report.layers} - {None} == {wish},
        "keep": report.kept <= wish,
        "keep_flops": report.multiply_adds_after <= wish * report.multiply_adds_before,
        "max_parameters": stored_numbers(small) <= wish,
        "shrink": wish * saved_bytes(small) <= stored_bytes(dense),
        "max_bytes": saved_bytes(small) <= wish,
        "bits": {bits for layer in report.layers for bits in layer.bits} == {wish},
    }[name]


def test_the_models_have_every_kind_of_site():
    types = {type(module) for build in MODELS.values() for module in build().modules()}
    missing = [kind.kind for kind in KINDS if types.isdisjoint(kind.types())]
    assert missing == ["weight"], "only `loose` has this, and only while it is opened"
    assert {kind._torch_class for kind in FUSED} <= types


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", MODELS)
def test_the_promises_hold(kind, seed, tmp_path):
    rng = random.Random(f"{kind} {seed}")
    torch.manual_seed(rng.randrange(2**31))
    dtype = rng.choice([torch.float32, torch.float32, torch.float64, torch.bfloat16, torch.float16])
    contexts = rng.sample(CONTEXTS, rng.randint(1, 2))
    model, count = MODELS[kind]().to(dtype).train("train mode" in contexts), rng.choice([16, 96])
    if "frozen parts" in contexts:
        next(model.children()).eval().requires_grad_(False)
    inputs = torch.randn(count + 200, 4, WIDTH).to(dtype)
    inputs = torch.randint(200, inputs.shape[:2]) if kind == "table" else inputs
    data, new, size = inputs[:count], inputs[count:], draw_size(rng, model)

    before = snapshot(model)
    with (
        torch.inference_mode() if "inference mode" in contexts else nullcontext(),
        torch.no_grad() if "no_grad" in contexts else nullcontext(),
        torch.autocast("cpu", enabled="autocast" in contexts and dtype == torch.float32),
    ):
        result = wlra.compress(model, data, batch_size=32, **size)
    assert snapshot(model) == before
    assert result.model.training == model.training
    assert within(size, result.report, result.model, model)

    with torch.no_grad():
        found, wanted = (each.eval()(new).double() for each in (result.model, model))
        (comparison := Comparison()).add(found, wanted, Batch((new,), {}))
        true = comparison.verdict(Communicator(False)).output_change
        # The spreads of a few held-out examples are often too small, which overstates the change.
        most = 2.5 * true + 0.01 if count > 16 else math.inf
        assert true / 2.5 - 0.01 < result.report.output_change < most
        wlra.save(result.model, tmp_path)
        assert torch.equal(wlra.load(tmp_path, MODELS[kind]().to(dtype))(new).double(), found)
