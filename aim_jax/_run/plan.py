"""What a call asks for, apart from its arrays and its objective."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from aim_jax._base.leaves import Skeleton
from aim_jax._descent.problem import ObjectiveForm, SplitInputs
from aim_jax._run.devices import Placement
from aim_jax._traces.tracing import Trace


class Plan(NamedTuple):
    """Calls with equal plans and equal traces share their programs."""

    structure: PyTreeDef  # the structure of the parameters
    form: ObjectiveForm
    method: Skeleton
    term: Hashable  # what the user's functions in it compute, if it has any
    axes: tuple[int | None, ...] | None  # the batch axis of each array given
    num_rows: int | None  # the history's length, or None for no history
    with_params: bool  # whether the history holds the iterates
    progress: bool
    lanes: int | None
    placement: Placement | None
    differentiate_unconverged: bool

    def may_end_at_saddle(self) -> bool:
        """Return whether it stops by `gtol`, since the default test rules saddles out."""
        return self.method.fill([1] * len(self.method.slots)).gtol is not None


def _to_front(array: Array, axis: int) -> Array:
    return jnp.moveaxis(array, axis, 0)


def split_inputs(
    plan: Plan, arrays: Sequence[object], to_front: Callable[[Any, int], Any] = _to_front
) -> SplitInputs:
    """Separate the mapped inputs from the shared. `arrays` are those given, then the constants."""
    axes = plan.axes or ()
    pairs = list(zip(arrays, [*axes, *[None] * (len(arrays) - len(axes))], strict=True))
    return SplitInputs(
        [None if axis is None else to_front(x, axis) for x, axis in pairs],
        [x if axis is None else None for x, axis in pairs],
    )


def split_types(plan: Plan, trace: Trace) -> SplitInputs:
    """Return the types of one problem's inputs, separated into the mapped and the shared."""
    return split_inputs(plan, trace.input_types(), lambda kind, _: kind)
