"""A call, read once: its arrays, their batch axes, and how they fit back together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aim_jax._base import internals, leaves
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call import narrowing
from aim_jax._call.axes import batch_axes
from aim_jax._results.fit import Fit

_PURE: list[Any] = []


def pure(function: Callable[..., Any]) -> Callable[..., Any]:
    """Treat one of our own objectives as jitted. `jax.jit` would keep it from being pickled."""
    _PURE.append(function)
    return function


class Call(NamedTuple):
    arrays: list[Any]  # the parameters, the data in x0, that of the function and args, and more
    axes: tuple[int | None, ...] | None
    num_params: int
    start: Skeleton
    num_in_start: int
    rest: Skeleton  # the function and args
    sides: Skeleton | None = None  # the bounds, the L1 weights, and what is fixed

    def with_arrays(self, arrays: list[Any], axes: list[int | None]) -> "Call":
        return self._replace(arrays=self.arrays + arrays, axes=self.axes and (*self.axes, *axes))

    def every_axis(self) -> tuple[int | None, ...]:
        return self.axes or (None,) * len(self.arrays)

    def is_jitted(self) -> bool:
        """Whether the function has promised to read nothing but its arguments."""
        if self.rest.slots[0] is not None:
            return False
        kind, fun = self.rest.statics[0]
        return kind is internals.JITTED or any(fun is own for own in _PURE)

    def size(self) -> int | None:
        pairs = zip(self.arrays, self.every_axis(), strict=True)
        return next((x.shape[axis] for x, axis in pairs if axis is not None), None)

    def types(self) -> list[Any]:
        """Of one problem's arrays."""
        pairs = enumerate(zip(self.arrays, self.every_axis(), strict=True))
        return [_type(x, axis, index < self.num_params) for index, (x, axis) in pairs]

    def structure(self) -> Any:
        """Terms and histories see the parameters as the user wrote them, if x0 holds no more."""
        is_all = self.num_params == len(self.start.slots)
        return self.start.structure if is_all else jax.tree.structure([0] * self.num_params)

    def restore(self, solution: Any) -> Any:
        """Put the parameters back among the data and the static leaves of x0."""
        if self.num_params == len(self.start.slots):
            return solution
        data = self.arrays[self.num_params : self.num_in_start]
        if self.axes:
            size = len(solution.status)
            data = [
                jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
                for x, axis in zip(data, self.axes[self.num_params :], strict=False)
            ]
        if isinstance(solution, Fit) and solution.stderr is not None:
            solution = solution._replace(stderr=self.start.fill([*solution.stderr, *data]))
        return solution._replace(params=self.start.fill([*solution.params, *data]))


def _type(array: Any, axis: int | None, is_parameter: bool) -> Any:
    kind = jax.typeof(array)
    if axis is not None:
        shape, spec = list(kind.shape), list(kind.sharding.spec)
        del shape[axis], spec[axis]
        kind = kind.update(shape=tuple(shape), sharding=kind.sharding.update(spec=jax.P(*spec)))
    if is_parameter and (kind.weak_type or kind.dtype.kind in "iu"):
        dtype = jnp.result_type(float) if kind.dtype.kind in "iu" else kind.dtype
        kind = kind.update(dtype=dtype, weak_type=False)
    return kind


def read(fun: Any, x0: Tree, args: tuple[Any, ...], in_axes: Any) -> Call:
    own, num_params, start = leaves.split_start(x0)
    own[:num_params] = [x.astype(float) if narrowing.wraps(x) else x for x in own[:num_params]]
    axes = None
    if in_axes is not None:
        given, args = batch_axes(in_axes, x0, args)
    data, rest = leaves.split((fun, args))
    if in_axes is not None:
        of_start, of_args = given[: len(start.slots)], given[len(start.slots) :]
        of_rest = [None] * (len(rest.slots) - len(of_args)) + of_args
        axes = (*start.select(of_start), *rest.select(of_rest))
    call = Call(own + data, axes, num_params, start, len(own), rest)

    def name_of(array: Any) -> str:
        found = jax.tree.leaves_with_path({"x0": x0, "fun": fun, "args": args})
        path = next(path for path, leaf in found if leaf is array)
        # A door that has named its data passes a named tuple.
        return (path[0].key + jax.tree_util.keystr(path[1:])).removeprefix("args.")

    pairs = zip(call.arrays[num_params:], call.every_axis()[num_params:], strict=True)
    narrowing.check([(x, axis is None) for x, axis in pairs], name_of)
    return call
