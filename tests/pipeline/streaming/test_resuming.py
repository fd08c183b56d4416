"""A job that is cut off goes on, ends with the same tensors, and mixes nothing else in."""

import errno
import itertools
import json
import shutil

import pytest

import wlra_compress as wlra
from tests.pipeline.streaming.stored import assert_same_files, batches, saved, tensors_of
from wlra_compress.pipeline.streaming import workspace

pytestmark = pytest.mark.filterwarnings("ignore::wlra_compress.OutputChangeWarning")


def cut_off_after(writes, monkeypatch, failure=KeyboardInterrupt):
    """Let so many files be written, and fail in the middle of the next."""
    counter = itertools.count()

    def settle(path):
        if path.suffix != ".sha256" and next(counter) == writes:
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


def stream(folder, out, bits=4):
    options = {"bits": bits, "distill_epochs": 0, "held_out": False, "progress": False}
    return wlra.compress_checkpoint(folder / "in", batches(count=1), out, **options)


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """A folder with a model "in", its "whole" result, and a job that was "cut" in block 1."""
    saved((folder := tmp_path_factory.mktemp("jobs")) / "in", num_hidden_layers=2)
    stream(folder, folder / "whole")

    def settle(path):
        if path.parent.name == "drifted-1":
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workspace, "settle", settle)
        stream(folder, folder / "cut")
    return folder


def flip(path):
    data = bytearray(path.read_bytes())
    data[-2] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-8])


def remove(path):
    path.unlink()


def edit_result(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"result": 10**6}))


def replace_by_dense(path):
    shutil.copytree(path.parents[1] / "dense-0", path.parent, dirs_exist_ok=True)


def damaged_copy(jobs, tmp_path, pattern, damage):
    out = shutil.copytree(jobs / "cut", tmp_path / "out")
    damage(next((out / ".wlra-unfinished").glob(pattern)))
    return out


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("drifted-0/*.safetensors", flip),
        ("drifted-0/*.safetensors", replace_by_dense),
        ("dense-0/*.safetensors", truncate),
        ("dense-sides/*.sha256", remove),
        ("statistics-1-*/shared.safetensors", flip),
        ("solving-0/*.safetensors", remove),
        ("forward-rest.done", edit_result),
        ("solving-0.done", truncate),
        ("given.json", lambda path: path.write_text("[]")),
    ],
)
def test_a_damaged_file_that_is_needed_is_named(jobs, tmp_path, pattern, damage):
    out = damaged_copy(jobs, tmp_path, pattern, damage)
    with pytest.raises(wlra.Error, match=r"is damaged.*Delete .*unfinished to start again"):
        stream(jobs, out)
    assert not tensors_of(out)


@pytest.mark.parametrize("pattern", ["backward-1.done", "solving-0.done", "given.json"])
def test_a_step_whose_record_is_lost_is_taken_again(jobs, tmp_path, pattern):
    stream(jobs, out := damaged_copy(jobs, tmp_path, pattern, remove))
    assert_same_files(out, jobs / "whole")


def test_editing_the_settings_does_not_make_it_another_job(jobs, tmp_path):
    def edit(path):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"bits": "3"}))

    with pytest.raises(wlra.Error, match="is damaged"):
        stream(jobs, damaged_copy(jobs, tmp_path, "given.json", edit), bits=3)


def test_a_folder_that_loads_holds_no_activations_though_the_job_is_killed(
    jobs, tmp_path, monkeypatch
):
    out, rmtree = shutil.copytree(jobs / "cut", tmp_path / "out"), shutil.rmtree

    def killed_at_the_end(path, **options):
        if path == out / ".wlra-unfinished":
            raise KeyboardInterrupt
        rmtree(path, **options)

    monkeypatch.setattr(shutil, "rmtree", killed_at_the_end)
    with pytest.raises(KeyboardInterrupt):
        stream(jobs, out)
    assert_same_files(out, jobs / "whole")
    kinds = {file.parent.name.partition("-")[0] for file in out.glob(".*/*/*.safetensors")}
    assert kinds <= {"backward", "solving"}
