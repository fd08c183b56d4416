import pytest
import torch
from torch.testing import assert_close

from wlra_compress import Error
from wlra_compress.recipe import Batches, Dataset, Examples, build_mlp, train
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.supervised import Supervised


def halves(count=200):
    inputs = torch.randn(count, 4)
    return Examples(inputs, (inputs[:, 0] > 0).long())


def test_batches_keep_order_without_a_seed():
    batches = Batches(torch.arange(5), size=2)
    assert [batch.tolist() for batch in batches] == [[0, 1], [2, 3], [4]]
    assert len(batches) == 3


def test_each_seeded_pass_is_a_new_but_repeatable_order_of_whole_rows():
    def two_passes():
        batches = Batches(torch.arange(50), -torch.arange(50), size=8, seed=1)
        return [torch.cat([torch.stack(pair) for pair in batches], dim=1) for _ in range(2)]

    first, second = two_passes()
    assert_close(two_passes(), [first, second])
    assert not torch.equal(first, second)
    assert sorted(first[0].tolist()) == list(range(50))
    assert_close(first[0], -first[1])


def test_training_learns_repeats_and_leaves_the_global_generator_alone():
    examples, state, weights = halves(), torch.get_rng_state(), []
    for seed in (0, 0, 1):
        model = build_mlp([4, 16, 2], seed=seed)
        losses = train(model, examples, epochs=10, lr=0.03, seed=seed)
        assert losses[-1] < losses[0] / 3
        weights.append(model[0].weight)
    assert torch.equal(weights[0], weights[1])
    assert not torch.equal(weights[0], weights[2])
    assert torch.equal(torch.get_rng_state(), state)


def test_divergence_is_an_error():
    with pytest.raises(Error, match="Lower the learning rate"):
        train(build_mlp([4, 16, 2]), halves(), lr=1e30)


def test_max_drop_is_measured_on_training_data_that_nothing_else_sees():
    data = Dataset(halves(), halves(50), (4,))
    splits = Supervised(build_mlp([4, 2]), data, Settings(dataset="", max_drop=0.01))
    seen = {
        split: {
            value for inputs, _ in splits.task().batches(split) for value in inputs[:, 0].tolist()
        }
        for split in ("calibration", "tuning", "validation", "test")
    }
    assert seen["calibration"] == seen["tuning"] == set(splits.train.inputs[:, 0].tolist())
    assert seen["validation"] == set(data.train.inputs[:, 0].tolist()) - seen["tuning"]
    assert seen["test"] == set(data.test.inputs[:, 0].tolist())
    assert len(seen["validation"]) == 20
