"""`solve`, which minimises a scalar function."""

from collections.abc import Callable
from typing import cast

from jax.typing import ArrayLike

from aim_jax._base.checks import check_call
from aim_jax._base.trees import Tree
from aim_jax._call import arguments, routes
from aim_jax._descent.method import DEFAULT_MAX_STEPS, checked_method
from aim_jax._results.solution import Solution
from aim_jax._run.devices import Devices
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia import Term


def solve(
    fun: Callable[..., object],
    x0: Tree,
    args: tuple[object, ...] = (),
    *,
    bounds: object = None,
    l1: object = None,
    inertia: str | Term = "auto",
    in_axes: object = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    differentiate_unconverged: bool = False,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Devices = None,
    threads: int | None = None,
) -> Solution:
    """Minimise `fun(x, *args)` from `x0`, for one problem or a batch.

    The solve is jitted, and compiled once for each computation and set of shapes. It can be
    differentiated with respect to `args`, closed-over values, `bounds` and `l1`. A numerical
    failure is reported in `Solution.status`, never raised.

    Args:
        fun: returns a real scalar, or `(value, aux)` if `has_aux`.
        x0: the start: any pytree of numbers or arrays, or an Equinox or Flax NNX module.
        args: further arguments. Arrays and floats are traced; other leaves are static.
        bounds: a pair `(lower, upper)`. Each side is None, a number, or a pytree prefix of `x0`
            whose leaves are None or broadcast to its leaves. `fun` is never evaluated outside.
        l1: weights, given like one side of `bounds`, for the term `sum(l1 * abs(x))`. It and
            `bounds` may be functions of `*args`, which gives each problem of a batch its own.
        inertia: a term from `aim_jax.inertia`, or its name. "auto" is `multisecant`, which is BFGS
            curvature; the paper's Algorithm 1 is "hessian_gradient".
        in_axes: None for one problem; otherwise as in `jax.vmap`, over `(x0, args)`.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy that
            the dtype allows, in any units.
        max_steps: the most steps for each problem.
        has_aux: whether `fun` returns an auxiliary output too.
        eta: the largest ratio r that the line search accepts, in (0, 1).
        acceptance: "relaxed" is Algorithm 1's ratio, and "plain" is the paper's stricter one.
        differentiate_unconverged: True differentiates at the point returned if a problem ends
            `MAX_STEPS` or `STALLED`. By default, its derivative is NaN.
        history: True records each step in `history`; "params" adds the iterates.
        progress: show a tqdm bar.
        lanes: how many problems of a batch each device evaluates at once. None suits the device,
            and may take them one after another.
        devices: a list of devices, or a mesh, to spread a batch over. A batch that is already
            sharded is solved where it lies.
        threads: the most threads for a batch on one CPU device. None uses every core allowed.

    Returns:
        A `Solution`. For a batch, each of its leaves has a leading batch axis.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> distance = lambda x, target: jnp.sum((x - target) ** 2)
        >>> targets = jnp.array([1.0, 2.0, 3.0])
        >>> solution = aim_jax.solve(distance, 0.0, (targets,), in_axes=(None, 0))
        >>> print(solution.params.round(4), solution.converged)
        [1. 2. 3.] [ True  True  True]
    """
    check_call("solve", "fun", fun, args)
    method = checked_method(inertia, gtol, max_steps, eta, acceptance)
    call, plan = arguments.read(
        fun,
        x0,
        args,
        method,
        in_axes=in_axes,
        has_aux=has_aux,
        differentiate_unconverged=differentiate_unconverged,
        history=history,
        progress=progress,
        lanes=lanes,
        devices=devices,
        threads=threads,
        bounds=bounds,
        l1=l1,
    )
    return cast(Solution, routes.solve(call, plan))
