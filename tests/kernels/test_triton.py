"""The Triton kernels compile for a GPU. `devices/in_interpreter.py` checks what they compute."""

import pytest

triton = pytest.importorskip("triton")


@pytest.mark.parametrize(("name", "items"), [("multiply", 1), ("multiply", 16), ("unpack_rows", 0)])
def test_it_compiles_for_an_a100(name, items, tmp_path, monkeypatch):
    from wlra_compress.kernels import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(triton_kernels, name)
    constants = {"BITS": 3, "RUN": 8, "ALIGNED": False, "DOWN": 16, "ACROSS": 64}
    constants |= {"ITEMS": items} if items else {}
    types = dict.fromkeys(["count", "rows", "columns", "height", "width"], "i32")
    types |= {"codes": "*u8", "indices": "*i64"} | dict.fromkeys(constants, "constexpr")
    signature = {argument: types.get(argument, "*bf16") for argument in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=triton.backends.compiler.GPUTarget("cuda", 80, 32))
    assert ".target sm_80" in compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
