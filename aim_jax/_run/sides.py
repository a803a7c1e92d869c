"""A call's `bounds` and `l1`, as further arrays of its problems."""

from collections.abc import Callable, Sequence
from typing import Any

from aim_jax._base import prefixes
from aim_jax._base.trees import Tree
from aim_jax._run.arguments import Skeleton


def resolve(
    bounds: Any,
    l1: Any,
    x0: Tree,
    start: Skeleton,
    types: Sequence[Any],
    over_problems: Callable[[Callable[..., Any]], tuple[Any, int | None]],
) -> tuple[list[tuple[Any, Any, Any]], list[int | None]]:
    """A triple (lower, upper, l1) for each parameter, and the batch axis of each array in them.

    `types` are those of one problem's parameters. `over_problems` calls a function of `*args`.
    Its results count as traced: a bad one fails its own problem, not the call.
    """
    kinds = [types[x] if x is not None and x < len(types) else None for x in start.slots]
    if prefixes.is_function(bounds):
        lower: Any = lambda *args: prefixes.as_pair(bounds(*args))[0]  # noqa: E731
        upper: Any = lambda *args: prefixes.as_pair(bounds(*args))[1]  # noqa: E731
    else:
        lower, upper = prefixes.as_pair(bounds)

    def lay_out(index: int, given: Any) -> tuple[list[Any], int | None]:
        if prefixes.is_function(given):
            return over_problems(
                lambda *args: prefixes.by_leaf(index, given(*args), x0, "x0", kinds)
            )
        return prefixes.by_leaf(index, given, x0, "x0", kinds), None

    columns, axes = zip(*map(lay_out, range(3), (lower, upper, l1)), strict=True)
    triples = list(zip(*columns, strict=True))
    is_traced = list(map(prefixes.is_function, (lower, upper, l1)))
    for name, triple in zip(prefixes.leaf_names(x0, "x0"), triples, strict=True):
        prefixes.check_values(
            name, [None if t else x for x, t in zip(triple, is_traced, strict=True)]
        )
    triples = start.select(triples)[: len(types)]
    own_axes = [i for triple in triples for x, i in zip(triple, axes, strict=True) if x is not None]
    return triples, own_axes
