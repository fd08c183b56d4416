"""Walks an autograd graph."""

from collections.abc import Collection, Iterable

from torch.autograd.graph import Node


def ancestors(start: Iterable[Node | None], stop: Collection[Node]) -> set[Node]:
    found: set[Node] = set()
    waiting = list(start)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found.add(node)
            if node not in stop:
                waiting.extend(parent for parent, _ in node.next_functions)
    return found
