"""A call, read once: its arrays, their batch axes, and how they fit back together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, leaves
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call import narrowing
from aim_jax._call.axes import batch_axes
from aim_jax._results.fit import Fit


class Call(NamedTuple):
    """The arrays of a call, with the skeletons that rebuild x0, the function and `args`."""

    arrays: list[Any]  # the parameters, the data in x0, that of the function and args, and more
    axes: tuple[int | None, ...] | None
    num_params: int
    start: Skeleton
    num_in_start: int
    rest: Skeleton  # the function and args
    jitted: Any  # the function, if it has promised to read nothing but its arguments
    sides: Skeleton | None = None  # the bounds, the L1 weights, and what is fixed

    def with_arrays(self, arrays: list[Any], axes: list[int | None]) -> "Call":
        return self._replace(arrays=self.arrays + arrays, axes=self.axes and (*self.axes, *axes))

    def every_axis(self) -> tuple[int | None, ...]:
        return self.axes or (None,) * len(self.arrays)

    def size(self) -> int | None:
        pairs = zip(self.arrays, self.every_axis(), strict=True)
        return next((x.shape[axis] for x, axis in pairs if axis is not None), None)

    def types(self) -> list[Any]:
        """Return the types of one problem's arrays."""
        return list(map(_type, self.arrays, self.every_axis()))

    def structure(self) -> Any:
        """Return the structure in which terms and histories see the parameters.

        It is that of x0 if x0 holds only parameters, and otherwise a list.
        """
        is_all = self.num_params == len(self.start.slots)
        return self.start.structure if is_all else jax.tree.structure([0] * self.num_params)

    def like_params(self) -> Tree:
        """Return the types of one problem's parameters, in `structure()`."""
        return self.structure().unflatten(self.types()[: self.num_params])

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


def _type(array: Any, axis: int | None) -> Any:
    kind = leaves.type_of(array)
    if axis is not None:
        shape, spec = list(kind.shape), list(kind.sharding.spec)
        del shape[axis], spec[axis]
        kind = kind.update(shape=tuple(shape), sharding=kind.sharding.update(spec=jax.P(*spec)))
    return kind


def _as_parameter(start: Any) -> Any:
    """Return a start as an array of floats whose dtype is not weak, so no step can change it."""
    if isinstance(start, jax.Array):
        is_ready = start.dtype.kind not in "iu" and not internals.plain_type(start).weak_type
        return start if is_ready else leaves.as_float(start)
    start = leaves.native(np.asarray(start))
    return start.astype(float) if start.dtype.kind in "iu" else start


def read(fun: Any, x0: Tree, args: tuple[Any, ...], in_axes: Any) -> Call:
    """Separate a call into its arrays and its static parts, and check the data's range."""
    own, num_params, start = leaves.split_start(x0)
    own[:num_params] = map(_as_parameter, own[:num_params])
    axes = None
    if in_axes is not None:
        given, args = batch_axes(in_axes, x0, args)
    data, rest = leaves.split((fun, args))
    if in_axes is not None:
        of_start, of_args = given[: len(start.slots)], given[len(start.slots) :]
        of_rest = [None] * (len(rest.slots) - len(of_args)) + of_args
        axes = (*start.select(of_start), *rest.select(of_rest))
    is_jitted = type(fun) is internals.JITTED or getattr(fun, "_is_pure", None) is fun
    call = Call(own + data, axes, num_params, start, len(own), rest, fun if is_jitted else None)

    def name_of(array: Any) -> str:
        found = jax.tree.leaves_with_path({"x0": x0, "fun": fun, "args": args})
        path = next(path for path, leaf in found if leaf is array)
        # `fit_curves` passes its data as a named tuple, whose field names are enough.
        return (path[0].key + jax.tree_util.keystr(path[1:])).removeprefix("args.")

    pairs = list(zip(call.arrays, call.every_axis(), strict=True))
    narrowing.refuse_wrapping(call.arrays[num_params:], name_of)
    narrowing.warn_of_rounding(
        [x for x in pairs[num_params:] if narrowing.is_wide(x[0], "f")], name_of
    )
    # The batch's own arrays are left to be converted as they are read.
    return call._replace(arrays=[leaves.native(x) if axis is None else x for x, axis in pairs])
