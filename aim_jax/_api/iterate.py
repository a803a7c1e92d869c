"""`iterate`, which shows a solve as it goes."""

from collections.abc import Callable, Iterator
from typing import cast

from jax.typing import ArrayLike

from aim_jax._base.checks import check_call, check_count
from aim_jax._base.trees import Tree
from aim_jax._call import arguments, routes
from aim_jax._descent.method import DEFAULT_MAX_STEPS, checked_method
from aim_jax._results.solution import Solution
from aim_jax._run.devices import Devices
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia import Term


def iterate(
    fun: Callable[..., object],
    x0: Tree,
    args: tuple[object, ...] = (),
    *,
    every: int = 1,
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
) -> Iterator[Solution]:
    """Solve as `solve` does, and give the solution so far after each `every` steps.

    Work is done only when the next solution is asked for. After a `break` or Ctrl-C, a new loop
    over the same iterator goes on with all that the solve has learnt. It runs the programs of
    `solve` from Python, so it cannot be jitted or differentiated.

    Args:
        every: the steps that each problem makes from one solution to the next.
        fun, x0, args, bounds, l1, inertia, in_axes, gtol, max_steps, has_aux: as in `solve`.
        eta, acceptance, history, progress, lanes, devices, threads: as in `solve`.
        differentiate_unconverged: has no effect, but lets one set of options serve both.

    Returns:
        An iterator of `Solution`s, whose last is that of `solve`. A problem that has not ended has
        the status `RUNNING`.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> valley = lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> run = aim_jax.iterate(valley, jnp.zeros(2), every=2, history="params", gtol=1e-4)
        >>> print(next(run).num_steps, next(run).num_steps)
        2 4
        >>> *_, last = run
        >>> print(last.converged)
        True
    """
    check_call("iterate", "fun", fun, args)
    check_count("every", every, 1)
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
    return cast(Iterator[Solution], routes.iterate(call, plan, int(every)))
