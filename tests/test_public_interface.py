"""Programs written against a release keep working: arguments may be added, and none may go."""

import inspect
import json
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

PINNED = json.loads(Path(__file__).with_name("public_interface.json").read_text())
SUBPACKAGES = ["wlra_compress.lowrank", "wlra_compress.recipe"]
# Users get these from the library, and never construct them.
NOT_CONSTRUCTED = {
    "Error",
    "OutputChangeWarning",
    "SlowKernelWarning",
    "Statistics",
    "Fit",
    "Completion",
    "Weights",
    "__version__",
}


def find(path):
    module, _, name = path.partition(":")
    return reduce(getattr, name.split("."), import_module(module))


def arguments(path):
    """Spell out the arguments of `module:name`, with a * before the keyword-only ones."""
    return [
        {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        + p.name
        + "..." * (p.kind is p.VAR_POSITIONAL)
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(find(path)).parameters.values()
    ]


def exported(module):
    return {f"{module}:{name}" for name in set(import_module(module).__all__) - NOT_CONSTRUCTED}


def members(module):
    """List the public methods and properties of the classes that `module` exports."""
    classes = {name: find(f"{module}:{name}") for name in import_module(module).__all__}
    return {
        f"{module}:{name}.{member}"
        for name, cls in classes.items()
        if inspect.isclass(cls)
        for member, value in inspect.getmembers(cls)
        if not member.startswith("_") and not hasattr(tuple, member)
        if inspect.isroutine(value) or isinstance(value, property)
    }


@pytest.mark.parametrize("path", [path for path in PINNED if PINNED[path] is not None])
def test_a_signature_only_grows(path):
    pinned, actual = PINNED[path].split(), arguments(path)
    positional = [argument for argument in pinned if not argument.startswith("*")]
    assert actual[: len(positional)] == positional
    assert set(pinned) <= set(actual)
    assert all("=" in argument for argument in set(actual) - set(pinned))


def test_a_property_stays():
    """The file pins a property as null."""
    for path in (path for path in PINNED if PINNED[path] is None):
        assert not callable(find(path)), path


@pytest.mark.parametrize("module", ["wlra_compress", *SUBPACKAGES])
def test_every_public_name_is_pinned(module):
    assert exported(module) - PINNED.keys() == set()


@pytest.mark.parametrize("module", ["wlra_compress", *SUBPACKAGES])
def test_every_pinned_name_is_still_exported(module):
    names = {path.split(":")[1].split(".")[0] for path in PINNED if path.startswith(f"{module}:")}
    assert names <= set(import_module(module).__all__)


@pytest.mark.parametrize("module", SUBPACKAGES)
def test_every_public_method_and_property_is_pinned(module):
    assert members(module) - PINNED.keys() == set()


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


@pytest.mark.parametrize(
    "path",
    [
        "checkpoint:reshape_for",
        "compressor:Result",
        "evaluation:Evaluation",
        "exporting:export_onnx",
        "inference:for_inference",
        "latency:Latency",
        "pipeline:compress",
        "recording:record",
        "report:LayerReport",
        "tuning:finetune",
        "layers:take_inventory",
        "layers:unwrap",
        "layers.forms.low_rank:LowRankLinear",
        "layers.forms.rounded:RoundedLayer",
        "layers.forms.rounded_factors:RoundedFactors",
        "layers.forms.rounded_separable:RoundedSeparable",
        "layers.packed_matrix:PackedMatrix",
        "rounding.grid:Grid",
        "deployment.frozen:FrozenLayer",
        "deployment.summary:InferenceReport",
        "recipe.batches:Batches",
        "recipe.jobs.run:run_recipe",
    ],
)
def test_an_old_import_path_gives_todays_object(path):
    found = find(f"wlra_compress.{path}")
    assert getattr(sys.modules[found.__module__], found.__name__) is found


def test_a_path_that_never_was_is_still_missing():
    for name in ("nothing", "rounding.nothing"):
        with pytest.raises(ModuleNotFoundError):
            import_module(f"wlra_compress.{name}")
