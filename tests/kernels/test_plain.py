import shutil

import pytest
import torch

from tests.kernels.cases import random_matrix
from wlra_compress.kernels import plain


@pytest.mark.skipif(not shutil.which("g++"), reason="inductor needs a C++ compiler")
def test_inductor_compiles_a_short_last_block_rightly():
    matrix, x = random_matrix(130, 1440, 4), torch.randn(9, 1440)

    def both(x):
        rows = plain.dequantize(matrix, torch.arange(130))
        return rows * 2 + 1, plain.quantize_inputs(x, 16, matrix) + 1

    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(both, fullgraph=True)(x), both(x), atol=1e-3, rtol=0)
