"""Collectives that end in an error on every process when one process fails."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from wlra_compress.errors import Error, wrap_errors

Group: TypeAlias = "dist.ProcessGroup | bool | None"
"""A process group; None or True for the default group if one is up; False to work alone."""

Tensors: TypeAlias = dict[str, Tensor]


class PeerError(Error):
    """Another process failed, so this one stops too."""


def wire_device(backends: str, local: torch.device | None) -> torch.device:
    """Pick a device that a group with `backends`, such as "cpu:gloo,cuda:nccl", can send from."""
    kinds = [pair.partition(":")[0] for pair in backends.split(",") if ":" in pair]
    if not kinds or "cpu" in kinds:
        return torch.device("cpu")
    return local if local is not None and local.type in kinds else torch.device(kinds[0])


class Communicator:
    """The processes that work on one call. One alone communicates nothing.

    Each collective opens with a barrier that carries a failure flag. A process that fails inside
    `barrier_after()` meets the next barrier with its error, wherever the others are.
    """

    def __init__(self, group: Group = None, device: torch.device | None = None) -> None:
        """`device` is where the caller works. It carries messages if the CPU cannot."""
        up = dist.is_available() and dist.is_initialized()
        self._group = None if isinstance(group, bool) else group
        if self._group is not None and not (up and isinstance(group, dist.ProcessGroup)):
            raise Error(
                f"group={group!r} is no process group that this process belongs to. "
                "Pass such a group, None for the default one, or False to work alone."
            )
        alone = group is False or not up
        self.rank = 0 if alone else dist.get_rank(self._group)
        self.size = 1 if alone else dist.get_world_size(self._group)
        self.bytes_sent = 0
        """What this process has handed to collectives, before the backend's own routing."""
        self._dealt = 0
        self._device = wire_device("" if alone else dist.get_backend_config(self._group), device)

    @contextmanager
    def barrier_after(self) -> Iterator[None]:
        """Wait for the others after the block. If it raises on one process, it raises on all."""
        try:
            yield
        except PeerError:
            raise
        except BaseException as error:
            with suppress(PeerError):
                self._barrier(failure=f"{type(error).__name__}: {error}")
            raise
        self._barrier()

    def gather(self, value: Any) -> list[Any]:
        """Return every process's JSON-ready `value`, in rank order."""
        if self.size == 1:
            return [value]
        self._barrier()
        with self._connected():
            return self._gather(value)

    def sum_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the processes. Shapes and dtypes must agree."""
        self._exchange(tensors, None)

    def broadcast_(self, tensors: Sequence[Tensor], source: int) -> None:
        """Replace each tensor by the one that process `source` holds."""
        self._exchange(tensors, source)

    def share(self, work: Mapping[str, Callable[[], Tensors]]) -> dict[str, Tensors]:
        """Deal out the jobs in `work`, and return the results of all of them on every process."""
        owners = {name: (self._dealt + index) % self.size for index, name in enumerate(work)}
        self._dealt += len(work)
        results = {name: job() for name, job in work.items() if owners[name] == self.rank}

        def described(tensors: Tensors) -> dict[str, Any]:
            return {key: (t.shape, str(t.dtype).split(".")[1]) for key, t in tensors.items()}

        forms = self.gather({name: described(tensors) for name, tensors in results.items()})
        for name, owner in owners.items():
            if owner != self.rank:
                results[name] = {
                    key: torch.empty(shape, dtype=getattr(torch, dtype), device=self._device)
                    for key, (shape, dtype) in forms[owner][name].items()
                }
            self.broadcast_(list(results[name].values()), owner)
        return {name: results[name] for name in work}

    def _exchange(self, tensors: Sequence[Tensor], source: int | None) -> None:
        if self.size == 1:
            return
        self._barrier()
        with self._connected(), torch.no_grad():
            # gloo mishandles empty and non-contiguous tensors.
            for tensor in (tensor for tensor in tensors if tensor.numel()):
                wire = tensor.detach().to(self._device).contiguous().view(-1)
                if source is None:
                    dist.all_reduce(wire, group=self._group)
                else:
                    dist.broadcast(wire.view(torch.uint8), group=self._group, group_src=source)
                if source in (None, self.rank):
                    self.bytes_sent += wire.nbytes
                tensor.copy_(wire.view(tensor.shape))

    def _barrier(self, failure: str = "") -> None:
        if self.size == 1:
            return
        with self._connected():
            failed = torch.tensor([int(bool(failure))], device=self._device)
            dist.all_reduce(failed, group=self._group)
            self.bytes_sent += failed.nbytes
            failures = self._gather(failure) if failed.item() else []
        for rank, message in enumerate(failures):
            if message:
                raise PeerError(f"Process {rank} failed, so all stop. Its error: {message}")

    def _gather(self, value: Any) -> list[Any]:
        text = json.dumps(value).encode()
        longest = torch.tensor([len(text)], device=self._device)
        dist.all_reduce(longest, dist.ReduceOp.MAX, group=self._group)
        padded = bytearray(text.ljust(int(longest)))
        wire = torch.frombuffer(padded, dtype=torch.uint8).to(self._device)
        parts = [torch.empty_like(wire) for _ in range(self.size)]
        dist.all_gather(parts, wire, group=self._group)
        self.bytes_sent += longest.nbytes + wire.nbytes
        return [json.loads(part.cpu().numpy().tobytes()) for part in parts]

    def _connected(self) -> AbstractContextManager[None]:
        return wrap_errors(
            f"Process {self.rank} lost contact with the others",
            "One of them died or did not make the same call: read its log, then restart the job.",
            PeerError,
        )
