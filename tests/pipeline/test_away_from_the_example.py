"""A compressed model stays right on inputs and in uses that calibration did not show."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near, mlp, planted
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.pipeline.solving.embeddings import _for_new_text
from wlra_compress.training import distillation


@pytest.mark.parametrize("size", [{"bits": 3}, {"shrink": 5}, {"shrink": 20}, {"rank": 4}])
def test_rows_of_zeros_stay_exactly_zero(size, tmp_path):
    def build():
        return nn.Sequential(nn.Embedding(1100, 24, padding_idx=0), mlp(24, 48, 4))

    model, zeros = planted(build()), torch.tensor([0, 7, 40])
    model[0].weight.data[zeros], model[1].fc1.weight.data[zeros] = 0, 0
    tokens = torch.randint(1100, (256, 4))
    epochs = {} if "rank" in size else {"distill_epochs": 2}
    small = wlra.compress(model, tokens, **size, **epochs).model
    if "rank" not in size:
        wlra.finetune(small, tokens, teacher=model)
    wlra.save(small, tmp_path)
    for each in (small, wlra.load(tmp_path, build())):
        assert not each[0](zeros).any() and not each[1].fc1.weight[zeros].any()
        assert each[0](zeros + 1).any(1).all()


def with_huge_rows():
    model = planted(nn.Sequential(nn.Linear(256, 256, False), nn.LayerNorm(256), nn.Linear(256, 8)))
    (_, values, directions), rows = torch.linalg.svd(model[0].weight.data), torch.randn(256, 256)
    rows[::16] = 1.8e5 / values[0] * directions[0]
    return model.eval(), rows


@pytest.mark.parametrize("cast", ["before", "after"])
@pytest.mark.parametrize("options", [{}, {"bits": 8, "distill_epochs": 0}, {"method": "whiten"}])
def test_factors_stay_within_float16_where_the_dense_layer_does(cast, options):
    model, rows = with_huge_rows()
    wanted, dtype = model(rows), torch.float16 if cast == "before" else torch.float32
    assert copy.deepcopy(model).half()(rows.half()).isfinite().all()
    small = wlra.compress(model.to(dtype), rows.to(dtype), rank=3, **options).model
    assert_near(small.half()(rows.half()).float(), wanted, 0.1)


def test_an_overflow_on_any_input_is_reported(monkeypatch):
    monkeypatch.setattr(
        "wlra_compress.pipeline.solving.blocks.within_range", lambda *given: given[-1]
    )
    model, rows = with_huge_rows()
    with pytest.warns(wlra.OutputChangeWarning, match="not finite"):
        assert wlra.compress(model.half(), rows.half(), rank=3).report.output_change == math.inf


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.up = nn.Parameter(torch.randn(4, 48, 32))

    def forward(self, x):
        mixed, picks = x.new_zeros(len(x), 48), x[:, :4].argmax(1)
        for expert in picks.unique():
            rows = (picks == expert).nonzero()[:, 0]
            mixed = mixed.index_add(0, rows, F.linear(x[rows], self.up[expert]))
        return mixed


def decoded(model):
    """Return a set that fills with the names of the layers that are unpacked."""
    found = set()
    for name, layer in compressed_layers(model).items():
        layer.register_forward_hook(lambda *_, name=name: found.add(name))
    return found


def test_fused_experts_are_reported_and_unpacked_one_by_one(tmp_path):
    x = torch.randn(512, 32)
    result = wlra.compress(Experts(), x[x[:, :4].argmax(1) < 3], shrink=6, distill_epochs=0)
    notes = {layer.name: "no gradient" in layer.note for layer in result.report.layers}
    assert notes == {"up_0": False, "up_1": False, "up_2": False, "up_3": True}
    wlra.save(result.model, tmp_path)
    loaded, plain = wlra.load(tmp_path, Experts()), wlra.to_torch(result.model)
    assert torch.equal(loaded(x), result.model(x))
    assert_near(plain(x), loaded(x))
    used, picks = decoded(loaded), torch.tensor([[2, 0], [2, 2]])
    assert_near(loaded.up[picks], plain.up[picks])
    assert len(used) == 2


def test_a_token_unpacks_only_its_experts_in_transformers_and_lora_says_no():
    from peft import LoraConfig, get_peft_model

    from tests.hosts.families import small

    used = decoded(model := small("mixtral", "packed"))
    model(torch.tensor([[5]]))
    config = model.config
    each_token = config.num_experts_per_tok * config.num_hidden_layers
    assert config.num_experts_per_tok < config.num_local_experts
    assert sum("down_proj" in name for name in used) == each_token
    adapter = LoraConfig(target_modules=["q_proj"], target_parameters=["experts.down_proj"])
    with pytest.raises(wlra.Error, match="LoRA cannot attach"):
        get_peft_model(model, adapter)


@pytest.mark.parametrize("batches", [1, 2, 4, 5])
def test_distillation_is_judged_on_examples_that_it_did_not_train_on(batches, monkeypatch):
    seen, loss = {False: set(), True: set()}, distillation._Batches._loss

    def watched(self, index, batch, tensors):
        seen[bool(tensors)].update(batch.inputs[:, 0].tolist())
        return loss(self, index, batch, tensors)

    monkeypatch.setattr(distillation._Batches, "_loss", watched)
    data = torch.randn(40, 24).chunk(batches)
    wlra.compress(mlp(), list(data), bits=2, distill_epochs=1, held_out=False)
    assert seen[False] and seen[True].isdisjoint(seen[False])
    assert len(seen[True] | seen[False]) == 40


def test_one_example_is_not_distilled_on():
    report = wlra.compress(mlp(), torch.randn(1, 24), bits=2).report
    assert report.distilled.startswith("No distilling")


def test_unseen_ids_count_by_their_neighbours_only_where_the_order_means_something():
    counts = torch.poisson(300 / torch.arange(1.0, 4097))
    for order, even in ((torch.arange(4096), False), (torch.randperm(4096), True)):
        unseen = _for_new_text(counts[order], counts[order])[counts[order] == 0]
        assert bool(unseen.min() == unseen.max()) == even


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("pools", [True, False])
def test_examples_are_counted_on_their_own_axis(first, pools):
    axis, model = int(first), mlp()
    model.register_forward_hook(lambda _, x, y: y.mean(axis) if pools else y.cumsum(axis))
    x = torch.randn(10, 7, 24) if first else torch.randn(7, 10, 24)
    assert wlra.calibrate(model, [x, x]).examples == 20


def test_a_bare_tensor_is_cut_along_batch_dim():
    assert wlra.calibrate(mlp(), torch.randn(9, 10, 24), batch_dim=1, batch_size=4).examples == 10


def test_a_model_that_overwrites_its_outputs_in_eval_mode_learns_from_a_teacher():
    class Scaled(nn.Sequential):
        def forward(self, x):
            output = super().forward(x).sigmoid()
            return output if self.training else output.mul_(3)

    model, x = Scaled(mlp()).eval(), torch.randn(256, 24)
    small = wlra.compress(model, rank=2, method="svd").model
    before = (small(x) - model(x)).norm()
    wlra.finetune(small, x, teacher=model, epochs=3)
    assert (small(x) - model(x)).norm() < before


@pytest.mark.parametrize("size", [{"bits": 4}, {"shrink": 12}, {"keep_flops": 0.4}])
def test_channels_last(size):
    model = nn.Sequential(nn.Conv2d(4, 32, 3), nn.ReLU(), nn.Conv2d(32, 32, 3), nn.Conv2d(32, 2, 1))
    small = wlra.compress(model, x := torch.randn(16, 4, 8, 8), **size).model
    moved = copy.deepcopy(small).to(memory_format=torch.channels_last)
    with torch.no_grad():
        assert_near(moved(x.to(memory_format=torch.channels_last)), small(x), 1e-4)
    moved.load_state_dict(small.state_dict())


@pytest.mark.parametrize(
    "options",
    [
        {"bits": 4, "metric": "nonsense"},
        {"keep": 0.5, "metric": "loss"},
        {"bits": 4, "allocate": "error"},
        {"bits": 4, "multiple": 8},
    ],
)
def test_an_option_that_would_do_nothing_is_refused(options):
    with pytest.raises(wlra.Error) as refusal:
        wlra.compress(mlp(), method="svd", **options)
    assert refusal.value.option == list(options)[1]


@pytest.mark.parametrize("shrink", [2, 3, 4.5])
def test_no_factors_have_full_rank_and_to_torch_merges_those_that_save_nothing(shrink):
    model, x = mlp(8, 256, 6), torch.randn(512, 8) * torch.logspace(0, -2, 8)
    small = wlra.compress(model, x, shrink=shrink, distill_epochs=0).model
    assert all((layer.rank or 0) < min(layer.shape) for layer in compressed_layers(small).values())
    sizes = [sum(p.numel() for p in each.parameters()) for each in (wlra.to_torch(small), model)]
    assert sizes[0] <= sizes[1]
