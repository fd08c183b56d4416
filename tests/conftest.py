import gc
import os
from pathlib import Path

import pytest

# The workers fill the cores already. Their children inherit this, and so does NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")

import torch

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
COMPILED = """
    products.multiply lookups.look_up pictures.quantize recurrences.run
    feedback.round_tiles ans.encode ans.decode
"""


def pytest_sessionstart(session):
    """Fill the cache of compiled code, so that no test finds the compiler's message on stderr."""
    from wlra_compress.kernels.library import state

    if not hasattr(session.config, "workerinput"):
        for name in COMPILED.split():
            state.functions[name]


@pytest.fixture(autouse=True, scope="module")
def _imports_out_of_the_collectors_way():
    """The libraries leave about a million objects, which each full collection would visit."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded_on_one_thread():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return SHARED_DATA
