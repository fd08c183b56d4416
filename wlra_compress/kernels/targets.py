"""The instruction sets that the kernels are compiled for. They differ in the dot product alone.

`dot(sums, codes, inputs, bits)` takes vectors of 16 lanes, each of which holds four unsigned codes
or four signed inputs. It adds the four products of each lane to that lane of `sums`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir

LANES = 16
NARROW_BITS = 5
"""With `narrow_sums`, the products of codes up to this width add up in 16 bits at first."""

_LONG = ir.IntType(64)


def _vector(bits: int, size: int = 32 * LANES) -> Any:
    return ir.VectorType(ir.IntType(bits), size // bits)


_INTS = _vector(32)


def shuffled(builder: Any, first: Any, second: Any, pattern: Iterable[int]) -> Any:
    indices = list(pattern)
    return builder.shuffle_vector(first, second, _vector(32, 32 * len(indices))(indices))


def _instruction(name: str, size: int, widths: tuple[int, ...], builder: Any, *vectors: Any) -> Any:
    """Apply an instruction for registers of `size` bits to each part of longer `vectors`.

    `widths` has the bits of an entry of its result, and then those of each operand.
    """
    result, *operands = (_vector(bits, size) for bits in widths)
    name, kind = f"llvm.{name}", ir.FunctionType(result, operands)
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    lanes, parts = size // 32, []
    for first in range(0, LANES, lanes):
        pieces = (shuffled(builder, each, each, range(first, first + lanes)) for each in vectors)
        part = builder.call(function, list(map(builder.bitcast, pieces, operands)))
        parts.append(builder.bitcast(part, _vector(32, size)))
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffled(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _at_most(builder: Any, bits: Any, most: int) -> Any:
    return builder.icmp_signed("<=", bits, _LONG(most))


def _centred(builder: Any, codes: Any, bits: Any) -> Any:
    """Turn 8-bit codes into signed bytes, which are less by 128."""
    return builder.select(_at_most(builder, bits, 7), codes, builder.xor(codes, _INTS(0x80808080)))


def _vnni(size: int, builder: Any, sums: Any, codes: Any, inputs: Any, bits: Any) -> Any:
    return _instruction(
        f"x86.avx512.vpdpbusd.{size}", size, (32,) * 4, builder, sums, codes, inputs
    )


def _neon(builder: Any, sums: Any, codes: Any, inputs: Any, bits: Any) -> Any:
    operands = sums, _centred(builder, codes, bits), inputs
    return _instruction("aarch64.neon.sdot.v4i32.v16i8", 128, (32, 32, 8, 8), builder, *operands)


def _add_pairs(builder: Any, sums: Any) -> Any:
    return _instruction("x86.avx2.pmadd.wd", 256, (32, 16, 16), builder, sums, _INTS(0x10001))


def _avx2(builder: Any, sums: Any, codes: Any, inputs: Any, bits: Any) -> Any:
    multiply = partial(_instruction, "x86.avx2.pmadd.ub.sw", 256, (16, 8, 8), builder)
    with_sign = partial(_instruction, "x86.avx2.psign.b", 256, (8, 8, 8), builder)
    # Two products of unsigned 8-bit codes would saturate, so the inputs take the codes' signs.
    signed = _centred(builder, codes, bits)
    of_bytes = multiply(with_sign(signed, signed), with_sign(inputs, signed))
    pairs = builder.select(_at_most(builder, bits, 7), multiply(codes, inputs), of_bytes)
    narrow = builder.add(*(builder.bitcast(each, _vector(16)) for each in (sums, pairs)))
    wide = builder.add(sums, _add_pairs(builder, pairs))
    return builder.select(
        _at_most(builder, bits, NARROW_BITS), builder.bitcast(narrow, _INTS), wide
    )


def _portable(builder: Any, sums: Any, codes: Any, inputs: Any, bits: Any) -> Any:
    shorts, ints = _vector(16), _vector(32, 64 * LANES)
    codes, inputs = builder.bitcast(codes, shorts), builder.bitcast(inputs, shorts)
    for shift in (0, 8):
        code = builder.and_(builder.lshr(codes, shorts(shift)), shorts(255))
        value = builder.ashr(builder.shl(inputs, shorts(8 - shift)), shorts(8))
        products = builder.mul(builder.sext(code, ints), builder.sext(value, ints))
        halves = (shuffled(builder, products, products, range(odd, 2 * LANES, 2)) for odd in (0, 1))
        sums = builder.add(sums, builder.add(*halves))
    return sums


class Target(NamedTuple):
    features: tuple[str, ...]
    """What the processor must have, by LLVM's names. The code uses nothing more."""
    dot: Callable[..., Any]
    tiles: int = 1
    """The vectors of sums that the registers hold for each of six rows of inputs."""
    narrow_sums: bool = False
    byte_offset: int = 0
    """What its dot product subtracts from 8-bit codes."""

    def functions(self) -> str:
        """Write the LLVM module that defines what the numba source leaves open."""
        module = ir.Module()

        def define(name: str, result: Any, *arguments: Any) -> tuple[Any, Any]:
            function = ir.Function(module, ir.FunctionType(result, arguments), f"wlra_{name}")
            return ir.IRBuilder(function.append_basic_block()), function.args

        for name in ("tiles", "narrow_sums", "byte_offset"):
            define(name, _LONG)[0].ret(_LONG(int(getattr(self, name))))
        builder, arguments = define("dot", _INTS, _INTS, _INTS, _INTS, _LONG)
        builder.ret(self.dot(builder, *arguments))
        builder, (sums, bits) = define("widen", _INTS, _INTS, _LONG)
        if self.narrow_sums:
            is_narrow = _at_most(builder, bits, NARROW_BITS)
            sums = builder.select(is_narrow, _add_pairs(builder, sums), sums)
        builder.ret(sums)
        return str(module)


_AVX2 = "avx2", "fma", "bmi", "bmi2", "lzcnt"
_AVX512 = *_AVX2, "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512vnni"

TARGETS = {
    "avx512vbmi": Target((*_AVX512, "avx512vbmi"), partial(_vnni, 512), tiles=4),
    "avx512": Target(_AVX512, partial(_vnni, 512), tiles=4),
    "avxvnni": Target((*_AVX2, "avxvnni"), partial(_vnni, 256)),
    "avx2": Target(_AVX2, _avx2, narrow_sums=True, byte_offset=128),
    "neon": Target(("dotprod",), _neon, byte_offset=128),
    "portable": Target((), _portable),
}
"""Fastest first."""
