"""Counts the operations that would make the host wait for a GPU."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import wlra_compress as wlra
from tests.models import batched, examples, mlp

READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "unique_consecutive"}


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name == "index" and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        self.count += name in READS or masked
        return func(*args, **(kwargs or {}))


@pytest.fixture
def waits_of(monkeypatch):
    """Count for a job on a model of `depth` hidden layers and `batches` batches of tokens."""

    def count(job, depth, batches):
        model, (inputs, labels) = mlp(*[24] * (depth + 1), 4), examples(4 * batches, positions=(3,))
        labels[::2, 2] = -100
        data, waits = batched(inputs, labels, 4), Waits()

        def counted(read):
            def method(tensor):
                waits.count += 1
                return read(tensor)

            return method

        with monkeypatch.context() as patch, waits:
            patch.setattr(torch.Tensor, "is_cpu", False)
            for name in ("tolist", "cpu"):
                patch.setattr(torch.Tensor, name, counted(getattr(torch.Tensor, name)))
            job(model, data)
        return waits.count

    return count


def record(model, data):
    with wlra.record(model):
        for inputs, labels in data:
            F.cross_entropy(model(inputs).mT, labels).backward()


JOBS = {
    "calibrate": wlra.calibrate,
    "record": record,
    "evaluate": wlra.evaluate,
    "fisher": lambda model, data: wlra.calibrate(model, data, method="svd_w"),
    "compress": lambda model, data: wlra.compress(model, iter(data), rank=3),
}


@pytest.mark.parametrize("job", JOBS)
def test_doubling_the_batches_adds_at_most_one_wait(waits_of, job):
    few, many = (waits_of(JOBS[job], 3, batches) for batches in (64, 128))
    # A small model is calibrated twice: with and without its held-out examples.
    assert 0 < few <= many <= few + (2 if job == "compress" else 1)


@pytest.mark.parametrize("job", ["calibrate", "record", "evaluate"])
def test_more_layers_add_no_wait(waits_of, job):
    assert waits_of(JOBS[job], 2, 8) == waits_of(JOBS[job], 6, 8)
