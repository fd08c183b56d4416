"""Programs written against a release keep working: arguments may be added, and none may go."""

import inspect
import json
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import wlra_compress as wlra

PINNED = json.loads(Path(__file__).with_name("public_interface.json").read_text())


def arguments(path):
    """Spell out the arguments of `module:name`, with a * before the keyword-only ones."""
    module, _, name = path.partition(":")
    function = reduce(getattr, name.split("."), import_module(module))
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("path", PINNED)
def test_a_signature_only_grows(path):
    pinned, actual = PINNED[path].split(), arguments(path)
    positional = [argument for argument in pinned if not argument.startswith("*")]
    assert actual[: len(positional)] == positional
    assert set(pinned) <= set(actual)
    assert all("=" in argument for argument in set(actual) - set(pinned))


def test_every_public_name_is_pinned():
    names = set(wlra.__all__) - {"Error", "Statistics", "__version__"}
    assert {f"wlra_compress:{name}" for name in names} <= PINNED.keys()


def test_importing_loads_no_extra_and_changes_no_setting():
    program = """
import sys, torch

def settings():
    return (
        torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
        torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32,
    )

before = settings()
from wlra_compress import *
assert settings() == before
print(*{"torchvision", "transformers", "sklearn", "scipy", "matplotlib", "onnx"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr
