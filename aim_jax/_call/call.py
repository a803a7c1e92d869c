"""From a public function's arguments to a checked job, which is then run."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from aim_jax._base import internals, leaves
from aim_jax._base.internals import CONFIG
from aim_jax._base.trees import Tree
from aim_jax._call import constraints, record, tables, terms
from aim_jax._call.job import Job, in_parts, to_the_end
from aim_jax._call.options import Options
from aim_jax._descent.method import Method
from aim_jax._descent.problem import ObjectiveForm
from aim_jax._results.solution import Solution
from aim_jax._run import devices
from aim_jax._run.iterator import refuse_transformations
from aim_jax._run.plan import Plan


def run(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    form: ObjectiveForm = ObjectiveForm(),  # noqa: B008
    f_scale: Any = 1.0,
    use: Callable[[Job], Any] = to_the_end,
) -> Any:
    """Return what `use` makes of the call: its `Solution`, or its `Fit` if `form` has errors.

    With a loss in `form`, `fun` returns residuals.
    """
    options.check(method)
    given = method, options, form, f_scale, CONFIG.jax_numpy_dtype_promotion

    def attempt(args: tuple[Any, ...]) -> Any:
        job = _read(fun, x0, args, *given)
        with internals.own_transfers():
            return use(job)

    with internals.promotion():
        return tables.with_usable_args(attempt, args)


def iterate(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    every: int,
) -> Iterator[Solution]:
    """Return the call's iterator, unless JAX is in a mode in which it cannot run."""
    refuse_transformations()
    if CONFIG.jax_disable_jit:
        raise ValueError("iterate runs compiled code. Under jax.disable_jit(), debug with solve.")
    return run(fun, x0, args, method, options, use=functools.partial(in_parts, every=int(every)))


def _read(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    form: ObjectiveForm,
    f_scale: Any,
    promotion: str,
) -> Job:
    call = record.read(fun, x0, args, options.in_axes)
    if any(x is not None for x in (options.bounds, options.l1, options.fixed)):
        given = options.bounds, options.l1, options.fixed
        call = constraints.added(call, x0, options.start_name, *given)
    if form.loss is not None:
        call = call.with_arrays([f_scale], [None])
        has_units = method.gtol is not None or options.l1 is not None or form.loss.absolute_sigma
        form = form._replace(is_unitless=not has_units)
    numbers, settings = leaves.split(method, lambda leaf: not callable(leaf))
    plan = Plan(
        structure=call.structure(),
        form=form._replace(sides=call.sides),
        method=settings,
        term=None
        if CONFIG.jax_disable_jit
        else terms.fingerprint(settings, numbers, call.like_params),
        axes=call.axes,
        num_rows=int(method.max_steps) + 1 if options.history else None,  # type: ignore[arg-type]
        with_params=options.history == "params",
        progress=bool(options.progress),
        lanes=options.lanes and int(options.lanes),
        placement=devices.find_placement(options.devices, call.arrays, call.axes),
        differentiate_unconverged=bool(options.differentiate_unconverged),
    )
    return Job(call, plan, numbers, options, promotion)
