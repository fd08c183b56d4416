import pytest
import torch
from torch import nn

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.regrouping import regrouped


class Pooling(nn.Module):
    def __init__(self, heeds_mask=True):
        super().__init__()
        self.embedding, self.heeds_mask = nn.Embedding(50, 8), heeds_mask

    def forward(self, input_ids, attention_mask):
        mask = attention_mask[..., None] if self.heeds_mask else 1
        return (self.embedding(input_ids) * mask).sum(1)


def padded_batches(flipped=False):
    batches = []
    for labels in torch.arange(48).split(8):
        lengths = torch.randint(1, 20, (8, 1))
        mask = (torch.arange(int(lengths.max())) < lengths).long()
        mask = mask.flip(1) if flipped else mask
        ids = torch.randint(2, 50, mask.shape).where(mask > 0, 1)
        batches.append(Batch((), {"input_ids": ids, "attention_mask": mask}, labels))
    return batches


def texts(batches):
    return {
        int(label): ids[mask > 0].tolist()
        for batch in batches
        for ids, mask, label in zip(*batch.kwargs.values(), batch.target, strict=True)
    }


def test_regrouped_batches_hold_the_same_examples_with_less_padding():
    given = padded_batches()
    made = list(regrouped(given, Pooling()))
    assert texts(made) == texts(given)
    assert sum(batch.size for batch in made) == 48
    before, after = ([batch.inputs.numel() for batch in each] for each in (given, made))
    assert max(after) <= max(before)
    assert sum(after) < 0.8 * sum(before)
    assert all((b.inputs[b.kwargs["attention_mask"] == 0] == 1).all() for b in made)


@pytest.mark.parametrize(("heeds_mask", "flipped"), [(False, False), (True, True)])
def test_batches_stay_where_padding_may_change_the_outputs(heeds_mask, flipped):
    given = padded_batches(flipped)
    made = regrouped(given, Pooling(heeds_mask))
    assert all(new is old for new, old in zip(made, given, strict=True))
