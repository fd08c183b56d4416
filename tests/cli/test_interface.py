"""Flags and keys are kept for ever: a change here breaks someone's script or recipe."""

import re
import subprocess
import sys

import pytest
from typer.main import get_command

from wlra_compress import Error, __version__
from wlra_compress.cli import main
from wlra_compress.cli.application import app
from wlra_compress.pipeline.solving.methods import METHODS
from wlra_compress.tasks.datasets import READERS
from wlra_compress.tasks.mlp import ACTIVATIONS
from wlra_compress.tasks.settings import Recipe

READING = "data data-dir model activation normalize examples length batch-size device dtype"
READING += " text-columns feature-columns label-column header encoding image-size mean std"
READING += " decimal skip-lines missing-labels"
SHRINKING = "method rank keep multiple targets ignore max-memory seed out"
SHRINKING += " shrink bits entropy distill-epochs refit biases fold-norms exact-inputs runtime"
TUNING = "max-parameters max-drop max-bytes minimize keep-flops tune-epochs tune-lr latency"
TABLE = " encoding decimal skip-lines"
FLAGS = {
    "run": f"{READING.removeprefix('data ').replace('model ', '').replace('length ', '')} set"
    f" {SHRINKING} {TUNING}",
    "compress": f"{READING} {SHRINKING} {TUNING} stream",
    "sweep": f"{READING} {SHRINKING}",
    "evaluate": f"{READING} all original latency onnx",
    "export": f"{READING} out int8 tolerance cache",
    "predict": f"{READING.replace('examples ', '')} out raw",
    "check-device": "width",
    "gguf": "like template data out length max-bytes shrink ignore max-memory seed text-columns"
    " header encoding skip-lines examples batch-size device dtype",
    "inspect": "",
    "approximate": "rank method ridge seed out weights uncertainty header index" + TABLE,
    "complete": "rank seed out weights uncertainty header index" + TABLE,
}
KEYS = """
    dataset data_dir normalize checkpoint hidden activation epochs lr batch_size examples method
    rank keep max_parameters max_drop multiple targets ignore max_memory tune_epochs tune_lr
    device seed shrink max_bytes bits entropy minimize distill_epochs refit biases keep_flops dtype
    text_columns feature_columns label_column header encoding image_size compare mean std schedule
    compress_epoch runtime fold_norms compare_rank latency decimal skip_lines missing_labels
    exact_inputs
"""


def test_flags_are_pinned():
    found = {
        name: {flag for p in command.params for flag in p.opts if flag.startswith("--")}
        for name, command in get_command(app).commands.items()
    }
    assert found == {
        name: {f"--{flag}" for flag in f"{flags} json debug".split()}
        for name, flags in FLAGS.items()
    }


def test_config_keys_are_pinned():
    assert set(Recipe.model_fields) == set(KEYS.split())


def test_the_manual_names_every_flag_and_key(request):
    manual = (request.config.rootpath / "docs" / "commands.md").read_text()
    assert set(" ".join(FLAGS.values()).split()) <= set(re.findall(r"--([\w-]+)", manual))
    assert set(KEYS.split()) <= set(re.findall(r"`(\w+)`", manual))


def test_help_names_every_choice(wlra):
    text = wlra.text("compress --help")
    for flag, choices in {"method": METHODS, "data": READERS, "activation": ACTIVATIONS}.items():
        entry = re.search(rf"^  --{flag} (.*?)^  -", text, re.MULTILINE | re.DOTALL)[1]
        assert set(choices) <= set(re.findall(r"\w+", entry))
    assert wlra.text("--version") == f"{__version__}\n"


def test_help_imports_nothing_slow():
    code = f"""
import contextlib, sys
from wlra_compress.cli import main
for command in [[], *([name] for name in {list(FLAGS)})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
assert not {{"torch", "numpy"}} & set(sys.modules)
"""
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    assert child.stdout.count("Usage: wlra") == 1 + len(FLAGS)


@pytest.mark.parametrize("line", ["inspect nowhere --debug", "--debug inspect nowhere"])
def test_debug_lets_the_error_through(wlra, line):
    assert "nowhere" in wlra.refusal("inspect nowhere --json")
    with pytest.raises(Error, match="nowhere"):
        main(line.split())


def test_an_unforeseen_failure_is_one_short_harmless_line(wlra, monkeypatch):
    def fail(_):
        raise KeyError("\x1b[2J" + "long\n" * 5000)

    monkeypatch.setattr("wlra_compress.storage.checkpoint.describe", fail)
    code, out, err = wlra.run("inspect .")
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert len(err) < 2000
    assert "\x1b" not in err
    assert err.endswith("Add --debug to see where.\n")
