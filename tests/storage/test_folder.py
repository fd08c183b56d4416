"""Whatever happens during a save, the folder holds the old model or the new one."""

import errno
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from stat import S_ISDIR

import pytest
import torch

import wlra_compress as wlra
from tests.models import mlp
from wlra_compress import files
from wlra_compress.storage import transaction, writer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and uses resource limits")


def at_rank(rank):
    return wlra.compress(mlp(), rank=rank, method="svd").model


def in_a_child(work):
    """Run `work` in a forked process, and return its exit code or minus its signal."""
    child = os.fork()
    if child == 0:
        try:
            work()
            os._exit(0)
        except wlra.Error:
            os._exit(3)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def save_until_change(model, folder, last):
    """Kill a save at the first line of the writers after its `last` change to the folder."""
    states = []

    def tracer(frame, event, _):
        if frame.f_code.co_filename not in (files.__file__, writer.__file__, transaction.__file__):
            return None
        state = {path: path.stat().st_size for path in folder.rglob("*")}
        if states[-1:] != [state]:
            states.append(state)
        if len(states) > last:
            os.kill(os.getpid(), signal.SIGKILL)
        return tracer

    def work():
        sys.settrace(tracer)
        wlra.save(model, folder)

    return in_a_child(work)


def assert_holds_one_of(folder, models):
    loaded = wlra.load(folder)
    (model,) = (model for model in models if model.fc1.rank == loaded.fc1.rank)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    return model


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_after_any_change(tmp_path):
    models, outcomes = [at_rank(rank) for rank in (2, 3)], set()
    (tmp_path / "notes.txt").write_text("mine")
    wlra.save(models[0], tmp_path)
    # Each save starts from whatever the killed one before it left.
    for changes in count(1):
        old = assert_holds_one_of(tmp_path, models)
        code = save_until_change(models[old is models[0]], tmp_path, changes)
        outcomes.add((code, assert_holds_one_of(tmp_path, models) is old))
        if code != -signal.SIGKILL:
            break
    assert outcomes == {(-signal.SIGKILL, True), (-signal.SIGKILL, False), (0, False)}
    assert {path.name for path in tmp_path.iterdir()} == {
        "manifest.json",
        "model.safetensors",
        "notes.txt",
    }


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("room", [0, 500, 2500])
def test_a_disk_that_fills_up(tmp_path, room):
    import resource

    old, new = at_rank(2), at_rank(5)
    wlra.save(old, tmp_path)

    def work():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        wlra.save(new, tmp_path)

    assert in_a_child(work) == 3
    assert_holds_one_of(tmp_path, [old])
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["manifest.json", "model.safetensors"])
def test_a_file_that_is_not_ours_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(wlra.Error, match="not ours"):
        wlra.save(at_rank(2), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["model", "statistics"])
def test_the_temporary_file_of_a_killed_writer_is_cleared(kind, tmp_path):
    stats = wlra.calibrate(mlp(), torch.randn(8, 24))
    savers = {
        "model": lambda: wlra.save(at_rank(2), tmp_path),
        "statistics": lambda: stats.save(tmp_path / "stats"),
    }

    def killed_while_writing():
        import resource

        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
        savers[kind]()

    assert in_a_child(killed_while_writing) == -signal.SIGXFSZ
    assert any(tmp_path.iterdir())
    savers[kind]()
    assert not list(tmp_path.rglob(".*"))


def test_a_file_system_without_chmod_or_a_sync_of_folders(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOTSUP, "not supported")

    fsync = os.fsync
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(
        os, "fsync", lambda f: (refuse if S_ISDIR(os.fstat(f).st_mode) else fsync)(f)
    )
    wlra.save(model := at_rank(2), tmp_path)
    assert_holds_one_of(tmp_path, [model])


@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_every_file_follows_the_umask(umask, tmp_path):
    old = os.umask(umask)
    try:
        wlra.save(at_rank(2), tmp_path)
        wlra.calibrate(mlp(), torch.randn(8, 24)).save(tmp_path / "stats")
    finally:
        os.umask(old)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o666 & ~umask] * 3


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
def test_sparse_and_complex_buffers_are_saved(layout, dtype, tmp_path):
    def build():
        model, matrix = mlp(), torch.randn(5, 5, dtype=dtype) * (torch.rand(5, 5) < 0.3)
        model.register_buffer(
            "graph", matrix if layout == torch.strided else matrix.to_sparse(layout=layout)
        )
        return model

    small = wlra.compress(build(), torch.randn(8, 24), rank=2, inplace=True).model
    wlra.save(small, tmp_path)
    torch.testing.assert_close(wlra.load(tmp_path, build()).graph, small.graph, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("flock", [True, False])
def test_writers_and_a_reader_at_once(flock, tmp_path, monkeypatch):
    if not flock:
        monkeypatch.setattr(files, "_flock", lambda *_: False)
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    models, folder = [at_rank(rank) for rank in (2, 3)], tmp_path / "model"
    wlra.save(models[0], folder)
    with ThreadPoolExecutor() as pool:
        saves = [lambda m=m: [wlra.save(m, folder) for _ in range(20)] for m in models]
        writers = [pool.submit(save) for save in saves]
        while not all(writer.done() for writer in writers):
            assert_holds_one_of(folder, models)
    assert not any(writer.exception() for writer in writers)
    assert len(list(folder.iterdir())) == 2


def test_equal_models_give_equal_files(tmp_path):
    model, found = at_rank(2), set()
    for _ in range(8):
        wlra.save(model, tmp_path)
        found.add((tmp_path / "model.safetensors").read_bytes())
    assert len(found) == 1


def test_a_killed_save_of_an_earlier_release_opens(tmp_path):
    old, new = at_rank(2), at_rank(3)
    wlra.save(old, tmp_path / "old")
    wlra.save(new, tmp_path)
    (tmp_path / "manifest.json").rename(tmp_path / "manifest.pending.json")
    (tmp_path / "old/manifest.json").rename(tmp_path / "manifest.json")
    assert_holds_one_of(tmp_path, [new])
    wlra.save(old, tmp_path)
    assert not (tmp_path / "manifest.pending.json").exists()


def test_a_pending_change_cannot_reach_outside_of_its_folder(tmp_path):
    wlra.save(at_rank(2), folder := tmp_path / "model")
    (tmp_path / "mine").touch()
    (folder / ".wlra-commit").mkdir()
    (folder / ".wlra-commit/.wlra-remove.json").write_text('["../mine"]')
    with pytest.raises(wlra.Error, match="outside"):
        wlra.load(folder)
    assert (tmp_path / "mine").exists()


@pytest.mark.parametrize("save", [wlra.save, lambda model, folder: model.save_pretrained(folder)])
def test_an_abandoned_jobs_activations_go_when_a_model_is_saved_there(save, tmp_path):
    from tests.hosts.families import small

    (work := tmp_path / ".wlra-unfinished").mkdir()
    (work / "dense-0.safetensors").write_bytes(b"activations")
    save(small("llama", "rank"), tmp_path)
    assert not work.exists()
