import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import batched, examples, mlp, snapshot
from wlra_compress.pipeline import compressor


def optimizer_for(model):
    named = list(model.named_parameters())
    groups = [
        {"params": [pair for pair in named if pair[1].ndim > 1], "weight_decay": 0.1},
        {"params": [pair for pair in named if pair[1].ndim == 1], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, lr=1e-2)
    return optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)


def epoch(model, optimizer, scheduler):
    for inputs, labels in batched(*examples()):
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    scheduler.step()


@pytest.fixture
def run():
    model = mlp()
    optimizer, scheduler = optimizer_for(model)
    with wlra.record(model) as stats:
        epoch(model, optimizer, scheduler)
    return model, optimizer, scheduler, stats


def test_new_parameters_take_the_places_of_the_old(run):
    model, optimizer, scheduler, stats = run
    head_state = optimizer.state[model.fc3.weight]
    wlra.compress(model, stats, rank=6, inplace=True, optimizer=optimizer)
    for group, fresh in zip(
        optimizer.param_groups, optimizer_for(model)[0].param_groups, strict=True
    ):
        assert list(map(id, group["params"])) == list(map(id, fresh["params"]))
        assert group["param_names"] == fresh["param_names"]
    assert set(optimizer.state) == set(model.fc3.parameters())
    assert optimizer.state[model.fc3.weight] is head_state
    before = model.fc1.left.clone()
    epoch(model, optimizer, scheduler)
    assert not torch.equal(model.fc1.left, before)
    assert [group["lr"] for group in optimizer.param_groups] == [0.0025, 0.0025]


def test_a_new_bias_joins_the_group_of_the_weight():
    model = mlp(bias=False)
    optimizer = torch.optim.SGD(model.parameters())
    wlra.compress(model, examples()[0], rank=4, inplace=True, optimizer=optimizer)
    assert model.fc1.bias is not None
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, model.parameters()))


def test_shrinking_in_stages_and_resuming(run, tmp_path):
    model, optimizer, scheduler, stats = run
    wlra.compress(model, stats, rank=8, inplace=True, optimizer=optimizer)
    with wlra.record(model) as stats:
        epoch(model, optimizer, scheduler)
    wlra.compress(model, stats, rank=3, inplace=True, optimizer=optimizer)
    assert (model.fc1.rank, model.fc2.rank) == (3, 3)
    wlra.save(model, tmp_path)
    torch.save([optimizer.state_dict(), scheduler.state_dict()], tmp_path / "run.pt")
    resumed = wlra.load(tmp_path, mlp()).train()
    parts = optimizer_for(resumed)
    for part, state in zip(parts, torch.load(tmp_path / "run.pt", weights_only=True), strict=True):
        part.load_state_dict(state)
    epoch(model, optimizer, scheduler)
    epoch(resumed, *parts)
    torch.testing.assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_an_interruption_at_the_last_moment_undoes_the_swap(run, monkeypatch):
    model, optimizer, _, stats = run
    before, state = snapshot(model), copy.deepcopy(optimizer.state_dict())

    def interrupt(*_):
        assert model.fc1.rank == 4
        raise KeyboardInterrupt

    monkeypatch.setattr(compressor, "Result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        wlra.compress(model, stats, rank=4, inplace=True, optimizer=optimizer)
    assert snapshot(model) == before
    assert optimizer.state_dict()["param_groups"] == state["param_groups"]
    torch.testing.assert_close(optimizer.state_dict()["state"], state["state"])


def test_optimizers_that_cannot_follow_are_refused(run):
    model, optimizer, _, stats = run
    for options, message in [
        ({"optimizer": optimizer}, "inplace=True"),
        ({"optimizer": optimizer_for(mlp())[0], "inplace": True}, "none of this model"),
        ({"optimizer": torch.optim.LBFGS(model.parameters()), "inplace": True}, "LBFGS"),
    ]:
        with pytest.raises(wlra.Error, match=message):
            wlra.compress(model, stats, rank=4, **options)


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_what_muon_cannot_take_goes_to_the_other_optimizer():
    def optimizers_for(model):
        named = list(model.named_parameters())
        matrices, others = ([x for x in named if (x[1].ndim == 2) == wanted] for wanted in (1, 0))
        return [torch.optim.Muon(matrices), torch.optim.AdamW(others)]

    (inputs, labels), model = examples(), mlp()
    optimizers, before = optimizers_for(model), snapshot(model)
    options = {"bits": 4, "distill_epochs": 0, "inplace": True}
    with pytest.raises(wlra.Error, match="Muon takes only matrices"):
        wlra.compress(model, inputs, optimizer=optimizers[0], **options)
    assert snapshot(model) == before
    wlra.compress(model, inputs, optimizer=optimizers, **options)
    F.cross_entropy(model(inputs), labels).backward()
    for optimizer, fresh in zip(optimizers, optimizers_for(model), strict=True):
        optimizer.step()
        assert optimizer.state_dict()["param_groups"] == fresh.state_dict()["param_groups"]


@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_adam_keeps_its_table_or_is_refused(kind):
    model = nn.Sequential(kind(64, 32, sparse=True), mlp(32, 48, 4))
    items = torch.randint(64, (64, 2))
    sparse = torch.optim.SparseAdam(model[0].parameters())
    optimizers, before = [sparse, torch.optim.Adam(model[1].parameters())], snapshot(model)
    options = {"bits": 4, "distill_epochs": 0, "inplace": True, "optimizer": optimizers}
    with pytest.raises(wlra.Error, match="SparseAdam"):
        wlra.compress(model, items, **options)
    assert snapshot(model) == before
    wlra.compress(model, items, ignore="0", **options)
    model(items).sum().backward()
    sparse.step()
    assert list(sparse.state) == [model[0].weight]
