"""The Triton kernels compile for a GPU. `devices/in_interpreter.py` checks what they compute."""

import pytest

from wlra_compress.kernels import gpu

triton = pytest.importorskip("triton")


@pytest.mark.parametrize("bits", [3, 4])
@pytest.mark.parametrize(("name", "second"), [("multiply", "*fp32"), ("unpack_rows", "*i64")])
def test_it_compiles_for_an_a100(name, second, bits, tmp_path, monkeypatch):
    from wlra_compress.kernels import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(triton_kernels, name)
    types = ["*fp32", second, "*u8", "*i16", *["i32"] * 5, "fp32", *["constexpr"] * 3]
    signature = dict(zip(kernel.arg_names, types, strict=True))
    source = triton.compiler.ASTSource(kernel, signature, {"BITS": bits} | gpu.BLOCKS)
    compiled = triton.compile(source, target=triton.backends.compiler.GPUTarget("cuda", 80, 32))
    assert ".target sm_80" in compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
