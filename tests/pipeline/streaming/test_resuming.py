"""A job that is cut off goes on, ends with the same tensors, and mixes nothing else in."""

import errno
import itertools

import pytest

import wlra_compress as wlra
from tests.pipeline.streaming.stored import assert_same_files, batches, saved, tensors_of
from wlra_compress.pipeline.streaming import workspace

pytestmark = pytest.mark.filterwarnings("ignore::wlra_compress.OutputChangeWarning")


def cut_off_after(writes, monkeypatch, failure=KeyboardInterrupt):
    """Let so many files be written, and fail in the middle of the next."""
    counter = itertools.count()

    def settle(path):
        if next(counter) == writes:
            path.write_bytes(path.read_bytes()[:20])
            raise failure

    monkeypatch.setattr(workspace, "settle", settle)
    return counter


@pytest.mark.parametrize("size", [{"shrink": 6}, {"shrink": 8, "entropy": True}])
def test_cut_off_again_and_again_it_ends_with_the_same_tensors(tmp_path, monkeypatch, size):
    saved(source := tmp_path / "in", tie_word_embeddings=True, num_hidden_layers=2)
    data, out = batches(count=2), tmp_path / "out"
    counter = cut_off_after(-1, monkeypatch)
    expected = wlra.compress_checkpoint(source, data, tmp_path / "whole", **size)
    total, runs = next(counter), 0
    while runs := runs + 1:
        cut_off_after(11, monkeypatch)
        try:
            result = wlra.compress_checkpoint(source, data, out, **size)
            break
        except KeyboardInterrupt as stop:
            assert "Run the same again" in stop.__notes__[0] and runs < total / 4
        with pytest.raises(wlra.Error, match="has not ended"):
            wlra.load(out)
    assert runs > 4 and result.report == expected.report
    assert_same_files(out, tmp_path / "whole")


def test_an_older_model_stays_whole_and_another_job_is_not_mixed_in(tmp_path, monkeypatch):
    dense, out = saved(source := tmp_path / "in"), tmp_path / "out"
    wlra.save(wlra.compress(dense, method="svd", rank=4).model, out)
    before = tensors_of(out)
    cut_off_after(60, monkeypatch, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(wlra.Error, match=r"No space left.*it goes on from its last finished"):
        wlra.compress_checkpoint(source, batches(), out, bits=4)
    assert wlra.load(out).model.layers[0].mlp.up_proj.rank == 4
    assert tensors_of(out).keys() == before.keys()
    saved(tmp_path / "other", seed=1)
    others = {
        "other bits 4": (source, batches(), 3),
        "other data": (source, batches(seed=1), 4),
        "other weights": (tmp_path / "other", batches(), 4),
    }
    for message, (model, data, bits) in others.items():
        with pytest.raises(wlra.Error, match=message):
            wlra.compress_checkpoint(model, data, out, bits=bits)
    assert wlra.compress_checkpoint(source, batches(), out, bits=4).model.lm_head.bits == (4,)
    assert not (out / "model.safetensors").exists() and not (out / "manifest.json").exists()
