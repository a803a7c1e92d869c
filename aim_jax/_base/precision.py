"""Asking for the highest precision of matrix products only on the devices that need it.

By default a GPU or TPU multiplies float32 matrices to about three digits, so every product here is
traced at the highest precision. A CPU keeps every digit anyway, and the request only bars its quick
kernels: with jax 0.12.2, a matrix times a vector takes up to six times as long.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from aim_jax._base import internals
from aim_jax._base.internals import lapack

HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def _at_default(name: str, value: Any) -> Any:
    return None if name == "precision" and value == HIGHEST else value


def where_needed(
    function: Callable[[], Any], is_cpu: bool | None = None, has_lanes: bool = False
) -> Any:
    """Return `function()`. On a CPU its products are at the default precision, and LAPACK is safe.

    `is_cpu` is None if the program may be lowered for any device. The function is traced once. If
    it `has_lanes` within a user's program, its loops also get the form that `checkify` needs.
    """
    if (is_cpu is False and not has_lanes) or internals.runs_as_python():
        return function()
    exact, like = internals.traced(function)
    exact = exact.with_scalar_tests() if has_lanes else exact
    quick = exact if is_cpu is False else lapack.in_turn(exact.with_settings_changed(_at_default))
    if is_cpu or quick is exact:
        results = quick()
    else:
        results = lax.platform_dependent(cpu=quick, default=exact)
    return jax.tree.unflatten(jax.tree.structure(like), results)
