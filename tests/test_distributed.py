"""Real processes on loopback reach the result of one process, or fail together."""

import copy
import os

import pytest
import torch
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

import wlra_compress as wlra
from tests.models import (
    TiedModel,
    assert_near,
    batched,
    examples,
    mlp,
    residual_net,
    snapshot,
    tokens,
)
from tests.processes import run_processes
from wlra_compress.pipeline.solving.objectives import Kronecker

SHARDS = {1: [96], 2: [70, 26], 3: [0, 61, 35]}


def shard(rank, count):
    inputs, labels = (part.split(SHARDS[count])[rank] for part in examples())
    return batched(inputs, labels, 16) if len(inputs) else []


def every_call(rank, count, folder):
    torch.manual_seed(0)
    model, data, inputs, found = residual_net(2), shard(rank, count), examples()[0], {}
    with wlra.record(model) as recorded:
        for x, y in data:
            F.cross_entropy(model(x), y).backward()
    sources = {method: wlra.calibrate(model, data, method=method) for method in ("auto", "svd_w")}
    for source, stats in (sources | {"recorded": recorded}).items():
        for name, layer in stats.items():
            found |= {f"{source} {name} {key}": value for key, value in layer.tensors.items()}
    for label, fed, options in [
        ("auto", data, {}),
        ("capped", data, {"max_memory": 25_000}),
        ("svd_w", data, {"method": "svd_w"}),
        ("recorded", recorded, {}),
        ("alone", examples(), {"group": False}),
    ]:
        small = wlra.compress(model, fed, keep=0.3, **options).model
        found[f"{label} output"] = small(inputs).detach()
    wlra.save(small, folder / f"saved-{rank}")
    solves, solve = [], Kronecker.solve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kronecker, "solve", lambda *args: solves.append(1) or solve(*args))
        wlra.compress(model, data, rank=2)
    return found, len(solves)


@pytest.mark.parametrize("count", [2, 3])
def test_uneven_and_empty_shards_give_the_result_of_one_process(count, tmp_path):
    expected, solves = every_call(0, 1, tmp_path / "alone")
    results = run_processes(every_call, count, tmp_path)
    for found, own_solves in results:
        assert own_solves == solves // count
        assert found.keys() == expected.keys()
        for key, value in expected.items():
            assert_near(found[key], value)
            assert torch.equal(found[key], results[0][0][key])
    assert [path.name for path in tmp_path.glob("saved-*")] == ["saved-0"]


def round_and_tune(rank, count, folder):
    torch.manual_seed(0)
    model, inputs = TiedModel(), tokens(96)
    shard = inputs.split(SHARDS[count])[rank].split(8)
    small = wlra.compress(model, shard, shrink=12, distill_epochs=2, max_memory=35_000).model
    rounded = copy.deepcopy(small.state_dict())
    error = (small(inputs) - model(inputs)).norm().item()
    if count > 1:
        wrapped = DistributedDataParallel(small)
        wlra.finetune(wrapped, inputs[rank::count].split(8), teacher=model, epochs=8)
    return rounded, error, small.state_dict()


def test_all_processes_end_with_one_packed_model_as_good_as_that_of_one(tmp_path):
    _, expected, _ = round_and_tune(0, 1, tmp_path)
    (rounded, error, tuned), *others = run_processes(round_and_tune, 3, tmp_path)
    assert error == pytest.approx(expected, rel=0.1)
    assert any(not torch.equal(rounded[key], tuned[key]) for key in tuned if "scale" in key)
    for other in others:
        torch.testing.assert_close([other[0], other[2]], [rounded, tuned], rtol=0, atol=0)


def code_entropy(rank, count, folder):
    torch.manual_seed(0)
    model = residual_net(2)
    result = wlra.compress(model, shard(rank, count), shrink=9, entropy=True, distill_epochs=1)
    return result.report.shrink, result.model.state_dict()


def test_all_processes_end_with_one_entropy_coded_model_that_fills_its_budget(tmp_path):
    (shrink, state), (_, other) = run_processes(code_entropy, 2, tmp_path)
    assert 9 <= shrink <= 9 / 0.98
    torch.testing.assert_close(other, state, rtol=0, atol=0)


def train_across_the_swap(rank, count, folder):
    model = mlp()
    wrapped, optimizer = DistributedDataParallel(model), torch.optim.Adam(model.parameters(), 1e-2)
    data = batched(*(part[rank::count] for part in examples()), 16)

    def epoch():
        for x, y in data:
            optimizer.zero_grad()
            F.cross_entropy(wrapped(x), y).backward()
            optimizer.step()

    with wlra.record(wrapped) as stats:
        epoch()
    result = wlra.compress(wrapped, stats, rank=4, inplace=True, optimizer=optimizer)
    swapped = model.fc1.left.detach().clone()
    wrapped = DistributedDataParallel(result.model)
    epoch()
    return list(stats), stats.examples, swapped, model.state_dict()


def test_ddp_training_goes_on_after_the_swap(tmp_path):
    first, second = run_processes(train_across_the_swap, 2, tmp_path)
    assert first[:2] == (["fc1", "fc2"], 96)
    assert not torch.equal(first[2], first[3]["fc1.left"])
    torch.testing.assert_close(first[3], second[3], rtol=0, atol=0)


def fail_then_die(rank, count, folder):
    model, messages = mlp(), []
    before = snapshot(model)

    def data(fault):
        yield examples()
        if rank == 1:
            yield fault()

    for fault in (lambda: examples(width=5), lambda: os._exit(0)):
        with pytest.raises(wlra.Error) as caught:
            wlra.compress(model, data(fault), rank=2, inplace=True)
        messages.append(str(caught.value))
    return messages, snapshot(model) == before


def test_when_one_process_fails_or_dies_the_others_end_with_an_error(tmp_path):
    first, dead, third = run_processes(fail_then_die, 3, tmp_path)
    assert dead is None
    for (failed, died), unchanged in (first, third):
        assert "Process 1 failed" in failed
        assert "shape (96, 5)" in failed
        assert "lost contact" in died
        assert unchanged
