"""From a public function's arguments to a checked `Call` and its `Plan`."""

from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from aim_jax._base import internals, leaves
from aim_jax._base.checks import check_choice, check_count, import_extra
from aim_jax._base.internals import CONFIG
from aim_jax._base.trees import Tree
from aim_jax._call import constraints, narrowing, objectives, tables, terms
from aim_jax._call.axes import batch_axes
from aim_jax._call.call import Call
from aim_jax._descent.method import Method
from aim_jax._descent.problem import ObjectiveForm
from aim_jax._run.devices import Devices, find_placement
from aim_jax._run.plan import Plan


def _as_parameter(start: ArrayLike) -> ArrayLike:
    """Return a start as an array of floats whose dtype is not weak, so no step can change it."""
    if isinstance(start, jax.Array):
        is_ready = start.dtype.kind not in "iu" and not internals.plain_type(start).weak_type
        return start if is_ready else leaves.as_float(start)
    start = leaves.native(np.asarray(start))
    return start.astype(float) if start.dtype.kind in "iu" else start


def _check_range(call: Call, given: dict[str, Tree]) -> None:
    """Refuse data that 32 bits would wrap, and warn of those that they would blur."""

    def name_of(array: object) -> str:
        path = next(path for path, leaf in jax.tree.leaves_with_path(given) if leaf is array)
        # `fit_curves` passes its data as a named tuple, whose field names are enough.
        return (path[0].key + jax.tree_util.keystr(path[1:])).removeprefix("args.")

    pairs = list(zip(call.arrays, call.every_axis(), strict=True))[call.num_params :]
    narrowing.refuse_wrapping(call.arrays[call.num_params :], name_of)
    narrowing.warn_of_rounding([x for x in pairs if narrowing.is_wide(x[0], "f")], name_of)


def read(
    fun: Callable[..., object],
    x0: Tree,
    args: tuple[object, ...],
    method: Method,
    *,
    bounds: Tree,
    l1: Tree,
    in_axes: Tree,
    has_aux: bool,
    differentiate_unconverged: bool,
    history: bool | str,
    progress: bool,
    lanes: int | None,
    devices: Devices,
    threads: int | None,
    form: ObjectiveForm = ObjectiveForm(),  # noqa: B008
    f_scale: ArrayLike = 1.0,
    fixed: Tree = None,
    start_name: str = "x0",
) -> tuple[Call, Plan]:
    """Return the call and its plan, or raise an error that names the mistake.

    With a loss in `form`, `fun` returns residuals.
    """
    check_choice("history", history, (False, True, "params"))
    if history and internals.is_tracer(method.max_steps):
        raise TypeError("With history, max_steps sets a shape: pass it as a Python integer.")
    if progress:
        import_extra("tqdm.auto", "progress", "progress=True")
    for name, count in (("lanes", lanes), ("threads", threads)):
        if count is not None:
            check_count(name, count, 1)
    if in_axes is None and (devices is not None or lanes is not None):
        raise ValueError(
            "devices and lanes schedule a batch, so they need in_axes. To spread one large "
            "problem, shard its arrays with jax.device_put."
        )
    if form.loss is not None:
        has_units = method.gtol is not None or l1 is not None or form.loss.absolute_sigma
        form = form._replace(is_unitless=not has_units)
    numbers, settings = leaves.split(method, lambda leaf: not callable(leaf))
    promotion = CONFIG.jax_numpy_dtype_promotion

    def with_args(args: tuple[object, ...]) -> tuple[Call, Plan]:
        own, num_params, start = leaves.split_start(x0)
        own[:num_params] = map(_as_parameter, own[:num_params])
        axes, sides = None, None
        if in_axes is not None:
            given, args = batch_axes(in_axes, x0, args)
        data, rest = leaves.split((fun, args))
        if in_axes is not None:
            of_start, of_args = given[: len(start.slots)], given[len(start.slots) :]
            of_rest = [None] * (len(rest.slots) - len(of_args)) + of_args
            axes = (*start.select(of_start), *rest.select(of_rest))
        is_jitted = type(fun) is internals.JITTED or getattr(fun, "_is_pure", None) is fun
        call = Call(
            arrays=own + data,
            axes=axes,
            num_params=num_params,
            start=start,
            num_in_start=len(own),
            rest=rest,
            jitted=fun if is_jitted else None,
            has_aux=bool(has_aux),
            has_residuals=form.loss is not None,
            promotion=promotion,
            numbers=numbers,
            max_threads=threads,
        )
        _check_range(call, {"x0": x0, "fun": fun, "args": args})
        # The batch's own arrays are left to be converted as they are read.
        pairs = zip(call.arrays, call.every_axis(), strict=True)
        call = call._replace(arrays=[leaves.native(x) if i is None else x for x, i in pairs])
        if bounds is not None or l1 is not None or fixed is not None:
            call, sides = constraints.added(call, x0, start_name, bounds, l1, fixed)
        if call.has_residuals:
            call = call.with_arrays([f_scale], [None])
        return call, Plan(
            structure=call.structure(),
            form=form._replace(sides=sides),
            method=settings,
            term=terms.fingerprint(settings, numbers, call.like_params),
            axes=call.axes,
            num_rows=int(method.max_steps) + 1 if history else None,  # type: ignore[arg-type]
            with_params=history == "params",
            progress=bool(progress),
            lanes=lanes and int(lanes),
            placement=find_placement(devices, call.arrays, call.axes),
            differentiate_unconverged=bool(differentiate_unconverged),
        )

    with internals.promotion():
        return with_args(tables.usable(args, lambda args: objectives.try_out(*with_args(args))))
