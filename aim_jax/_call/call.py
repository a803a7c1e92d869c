"""A call, read once: its arrays, their batch axes, and how they fit back together."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from aim_jax._base import internals, leaves
from aim_jax._base.internals import ShapedArray
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call.outputs import checked_output, checked_residuals
from aim_jax._results.fit import Fit, Result


class Call(NamedTuple):
    """What may differ between two calls that share their programs. The rest is their `Plan`."""

    arrays: list[ArrayLike]  # the parameters, the data in x0, those of fun and args, and more
    axes: tuple[int | None, ...] | None
    num_params: int
    start: Skeleton
    num_in_start: int
    rest: Skeleton  # the function and args
    jitted: Callable[..., object] | None  # the function, if it reads nothing but its arguments
    has_aux: bool
    has_residuals: bool  # if so, the last array is their scale
    promotion: str  # the rule for dtypes under which the user called
    numbers: list[ArrayLike]  # the method's traced settings
    max_threads: int | None

    def with_arrays(self, arrays: list[ArrayLike], axes: list[int | None]) -> "Call":
        return self._replace(arrays=self.arrays + arrays, axes=self.axes and (*self.axes, *axes))

    def every_axis(self) -> tuple[int | None, ...]:
        return self.axes or (None,) * len(self.arrays)

    def size(self) -> int | None:
        pairs = zip(self.arrays, self.axes or (), strict=False)
        return next((np.shape(x)[axis] for x, axis in pairs if axis is not None), None)

    def types(self) -> list[ShapedArray]:
        """Return the types of one problem's arrays."""
        return list(map(_type, self.arrays, self.every_axis()))

    def structure(self) -> PyTreeDef:
        """Return the structure in which terms and histories see the parameters.

        It is that of x0 if x0 holds only parameters, and otherwise a list.
        """
        is_all = self.num_params == len(self.start.slots)
        return self.start.structure if is_all else jax.tree.structure([0] * self.num_params)

    def like_params(self) -> Tree:
        """Return the types of one problem's parameters, in `structure()`."""
        return self.structure().unflatten(self.types()[: self.num_params])

    def function(self, inputs: list[Array]) -> tuple[Tree, Tree]:
        """Call the user's function on one problem's flat list of inputs, and check its output."""
        fun, args = self.rest.fill(inputs[self.num_in_start :])
        with internals.promotion(self.promotion):
            output = fun(self.start.fill(inputs), *args)
        if self.has_residuals:
            return checked_residuals(output, self.has_aux, inputs[-1])
        return checked_output(output, self.has_aux)

    def statics(self) -> Hashable:
        """Return what `function` reads besides its inputs and the user's function itself."""
        of_args = self.rest.structure, self.rest.slots, self.rest.statics[1:]
        return self.start, of_args, self.has_aux, self.has_residuals, self.promotion

    def restore(self, solution: Result) -> Result:
        """Put the parameters back among the data and the static leaves of x0."""
        if self.num_params == len(self.start.slots):
            return solution
        data = self.arrays[self.num_params : self.num_in_start]
        if self.axes:
            size = len(solution.status)
            data = [
                jnp.broadcast_to(x, (size, *np.shape(x))) if i is None else jnp.moveaxis(x, i, 0)
                for x, i in zip(data, self.axes[self.num_params :], strict=False)
            ]
        if isinstance(solution, Fit) and solution.stderr is not None:
            solution = solution._replace(stderr=self.start.fill([*solution.stderr, *data]))
        return solution._replace(params=self.start.fill([*solution.params, *data]))


def _type(array: ArrayLike, axis: int | None) -> ShapedArray:
    kind = leaves.type_of(array)
    if axis is not None:
        shape, spec = list(kind.shape), list(kind.sharding.spec)
        del shape[axis], spec[axis]
        kind = kind.update(shape=tuple(shape), sharding=kind.sharding.update(spec=jax.P(*spec)))
    return kind
