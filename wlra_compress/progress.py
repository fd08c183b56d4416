"""Progress bars, shown only for work that turns out to be long."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import torch.distributed as dist
from tqdm.auto import tqdm

T = TypeVar("T")

_DELAY_SECONDS = 2.0


def track(items: Iterable[T], label: str, show: bool, total: int | None = None) -> Iterator[T]:
    """Yield `items`, with a bar on stderr after two seconds. Only process 0 draws one."""
    if not show or (dist.is_available() and dist.is_initialized() and dist.get_rank() != 0):
        yield from items
        return
    total = total or length_of(items)
    with tqdm(desc=label, total=total, delay=_DELAY_SECONDS, leave=False) as bar:
        for item in items:
            yield item
            bar.update()


def length_of(items: Iterable[object]) -> int | None:
    """Return the length of `items`, or None if they have none."""
    try:
        return len(items)  # type: ignore[arg-type]
    except TypeError:
        return None
