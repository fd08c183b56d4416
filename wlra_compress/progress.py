"""Progress bars, shown only for work that turns out to be long, and never in a pipe or a file."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch.distributed as dist
from tqdm.auto import tqdm

T = TypeVar("T")

_DELAY_SECONDS = 2.0


def track(items: Iterable[T], label: str, show: bool, total: int | None = None) -> Iterator[T]:
    """Yield `items`, with a bar on stderr after two seconds. Only process 0 draws one."""
    if not (show and _is_first()):
        yield from items
        return
    total = total or length_of(items)
    with tqdm(desc=label, total=total, delay=_DELAY_SECONDS, disable=None, leave=False) as bar:
        for item in items:
            yield item
            bar.update()


def length_of(items: Iterable[object]) -> int | None:
    """Return the length of `items`, or None if they have none."""
    try:
        return len(items)  # type: ignore[arg-type]
    except TypeError:
        return None


class Steps:
    """One bar for the steps of a whole job, which have `sizes`. Others add nothing to it."""

    def __init__(self, sizes: Mapping[str, float] | None = None, show: bool = False) -> None:
        self._sizes, hidden = sizes or {}, None if show and _is_first() else True
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        self._total = sum(self._sizes.values())
        self._bar = tqdm(
            total=self._total, bar_format=layout, disable=hidden, leave=False, smoothing=0
        )

    def __enter__(self) -> "Steps":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def doing(self, name: str, skipped: bool) -> Iterator[None]:
        """A step that is `skipped` was done before, so it says nothing of the speed."""
        self._bar.set_description_str(name.replace("-", " ").capitalize(), refresh=not skipped)
        yield
        size = self._sizes.get(name, 0)
        if not self._bar.disable:
            self._bar.initial += size * skipped
            self._bar.update(min(size, self._total - self._bar.n))


def _is_first() -> bool:
    return not (dist.is_available() and dist.is_initialized() and dist.get_rank() != 0)
