"""The refit's passes go on from where they stopped. Starting each afresh is the oracle."""

import errno

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, assert_near, examples, mlp, residual_net
from wlra_compress.calibration import drift
from wlra_compress.calibration.replay import Replayer
from wlra_compress.calibration.running import tensor_cache
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.kernels import calls


def notes_in_a_list(net):
    def noting(m, x, notes):
        notes.append(x.tanh())
        return m.block(x)

    def wiring(m, x):
        notes = [x]
        return m.rest(m.first(x, notes) + notes[-1])

    return Wired(wiring, first=Wired(noting, block=net[0]), rest=net[1:])


def notes_in_an_attribute(net):
    def noting(m, x):
        m.note = x.tanh()
        return m.block(x)

    def wiring(m, x):
        return m.rest(m.first(x) + m.middle(m.first.note))

    return Wired(wiring, first=Wired(noting, block=net[0]), middle=net[1], rest=net[2:])


def writes_through_a_view(net):
    def wiring(m, x):
        both = torch.stack([m.net[0](x), x])
        half = both[1]
        half.add_(m.net[1](x.tanh()))
        return m.net[2:](both.sum(0))

    return Wired(wiring, net=net)


def works_in_place(net):
    def wiring(m, x):
        x = x.clone().mul_(0.5)
        for block in m.net[:-1]:
            across = x.T
            x += block.down(block.up(x).relu_() * block.gate(x))
            x = x + across.T.sin()
        return m.net[-1](x)

    return Wired(wiring, net=net)


def branches_on_its_data(net):
    def wiring(m, x):
        order = (0, 1, 2) if x.sum() > x.numel() / 2 else (1, 0, 2)
        for index in order:
            x = m.net[index](x)
        return m.net[-1](x)

    return Wired(wiring, net=net)


@pytest.mark.parametrize("max_memory", [None, "30kB"])
@pytest.mark.parametrize(
    "wire",
    [
        nn.Sequential,
        notes_in_a_list,
        notes_in_an_attribute,
        writes_through_a_view,
        works_in_place,
        branches_on_its_data,
    ],
)
def test_resuming_changes_nothing(wire, max_memory, monkeypatch):
    monkeypatch.setattr(tensor_cache, "MEMORY_BYTES", 100)
    model, inputs = wire(residual_net()), examples(160)[0]
    resumed = wlra.compress(model, inputs.split(32), rank=3, max_memory=max_memory).model
    monkeypatch.setattr(drift, "_FEW_STEPS", 100)
    afresh = wlra.compress(model, inputs.split(32), rank=3).model
    assert_near(resumed(inputs), afresh(inputs), 1e-4)


@pytest.mark.parametrize(
    ("wire", "restarts"), [(nn.Sequential, False), (notes_in_an_attribute, True)]
)
def test_the_report_says_when_the_refit_could_not_resume(wire, restarts):
    report = wlra.compress(wire(residual_net()), examples(160)[0].split(32), rank=3).report
    assert ("from its start for each layer" in str(report)) == restarts


def test_a_full_disk_is_an_error_and_no_reason_to_restart(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tensor_cache, "MEMORY_BYTES", 100)
    monkeypatch.setattr(drift, "TensorCache", lambda _: tensor_cache.TensorCache())
    monkeypatch.setattr("wlra_compress.tensor_files.save_file", full)
    with pytest.raises(wlra.Error, match=r"No space left on device.*TMPDIR"):
        wlra.compress(residual_net(), examples(160)[0].split(32), rank=3, held_out=False)


def test_the_refit_runs_each_layer_a_fixed_number_of_times_in_any_memory(monkeypatch):
    monkeypatch.setattr(tensor_cache, "MEMORY_BYTES", 100)
    calls, forward, counts = [], nn.Linear.forward, set()

    def counting(layer, x):
        # Calibration passes have gradients on. The refit's and that for the spreads have not.
        calls.extend([] if torch.is_grad_enabled() else [layer])
        return forward(layer, x)

    monkeypatch.setattr(nn.Linear, "forward", counting)
    for depth, max_memory in ((4, None), (8, None), (8, "30kB")):
        model = residual_net(depth)
        wlra.compress(model, examples()[0].split(32), rank=3, max_memory=max_memory, held_out=False)
        counts.add(calls.count(model[1].up))
    assert counts == {8}


def test_operations_between_layers_are_not_repeated_either(monkeypatch):
    calls, counts = [], []
    monkeypatch.setattr(torch.nn.functional, "softsign", lambda x: calls.append(x) or x.tanh())
    for depth in (4, 8):
        model = nn.Sequential(nn.Sequential(nn.Softsign(), nn.Linear(24, 24)), residual_net(depth))
        wlra.compress(model, examples()[0].split(32), rank=3)
        counts.append(len(calls) - sum(counts))
    assert counts[0] == counts[1]


def test_a_replay_stops_at_the_first_use_of_the_layer():
    model = Wired(lambda m, x: m.a(x).chunk(2, 1)[0] + 1 / 0, a=nn.Linear(24, 8))
    inputs = examples()[0]
    with (replayer := Replayer(model, {model.a})).routing():
        reading = replayer.outputs(Batch((inputs,), {}), [model.a], None)
    assert torch.equal(reading.outputs[model.a], model.a(inputs))
    assert reading.skip_sum is None


@pytest.mark.parametrize("ours", [True, False])
def test_compiled_code_is_never_given_an_address_from_an_earlier_pass(ours, monkeypatch):
    stale = []

    def note(tensor):
        given = tensor.data_ptr()
        with torch._C.DisableTorchFunction():
            stale.append(given != tensor.data_ptr())

    def checked(weights, indices, run=calls.KernelWeights.look_up):
        note(indices)
        return None if stale[-1] else run(weights, indices)

    model, tokens = (
        nn.Sequential(nn.Embedding(50, 24), mlp(24, *[32] * 6, 4)),
        torch.randint(50, (64, 3)),
    )
    if ours:
        model = wlra.compress(model, tokens, bits=8, targets="0", distill_epochs=0).model
        monkeypatch.setattr(calls.KernelWeights, "look_up", checked)
    else:
        # A hook on the model itself is in no part that a resumed pass could skip.
        model.register_forward_pre_hook(lambda _, inputs: note(inputs[0]))
    report = wlra.compress(model, tokens, rank=4).report
    assert not any(stale)
    assert ("from its start" in str(report)) == (not ours)
