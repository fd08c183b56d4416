"""Shares work among torch's own OpenMP threads. numba's threads do not survive a fork."""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import int64, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from wlra_compress.kernels.jobs import OK
from wlra_compress.kernels.source.language import OPTIONS, Pointer, Typed, ceil_div, inlined, stack

_CLAIM_COST, _TEAM_COST = 1 << 21, 1 << 17
"""In multiply-adds: a claim that is long enough for memory to stream, and waking the threads."""

worker = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
"""Marks a function work(job, queue) for `share`."""


class Queue(NamedTuple):
    """A number of `items`, which threads claim in runs of at least `fewest`."""

    shared: Pointer
    """The next item, and then the status."""
    items: int
    fewest: int
    threads: int


@inlined
def new_queue(shared: Pointer, count: int, cost: int, threads: int) -> Queue:
    """Queue `count` items of so many multiply-adds each. Little work stays on one thread."""
    shared[0], shared[1] = 0, OK
    threads = threads if count > 1 and count * cost > _TEAM_COST else 1
    return Queue(shared, count, min(ceil_div(count, threads), ceil_div(_CLAIM_COST, cost)), threads)


@intrinsic
def _fetch_add(_: Any, pointer: Any, count: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return int64(pointer, int64), emit


@inlined
def claim(queue: Queue, done: int) -> tuple[int, int]:
    """Return the next run of items, given the end of this thread's last. It is empty at the end.

    Runs shrink as the work runs out, so that the threads end together.
    """
    size = max(queue.fewest, (queue.items - done) // (2 * queue.threads - 1))
    first = _fetch_add(queue.shared, size)
    return first, min(first + size, queue.items)


@inlined
def fail(queue: Queue, status: int) -> None:
    queue.shared[1] = status


@intrinsic
def _on_threads(typing: Any, work: Any, parallel: Any, threads: Any, arguments: Any) -> Typed:
    """Call work(*arguments) on each thread, and wait for all."""
    called = typing.resolve_function_type(work, tuple(arguments), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        held = cgutils.alloca_once_value(builder, values[3])
        kind = ir.FunctionType(ir.VoidType(), [held.type])
        entry = ir.Function(builder.module, kind, builder.module.get_unique_name("entry"))
        entry.linkage, inner = "internal", ir.IRBuilder(entry.append_basic_block())
        compiled = work.dispatcher.overloads[called.args]
        context.add_linking_libs([compiled.library])
        given = cgutils.unpack_tuple(inner, inner.load(entry.args[0]))
        context.call_internal_no_propagate(inner, compiled.fndesc, compiled.signature, given)
        inner.ret_void()

        with builder.if_else(builder.icmp_signed(">", values[2], values[2].type(1))) as branches:
            with branches[0]:
                given = [entry, held, builder.trunc(values[2], cgutils.int32_t), cgutils.int32_t(0)]
                kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
                builder.call(builder.inttoptr(values[1], kind.as_pointer()), given)
            with branches[1]:
                builder.call(entry, [held])

    return types.void(work, int64, int64, arguments), emit


@inlined
def share(work: Callable[..., None], job: Any, count: int, cost: int, call: Any) -> int:
    """Run work(job, queue) on the threads of `call`, for `count` items, and return the status."""
    queue = new_queue(stack(int64, 2), count, cost, call.threads)
    # Always the whole team: OpenMP ends and starts threads when a team's size changes.
    _on_threads(work, call.parallel, queue.threads, (job, queue))
    return queue.shared[1]
