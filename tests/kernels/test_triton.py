"""The Triton kernels compile for a GPU. `devices/in_interpreter.py` checks what they compute."""

import pytest

from wlra_compress.kernels import gpu

triton = pytest.importorskip("triton")

SHARED_MEMORY = 99 * 1024
"""The most that a program gets on a desktop GPU since Ampere."""


@pytest.mark.parametrize("tiling", [None, *gpu.PRODUCTS.values()], ids=str)
def test_the_largest_case_fits_a_desktop_gpu(tiling, tmp_path, monkeypatch):
    from wlra_compress.kernels import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = triton_kernels.multiply if tiling else triton_kernels.unpack_rows
    constants = {"ITEMS": tiling.items} if tiling else {}
    down, across, _, warps, stages = tiling or gpu.UNPACKING
    constants |= {
        "BITS": 7,
        "MIDDLE": 63.5,
        "RUN": 4,
        "ALIGNED": False,
        "DOWN": down,
        "ACROSS": across,
    }
    types = dict.fromkeys(["count", "rows", "columns", "height", "width"], "i32")
    types |= {"codes": "*u8", "indices": "*i64", "scale": "*bf16", "column_scale": "*bf16"}
    types |= dict.fromkeys(constants, "constexpr")
    signature = {argument: types.get(argument, "*fp32") for argument in kernel.arg_names}
    compiled = triton.compile(
        triton.compiler.ASTSource(kernel, signature, constants),
        triton.backends.compiler.GPUTarget("cuda", 86, 32),
        {"num_warps": warps, "num_stages": stages},
    )
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert compiled.metadata.shared <= 0.75 * SHARED_MEMORY
