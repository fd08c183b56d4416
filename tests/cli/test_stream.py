"""`wlra compress --stream`."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import transformers

from tests.cli.test_hugging_face import CONFIGS, lines, save_tiny  # noqa: F401
from tests.pipeline.streaming.stored import assert_same_files
from wlra_compress.cli import streaming
from wlra_compress.pipeline.streaming.solver import BlockSolver

LINE = "compress tiny --data lines.txt --length 12 --examples 12 --bits 4"


@pytest.fixture(autouse=True)
def _several_blocks(lines, monkeypatch):  # noqa: F811
    monkeypatch.setitem(CONFIGS["GPT2"], "n_layer", 4)
    save_tiny("GPT2LMHeadModel")


def test_the_folder_serves_as_any_other_and_scores_as_reported(wlra):
    reported = wlra.json(f"{LINE} --stream --out small")["perplexity"]
    scores = wlra.json("evaluate small --data lines.txt --examples 12 --original tiny")["scores"]
    assert [each["quality"] for each in scores] == pytest.approx([*reported.values()], rel=1e-4)
    assert transformers.AutoTokenizer.from_pretrained("small").encode("w0 w5") == [4, 9]
    assert wlra.json("inspect small")["tensor_bytes"] == scores[1]["bytes"]
    assert ": perplexity " in Path("small/report.txt").read_text().splitlines()[0]


def test_a_model_that_would_not_fit_is_streamed_and_says_so(wlra, monkeypatch):
    assert "streamed" not in wlra.run(LINE)[2]
    monkeypatch.setattr(streaming, "free_bytes", lambda _: 1000)
    code, _, err = wlra.run(LINE)
    assert code == 0 and "1 KB are free, so the model is streamed" in err
    assert Path("runs/compressed/model.safetensors.index.json").exists()
    assert "streamed" not in wlra.run(LINE, "--no-stream")[2]
    assert not list(Path("runs/compressed").glob("model-*"))


def test_ctrl_c_says_how_to_go_on(wlra, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            BlockSolver, "_solve_late", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        code, _, err = wlra.run(LINE, "--stream")
    assert code and "Run the same again" in err and "Traceback" not in err
    monkeypatch.setattr(BlockSolver, "_solve_block", lambda *_: pytest.fail("solved twice"))
    code, _, err = wlra.run(LINE)
    assert code == 0 and "holds an unfinished job" in err


def test_after_a_kill_it_ends_with_the_same_tensors(wlra, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    command = [sys.executable, "-m", "wlra_compress", *LINE.split(), "--stream", "--out", "killed"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not Path("killed/.wlra-unfinished/solving-0.done").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert "has not ended" in wlra.refusal("inspect killed")
    for out in ("killed", "whole"):
        wlra.text(LINE, "--stream", "--out", out)
    assert_same_files(Path("killed"), Path("whole"))


@pytest.mark.parametrize("flags", ["--method kfac", "--tune-epochs 1", "--latency"])
def test_what_needs_the_whole_model_is_refused(wlra, flags):
    assert "needs the whole model" in wlra.refusal(f"{LINE} --stream {flags}")
