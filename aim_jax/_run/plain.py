"""Skipping the trace for a plain function, for as long as the names that it reads are unchanged."""

import enum
import functools
import operator
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from aim_jax._run.tracing import Recent

MAX_WATCHED = 200  # names; checking more would cost a warm call much of its speed
_VALUES = (type(None), bool, int, float, complex, str, bytes, range, enum.Enum, np.dtype, type)
_MISSING = object()

_by_function: weakref.WeakKeyDictionary[Any, Recent] = weakref.WeakKeyDictionary()


def is_plain(leaf: Any) -> bool:
    """Whether this static leaf is known by its identity: a value, a function, or JAX's own."""
    return isinstance(leaf, (*_VALUES, types.FunctionType)) or (
        callable(leaf) and type(leaf).__module__.partition(".")[0] in ("jax", "jaxlib")
    )


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _readers(thing: Any, home: dict[str, Any]) -> list[Callable[[], Any]]:
    """A way to read again each thing that this one refers to. Libraries are taken as fixed."""
    if isinstance(thing, types.FunctionType):
        cells = [functools.partial(_contents, cell) for cell in thing.__closure__ or ()]
        names = dict.fromkeys(_names(thing.__code__)) if thing.__globals__ is home else {}
        return cells + [functools.partial(home.get, name) for name in names if name in home]
    if isinstance(thing, types.MethodType):
        return [lambda: thing.__self__]
    if isinstance(thing, (*_VALUES, types.ModuleType, jax.Array)):
        return []
    entries = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    return [functools.partial(entries.get, name) for name in list(entries)[:MAX_WATCHED]]


class _Watched:
    """A result, with the globals, closed-over names and attributes that it may depend on."""

    def __init__(self, result: Any, functions: Sequence[Any]) -> None:
        self.result, home = result, getattr(functions[0], "__globals__", {})
        self._readers: list[Callable[[], Any]] = []
        seen, queue = set(), [x for x in functions if isinstance(x, types.FunctionType)]
        for thing in queue:
            if id(thing) not in seen and len(self._readers) < MAX_WATCHED:
                seen.add(id(thing))
                readers = _readers(thing, home)
                self._readers += readers
                queue += (read() for read in readers)
        self._values = [read() for read in self._readers]

    def is_current(self) -> bool:
        return all(map(operator.is_, map(operator.call, self._readers), self._values))


def remembered(functions: Sequence[Any], key: Hashable, compute: Callable[[], Any]) -> Any:
    """`compute()`, or its last result for these plain functions. It is dropped with the first."""
    cache = _by_function.get(functions[0]) or _by_function.setdefault(functions[0], Recent())
    watched = cache.get(key)
    if watched is not None and watched.is_current():
        return watched.result
    result = compute()
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        cache.put(key, _Watched(result, functions))
    return result
