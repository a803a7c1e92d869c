"""Asking for the highest precision of matrix products only on the devices that need it.

By default a GPU or TPU multiplies float32 matrices to about three digits, so every product here is
traced at the highest precision. A CPU keeps every digit anyway, and the request only bars its quick
kernels: with jax 0.12.2, a matrix times a vector takes up to six times as long.
"""

from collections.abc import Callable

import jax
from jax import lax

from aim_jax._base import internals
from aim_jax._base.annotations import Value
from aim_jax._base.internals import Graph, lapack
from aim_jax._base.internals.rewrites import with_scalar_tests, with_settings_changed

Rewrite = Callable[[Graph], Graph]

HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def _at_default(name: str, value: object) -> object:
    return None if name == "precision" and value == HIGHEST else value


def _at_highest(name: str, value: object) -> object:
    return HIGHEST if name == "precision" and value is None else value


def _on_either(
    exact: Graph, like: Value, is_cpu: bool | None, for_cpu: Rewrite | None = None
) -> Value:
    """Return the graph's results. A CPU gets the default precision, and LAPACK in a safe form."""
    quick = exact if is_cpu is False else lapack.in_turn(with_settings_changed(exact, _at_default))
    quick = for_cpu(quick) if for_cpu else quick
    is_known = is_cpu or quick is exact
    results = quick() if is_known else lax.platform_dependent(cpu=quick, default=exact)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def where_needed(function: Callable[[], Value]) -> Value:
    """Return `function()`, whose products that ask for the highest precision do not on a CPU."""
    if internals.runs_as_python():
        return function()
    return _on_either(*internals.traced(function), None)


def in_full(
    function: Callable[[], Value],
    is_cpu: bool | None,
    has_lanes: bool = False,
    for_cpu: Rewrite | None = None,
) -> Value:
    """Return `function()` for a solve, with the highest precision wherever none was chosen.

    JAX adds products of its own as it differentiates, as it does for `qr`. `is_cpu` is None if the
    program may be lowered for any device. If it `has_lanes` within a user's program, its loops also
    get the form that `checkify` needs. A CPU runs what `for_cpu` makes of it.
    """
    if internals.runs_as_python():
        return function()
    graph, like = internals.traced(function)
    graph = with_scalar_tests(graph) if has_lanes else graph
    return _on_either(
        graph if is_cpu else with_settings_changed(graph, _at_highest), like, is_cpu, for_cpu
    )
