"""The 64-bit NumPy arrays that a function closes over, of which a trace shows only copies.

JAX converts such an array to 32 bits once, and uses that copy for as long as anything holds it,
though the array may have changed. So a `Trace` holds copies of its own. It cannot copy what lies in
the body of a loop, or what a custom rule or a term reads later, so there JAX's copy is refreshed.
"""

import collections
import gc
import types
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from aim_jax._base import graphs, internals

MOST_OBJECTS = 5000  # the search takes the nearest, so that it is quick beside a large model


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _referents(item: object) -> Sequence[object]:
    """Return the objects that this one refers to. Of a function's globals, only those it names."""
    if not isinstance(item, types.FunctionType):
        is_data = not isinstance(item, type | types.ModuleType | jax.Array)
        return gc.get_referents(item) if is_data else []
    found = [item.__closure__, item.__defaults__, item.__kwdefaults__]
    if str(item.__module__).partition(".")[0] not in ("aim_jax", "jax"):
        names = list(_names(item.__code__))
        found += map(item.__globals__.get, names)
        owners = [vars(x) for x in found if isinstance(x, type | types.ModuleType)]
        found += [owner.get(name) for owner in owners for name in names]
    return found


def wide_arrays(root: object) -> Iterator[np.ndarray]:
    """Yield the arrays within reach of `root` that JAX would narrow."""
    waiting, seen = collections.deque([root]), {id(root)}
    while waiting:
        item = waiting.popleft()
        if isinstance(item, np.ndarray):
            is_number = item.dtype.kind in "fciu" and item.dtype.isnative
            if is_number and jax.dtypes.canonicalize_dtype(item.dtype) != item.dtype:
                yield item
        elif len(seen) < MOST_OBJECTS:
            for other in _referents(item)[:MOST_OBJECTS]:
                if id(other) not in seen and not isinstance(other, float | int | str):
                    seen.add(id(other))
                    waiting.append(other)


def refresh(function: object) -> bool:
    """Bring JAX's copies of the function's arrays up to date, and return whether any was not."""
    arrays = [x for x in wide_arrays(function) if type(x) is np.ndarray]
    if not arrays:
        return False
    graph, _ = internals.traced(lambda: arrays)
    copies = graphs.interpret(graph, [], internals.Equation.bind)
    with np.errstate(all="ignore"):
        pairs = [(old, new.astype(old.dtype)) for old, new in zip(copies, arrays, strict=True)]
    stale = [(old, new) for old, new in pairs if old.tobytes() != new.tobytes()]
    for old, new in stale:
        old[...] = new
    return bool(stale)
