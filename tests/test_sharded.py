"""Models that `fully_shard` has sharded, on gloo."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F

import wlra_compress as wlra
from tests.models import assert_near, assert_same_statistics, examples, residual_net
from tests.processes import run_processes
from wlra_compress.layers.surgery.sharding import is_sharded


def sharded(model):
    from torch.distributed.fsdp import fully_shard

    mesh = dist.init_device_mesh("cpu", (dist.get_world_size(),))
    for part in (*(model := copy.deepcopy(model))[:-1], model):
        fully_shard(part, mesh=mesh)
    return model


def recorded(model, x, y):
    with wlra.record(model) as statistics:
        F.cross_entropy(model(x), y).backward()
    return statistics


def trained(model, x, y):
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(8):
        optimizer.zero_grad()
        (loss := F.cross_entropy(model(x), y)).backward()
        optimizer.step()
        yield loss.item()


def whole_cycle(rank, count, folder):
    torch.manual_seed(0)
    dense, (inputs, labels) = residual_net(2), examples()
    x, y = inputs[rank::count], labels[rank::count]
    model = sharded(dense)
    assert_same_statistics(statistics := recorded(model, x, y), recorded(dense, x, y))
    for data in (statistics, (x, y)):
        found, expected = (wlra.compress(m, data, keep=0.4).model for m in (model, dense))
        assert is_sharded(model) and not is_sharded(found)
        assert_near(found(inputs), expected(inputs), 1e-4)
    assert len(list(trained(model, x, y))) == 8

    small = wlra.compress(model, (x, y), shrink=5, distill_epochs=1, trainable=True).model
    assert_near((again := sharded(small))(x), small(x))
    first, *_, last = trained(again, x, y)
    assert last < first
    wlra.save(again, folder / "small")
    dist.barrier()
    assert_near(wlra.load(folder / "small", residual_net(2)).eval()(x), again(x))

    refused = {
        "in place": lambda: wlra.compress(model, statistics, keep=0.4, inplace=True),
        "Load first": lambda: wlra.load(folder / "small", model),
        "before fully_shard": lambda: wlra.make_trainable(again, False),
    }
    for message, call in refused.items():
        with pytest.raises(wlra.Error, match=message):
            call()
    return again(inputs).detach()


@pytest.mark.parametrize("count", [2, 3])
def test_record_compress_shard_again_train_and_save(count, tmp_path):
    first, *others = run_processes(whole_cycle, count, tmp_path)
    assert all(torch.equal(first, other) for other in others)
