"""Whatever happens during a save, the folder holds the old model or the new one."""

import os
import signal
import sys
from itertools import count

import pytest
import torch

import wlra_compress as wlra
from tests.models import mlp
from wlra_compress import files
from wlra_compress.storage import folder as folder_module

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


def save_until_line(model, folder, last):
    lines = count(1)

    def tracer(frame, event, _):
        if frame.f_code.co_filename not in (files.__file__, folder_module.__file__):
            return None
        if event == "line" and next(lines) == last:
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
def test_a_kill_at_any_line(tmp_path):
    models, outcomes = [at_rank(rank) for rank in (2, 3)], set()
    (tmp_path / "notes.txt").write_text("mine")
    wlra.save(models[0], tmp_path)
    # Each save starts from whatever the killed one before it left.
    for line in count(1):
        old = assert_holds_one_of(tmp_path, models)
        code = save_until_line(models[old is models[0]], tmp_path, line)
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
