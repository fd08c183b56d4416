"""`wlra gguf`."""

import signal
from pathlib import Path

import pytest

from tests.cli.test_hugging_face import CONFIGS, lines, save_tiny  # noqa: F401
from tests.deploy.gguf.templates import prepared, write_template
from wlra_compress.pipeline.streaming.solver import BlockSolver

LINE = "gguf tiny --template f16.gguf --data lines.txt --length 12 --examples 4"


@pytest.fixture(autouse=True)
def _model_and_template(lines, monkeypatch):  # noqa: F811
    monkeypatch.setitem(CONFIGS, "GPT2", CONFIGS["GPT2"] | {"n_layer": 2, "n_embd": 32})
    write_template(save_tiny("GPT2LMHeadModel"), "f16.gguf")


def test_it_goes_on_after_ctrl_c_and_reports_the_file(wlra, monkeypatch):
    line = f"{LINE} --max-bytes 32KB --out new/small.gguf"
    with monkeypatch.context() as patch:
        patch.setattr(
            BlockSolver, "_solve_late", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        code, _, err = wlra.run(line)
    assert code and "Run the same again" in err and "Traceback" not in err
    monkeypatch.setattr(BlockSolver, "_solve_block", lambda *_: pytest.fail("solved twice"))
    found = wlra.json(line)
    assert found["report"]["bytes_after"] == Path("new/small.gguf").stat().st_size <= 32_000
    assert found["perplexity"]["compressed"] == pytest.approx(found["perplexity"]["dense"], 0.02)
    assert [path.name for path in Path("new").iterdir()] == ["small.gguf"]


def test_the_f16_file_and_a_preset_are_enough(wlra):
    prepared(Path(), max_position_embeddings=64)
    # Another model's files lie beside it.
    save_tiny("GPT2LMHeadModel").save_pretrained(".")
    line = "gguf f16.gguf --like Q4_K_M --length 12 --examples 4"
    report = wlra.json(line)["report"]
    assert report["bytes_after"] == Path("model.gguf").stat().st_size < report["bytes_before"] / 2
    assert 0 < report["own_divergence"] == report["divergence"] < 0.1
    assert "on the held-out data" in wlra.text(line, "--data", "lines.txt")


def test_refusals_name_the_flags(wlra):
    assert "--like Q4_K_M, --max-bytes or --shrink" in wlra.refusal(LINE)
    assert "needs that as its --template" in wlra.refusal("gguf tiny --like Q4_0")
    assert "Raise --max-bytes" in wlra.refusal(LINE, "--shrink", 50)
    assert "Hugging Face" in wlra.refusal(LINE.replace("tiny", "lines.txt"), "--shrink", 2)
