"""Importing the package is light, and changes nothing in torch."""

import subprocess
import sys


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
heavy = {"torchvision", "transformers", "sklearn", "scipy", "matplotlib", "onnx", "clevercsv"}
print(*heavy & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr
