"""Vectors of a fixed length, with the usual operators. LLVM splits them into what a processor has.

Only the functions at the end depend on the processor, and `targets.py` defines those.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from wlra_compress.kernels.source.language import Typed, declared
from wlra_compress.kernels.targets import LANES, shuffled

Vector: TypeAlias = Any

TINY, INFINITY = 2.0**-126, 0x7F800000
"""The least normal float32, and the bits of its infinity."""
MAGIC, MAGIC_BITS = 1.5 * 2**23, 0x4B400000
"""Adding this float32 leaves the nearest integer in the low bits."""


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, length: int) -> None:
        self.element, self.length = element, length
        self.is_float = isinstance(element, types.Float)
        super().__init__(f"{element}x{length}")


@register_model(VectorType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.length))


IntVector, FloatVector = VectorType(types.int32, LANES), VectorType(types.float32, LANES)
ByteVector = VectorType(types.int8, 4 * LANES)


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: VectorType) -> Any:
    if given == kind:
        return value
    number = context.cast(builder, value, given, kind.element)
    first = builder.insert_element(context.get_value_type(kind)(None), number, cgutils.int32_t(0))
    return shuffled(builder, first, first, [0] * kind.length)


def _define(function: Any, for_integers: str, for_floats: str = "") -> None:
    """Apply `function` to each entry of a vector, with another vector or with a number."""

    @type_callable(function)
    def _type(context: Any) -> Callable[..., Any]:
        return lambda a, b: a if isinstance(a, VectorType) else None

    @lower_builtin(function, VectorType, types.Any)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, given = signature.args
        other = _spread(context, builder, values[1], given, kind)
        return getattr(builder, for_floats if kind.is_float else for_integers)(values[0], other)


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")


@intrinsic
def full(_: Any, kind: Any, number: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], number, kind.instance_type)

    return kind.instance_type(kind, number), emit


@intrinsic
def load(_: Any, kind: Any, pointer: Any) -> Typed:
    """Read a vector or a number of the type `kind` from any address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_value_type(kind.instance_type)
        return builder.load(builder.bitcast(values[1], element.as_pointer()), align=1)

    return kind.instance_type(kind, pointer), emit


@intrinsic
def store(_: Any, pointer: Any, value: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.bitcast(values[0], values[1].type.as_pointer()), align=1)

    return types.void(pointer, value), emit


@intrinsic
def view(_: Any, kind: Any, value: Any) -> Typed:
    """Take the bits of a vector or a number for another type of the same size."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[1], context.get_value_type(kind.instance_type))

    return kind.instance_type(kind, value), emit


@intrinsic
def convert(_: Any, kind: Any, integers: Any) -> Typed:
    """Turn integers into floats, cut them to fewer bits, or widen them without a sign."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        new = kind.instance_type
        resize = builder.trunc if new.element.bitwidth < integers.element.bitwidth else builder.zext
        return (builder.sitofp if new.is_float else resize)(values[1], context.get_value_type(new))

    return kind.instance_type(kind, integers), emit


@intrinsic
def join(_: Any, first: Any, second: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffled(builder, values[0], values[1], range(2 * first.length))

    return VectorType(first.element, 2 * first.length)(first, second), emit


def shuffler(*patterns: Sequence[int]) -> Any:
    """Make f(a, b, index), whose entry i is entry `patterns[index][i]` of a and b joined."""

    @intrinsic
    def shuffle(_: Any, first: Any, second: Any, index: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b, wanted = values
            found = a
            for number, pattern in enumerate(patterns):
                is_wanted = builder.icmp_signed("==", wanted, wanted.type(number))
                found = builder.select(is_wanted, shuffled(builder, a, b, pattern), found)
            return found

        return first(first, second, types.int64), emit

    return shuffle


def _llvm(name: str, reduces: bool = False) -> Any:
    """Make a function of LLVM's `name`, which takes vectors or numbers of one type."""

    @intrinsic
    def call(_: Any, *vectors: Any) -> Typed:
        kind = vectors[0]
        element = getattr(kind, "element", kind)
        result, length = element if reduces else kind, "" if kind is element else f"v{kind.length}"
        suffix = f"{length}{'f' if isinstance(element, types.Float) else 'i'}{element.bitwidth}"

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0])
            return declared(
                builder, f"llvm.{name}.{suffix}", context.get_value_type(result), *parts
            )

        return result(types.StarArgTuple.from_types(vectors)), emit

    return call


multiply_add, minimum, maximum = _llvm("fmuladd"), _llvm("smin"), _llvm("smax")
floor, nearest_even = _llvm("floor"), _llvm("rint")
largest, total = _llvm("vector.reduce.smax", True), _llvm("vector.reduce.add", True)


def _of_target(name: str, result: Any, *arguments: Any) -> Any:
    """Make a function of `name` in `targets.py`."""

    @intrinsic
    def call(_: Any, *given: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0])
            return declared(builder, f"wlra_{name}", context.get_value_type(result), *parts)

        return result(types.StarArgTuple.from_types(arguments)), emit

    return call


dot = _of_target("dot", IntVector, IntVector, IntVector, IntVector, types.int64)
widen = _of_target("widen", IntVector, IntVector, types.int64)
panel_tiles, has_narrow_sums, byte_offset = (
    _of_target(name, types.int64) for name in ("tiles", "narrow_sums", "byte_offset")
)
