"""What the kernels need beyond numba's own subset of Python: pointers, records and the stack.

The compiled code runs without numba, so it uses no arrays and raises nothing.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, get_args, get_type_hints

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, register_jitable, type_callable

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer: TypeAlias = Any
Typed: TypeAlias = tuple[Any, Callable[..., Any]]
"""What an intrinsic returns for its arguments' types: its signature, and what emits its code."""

OPTIONS = {"error_model": "numpy", "_nrt": False, "_dbg_optnone": True}
"""numba only translates. LLVM optimizes later, once it knows the processor."""
SEPARATE: set[str] = set()
"""The functions that are not inlined."""


def inlined(function: Function) -> Function:
    """Compile a function into each caller, so that constant arguments unroll its loops."""
    return register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function)


def separate(function: Function) -> Function:
    """Compile a function on its own, so that its loops have all registers to themselves."""
    SEPARATE.add(function.__name__)
    return inlined(function)


def declared(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the function `name`, which LLVM knows or is given later."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if name.startswith("wlra_") and function.is_declaration:
        # numba links what it compiles, so it needs a body, which the real one then overrides.
        function.linkage = "weak"
        ir.IRBuilder(function.append_basic_block()).unreachable()
    return builder.call(function, arguments)


@type_callable(operator.add)
def _type_offset(context: Any) -> Callable[..., Any]:
    def typer(pointer: Any, count: Any) -> Any:
        fits = isinstance(pointer, types.CPointer) and isinstance(count, types.Integer)
        return pointer if fits else None

    return typer


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def exists(_: Any, pointer: Any) -> Typed:
    return types.boolean(pointer), lambda _, builder, __, v: cgutils.is_not_null(builder, v[0])


@intrinsic
def pointer_to(_: Any, kind: Any, place: Any) -> Typed:
    """View a pointer or an address as a pointer to the type `kind`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        change = builder.bitcast if isinstance(place, types.CPointer) else builder.inttoptr
        return change(values[1], context.get_value_type(signature.return_type))

    return types.CPointer(kind.instance_type)(kind, place), emit


@intrinsic(prefer_literal=True)
def stack(_: Any, kind: Any, count: Any) -> Typed:
    """Reserve a constant `count` of `kind`. If all indices are constant, they become registers."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_value_type(kind.instance_type)
        with builder.goto_entry_block():
            array = builder.alloca(ir.ArrayType(element, count.literal_value))
        array.align = 64
        return builder.bitcast(array, element.as_pointer())

    return types.CPointer(kind.instance_type)(kind, count), emit


@intrinsic(prefer_literal=True)
def unrolled(typing: Any, function: Any, count: Any, arguments: Any) -> Typed:
    """Emit function(i, *arguments) for each i below `count`. LLVM unrolls only short loops."""
    called = typing.resolve_function_type(function, (types.int64, *types.unliteral(arguments)), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = cgutils.unpack_tuple(builder, values[2])
        for index in range(count.literal_value):
            context.get_function(function, called)(builder, [cgutils.intp_t(index), *given])

    return types.void(function, count, types.unliteral(arguments)), emit


@intrinsic
def malloc(_: Any, size: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return declared(builder, "malloc", cgutils.voidptr_t, *values)

    return types.CPointer(types.uint8)(types.int64), emit


@intrinsic
def free(_: Any, pointer: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        declared(builder, "free", ir.VoidType(), *values)

    return types.void(pointer), emit


@intrinsic
def aligned(_: Any, kind: Any, pointer: Any) -> Typed:
    """View the next cache line from `pointer` on as holding the type `kind`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.ptrtoint(values[1], cgutils.intp_t)
        gap = builder.and_(builder.neg(address), address.type(63))
        moved = builder.gep(builder.bitcast(values[1], cgutils.voidptr_t), [gap])
        return builder.bitcast(moved, context.get_value_type(signature.return_type))

    return types.CPointer(kind.instance_type)(kind, pointer), emit


@intrinsic
def read(_: Any, kind: Any, pointer: Any) -> Typed:
    """Read one of the records in `jobs.py`."""
    hints = get_type_hints(kind.instance_class, include_extras=True).values()
    fields = [
        types.int64 if hint is int else types.CPointer(getattr(types, get_args(hint)[1]))
        for hint in hints
    ]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        record = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(values[1], record.as_pointer()), align=8)

    return types.BaseTuple.from_types(fields, kind.instance_class)(kind, pointer), emit


@intrinsic
def prefetch(_: Any, pointer: Any) -> Typed:
    """Ask for a cache line. It may lie outside every array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, options = builder.bitcast(values[0], cgutils.voidptr_t), (0, 3, 1)
        declared(builder, "llvm.prefetch.p0", ir.VoidType(), place, *map(cgutils.int32_t, options))

    return types.void(pointer), emit


@inlined
def ceil_div(a: int, b: int) -> int:
    return (a + b - 1) // b
