"""Looking into a user's tuples, lists and dicts, which may be deep or may contain themselves."""

import copy
from collections.abc import Callable
from typing import Any

from torch_geometric.data import Data, HeteroData

_CONTAINERS = (tuple, list, dict)
_WITH_DATA = (*_CONTAINERS, Data, HeteroData)
# Only from this depth on are containers told apart by identity, which torch.compile cannot trace.
_DEEP = 4


def leaves(value: Any, in_data: bool = False, most: int | None = None) -> list[Any]:
    """What it holds, in order. With `in_data`, that includes the attributes of PyG's graphs.
    `most` limits how many items are taken from each list or tuple inside it."""
    found, waiting, seen = [], [(value, 0)], set()
    kinds = _WITH_DATA if in_data else _CONTAINERS
    while waiting:
        each, depth = waiting.pop()
        if not isinstance(each, kinds):
            found.append(each)
            continue
        if depth >= _DEEP:
            if id(each) in seen:
                continue
            seen.add(id(each))
        waiting += [(item, depth + 1) for item in _items(each, most if depth else None)[::-1]]
    return found


def mapped(
    kind: type | tuple[type, ...],
    change: Callable[[Any], Any],
    value: Any,
    is_one: Callable[[Any], bool] | None = None,
) -> Any:
    """With every object of this kind changed, or the container around it if that `is_one` thing.
    A container that holds none stays the same object."""
    return _Mapping(kind, change, is_one).visit(value, 0)


class _Mapping:
    def __init__(self, kind: Any, change: Callable[[Any], Any], is_one: Any) -> None:
        self._kind, self._change, self._is_one = kind, change, is_one
        self._made: dict[int, Any] = {}

    def visit(self, value: Any, depth: int) -> Any:
        if not isinstance(value, _CONTAINERS):
            return self._change(value) if isinstance(value, self._kind) else value
        if depth >= _DEEP and id(value) in self._made:
            return self._made[id(value)]
        if not any(isinstance(each, self._kind) for each in leaves(value)):
            return value
        if self._is_one is not None and self._is_one(value):
            return self._change(value)
        if isinstance(value, tuple):
            items = [self.visit(each, depth + 1) for each in value]
            return value._make(items) if hasattr(value, "_make") else type(value)(items)
        made = value.copy() if type(value) in _CONTAINERS else copy.copy(value)
        if depth >= _DEEP:
            self._made[id(value)] = made
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            made[key] = self.visit(each, depth + 1)
        return made


def _items(container: Any, most: int | None) -> list[Any]:
    if isinstance(container, dict):
        return list(container.values())
    if isinstance(container, (tuple, list)):
        return list(container[:most])
    return [each for store in container.stores for each in store.values()]
