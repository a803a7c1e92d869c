"""`propagate`, which finds the errors of values that are derived from a fit."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import internals
from aim_jax._base.checks import check_call
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.leaves import as_float
from aim_jax._base.trees import Tree, widen
from aim_jax._call import fits, tables
from aim_jax._errors.propagation import errors_of
from aim_jax._results.fit import Fit
from aim_jax._run.rows import over_rows
from aim_jax._traces import tracing


@internals.promotion()
def propagate(function: Callable[..., object], fit: Fit, *args: object) -> tuple[Tree, Tree]:
    """Evaluate a function of a fit's parameters, with its standard error to first order.

    Fixed parameters, and those held at a bound, count as constants.

    Args:
        function: `function(params, *args)` may return any pytree.
        fit: one `Fit`, or a batch of any shape.
        args: further arguments, which all the fits share.

    Returns:
        The values and their standard errors, each in the structure of the function's output. An
        error is inf if it depends on a parameter that the data do not determine. It is NaN if the
        fit did not converge, or if the dtype cannot hold the correlations that it needs.

    Example:
        >>> import aim_jax
        >>> line = lambda p, t: p[0] * t + p[1]
        >>> fit = aim_jax.fit_curves(line, [0.0, 0.0], [0, 1, 2, 3], [0.9, 3.1, 5.1, 6.9])
        >>> print("{:.2f} +/- {:.2f}".format(*aim_jax.propagate(line, fit, 1.5)))
        4.00 +/- 0.07
    """
    check_call("propagate", "function", function, args)
    given = fits.read("propagate", fit)

    def of_one(args: tuple[object, ...], row: fits.Row) -> tuple[Tree, Tree]:
        x, errors = row.flat()

        def derived(inputs: list[Array]) -> Tree:
            output = function(row.tree(given.skeleton, inputs[0]), *args)
            return jax.tree.map(lambda leaf: as_float(jnp.asarray(leaf)), output)

        # Through a trace, for the derivatives that stay finite and in range.
        trace, constants = tracing.trace(derived, [jax.typeof(x)], 1)
        value = trace([x, *constants])
        found = errors_of(
            lambda x: flatten(trace([x, *constants])),
            x,
            errors,
            row.covariance,
            trace.is_elementary(),
        )
        return value, unflatten(jnp.where(row.converged, found, jnp.nan), widen(value))

    def of_all(args: tuple[object, ...]) -> tuple[Tree, Tree]:
        return over_rows(functools.partial(of_one, args), given.rows, given.size())

    return given.restore(of_all(tables.usable(args, of_all)))
