import copy
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import wlra_compress as wlra
from tests.models import (
    Wired,
    assert_near,
    assert_same_statistics,
    batched,
    examples,
    mlp,
    snapshot,
)


def backward_passes(model, data, scale=lambda loss: loss):
    for inputs, labels in data:
        scale(F.cross_entropy(model(inputs), labels)).backward()


def calibrated(model, data, method="auto"):
    return wlra.calibrate(model, data, method=method, loss=F.cross_entropy)


@pytest.mark.parametrize("method", ["auto", "kfac", "whiten", "svd_w"])
def test_record_equals_calibrate(method):
    model, data = mlp(inplace=True), batched(*examples(), 40)
    with wlra.record(model, method=method) as stats:
        backward_passes(model, data)
    assert_same_statistics(stats, calibrated(model, data, method))
    assert wlra.compress(model, stats, keep=0.5, method=method).report.kept <= 0.5


def test_training_is_the_same_bit_for_bit():
    model = nn.Sequential(
        mlp(24, 9, 9, inplace=True), nn.Dropout(), nn.Flatten(), nn.BatchNorm1d(27)
    )
    twin = copy.deepcopy(model)
    data = batched(examples(positions=(3,))[0], examples()[1])
    for net, context in ((model, wlra.record(model, method="svd_w")), (twin, nullcontext())):
        torch.manual_seed(3)
        optimizer = torch.optim.Adam(net.parameters())
        with context:
            for batch in data:
                optimizer.zero_grad()
                backward_passes(net, [batch])
                optimizer.step()
    assert [t[1:] for t in snapshot(model)[1]] == [t[1:] for t in snapshot(twin)[1]]
    assert [m[1:] for m in snapshot(model)[0]] == [m[1:] for m in snapshot(twin)[0]]


def test_accumulation_and_validation_passes():
    model, data = mlp(), batched(*examples(), 16)
    with wlra.record(model, accumulation=3) as stats:
        for inputs, labels in data:
            loss = F.cross_entropy(model(inputs), labels) / 3
            with torch.no_grad():
                model(inputs * 9)
            model(inputs[:5] * 9)
            loss.backward()
    assert_same_statistics(stats, calibrated(model, data))


@pytest.mark.parametrize("method", ["auto", "kfac", "svd_w"])
def test_a_scaler_is_divided_out_and_an_overflow_is_dropped(method):
    model, data = mlp(), batched(*examples(), 16)
    scaler = torch.amp.GradScaler("cpu", growth_interval=1)
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    broken = (data[0][0] * torch.inf, data[0][1])
    with wlra.record(model, method=method, scaler=scaler) as stats:
        for batch in [*data[:2], broken, *data[2:]]:
            optimizer.zero_grad()
            backward_passes(model, [batch], scaler.scale)
            scaler.step(optimizer)
            scaler.update()
    assert_same_statistics(stats, calibrated(model, data, method))


def test_autocast():
    model, data = mlp(), batched(*examples())
    with wlra.record(model) as stats:
        for inputs, labels in data:
            with torch.autocast("cpu"):
                loss = F.cross_entropy(model(inputs), labels)
            loss.backward()
    assert all(p.grad is not None for p in model.parameters())
    assert stats["fc2"].input_covariance.dtype == torch.float32
    assert_same_statistics(stats, calibrated(model, data), 0.15)


def test_every_and_decay():
    model, data = mlp(), batched(*examples(), 16)
    with wlra.record(model, method="svd_w", every=2, decay=0.5) as stats:
        backward_passes(model, data)
    parts = [calibrated(model, [batch], "svd_w")["fc1"].fisher for batch in data[::2]]
    assert_near(stats["fc1"].fisher, (parts[0] + 2 * parts[1] + 4 * parts[2]) / 7)


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    model = Wired(
        lambda m, x: m.head(checkpoint(m.body, m.stem(x), use_reentrant=reentrant)),
        stem=nn.Linear(24, 24),
        body=mlp(24, 16, 16),
        head=nn.Linear(16, 4),
    )
    data = batched(*examples())
    with wlra.record(model, method="svd_w") as stats:
        backward_passes(model, data)
    assert len(stats) == 4
    assert_same_statistics(stats, calibrated(model, data, "svd_w"))


def test_a_compiled_model():
    model, data = mlp(), batched(*examples())
    compiled = torch.compile(model, backend="eager")
    backward_passes(compiled, data)
    with wlra.record(compiled) as stats:
        backward_passes(compiled, data)
    assert_same_statistics(stats, calibrated(model, data))


def test_an_interrupted_loop_leaves_no_hook_and_no_statistics():
    model = mlp()
    before = snapshot(model)
    with pytest.raises(KeyboardInterrupt), wlra.record(model) as stats:
        model(examples()[0])
        raise KeyboardInterrupt
    assert snapshot(model) == before
    with pytest.raises(wlra.Error, match="has not ended"):
        wlra.compress(model, stats, keep=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing was recorded"),
        ({"every": 0}, "every=0"),
        ({"decay": 2}, "decay=2"),
        ({"method": "svd"}, "no statistics"),
        ({"max_memory": 100}, "max_memory=7360"),
    ],
)
def test_refusals(options, message):
    model = mlp()
    with pytest.raises(wlra.Error, match=message), wlra.record(model, **options):
        model(examples()[0])


def test_a_copy_made_while_recording_is_left_alone():
    model, data = mlp(), batched(*examples())
    with wlra.record(model) as stats:
        backward_passes(model, data)
        twin = copy.deepcopy(model)
        backward_passes(twin, data)
    assert stats.examples == 96
    assert wlra.compress(twin, stats, rank=2).model.fc1.rank == 2
