"""Running a solver on a family of problems, and judging each of its answers.

An answer is right if SciPy, in float64 and with exact derivatives, cannot go on from it to a value
that is lower by more than the family's slack.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import aim_jax
from benchmarks import peers

MAX_EVALS = 15_000  # L-BFGS-B's default, which `optax.lbfgs` gets too
OPTAX_GTOL = {"float32": 1e-3, "float64": 1e-5}  # it has no stopping test of its own
DENSE_LIMIT = 300  # up to this many unknowns, the judge also uses the whole Hessian


class Family(NamedTuple):
    """Problems that share an objective `fun(x, *args)` of a vector. Each has a row of the rest."""

    fun: Callable[..., Any]
    starts: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    slack: float = 1e-3  # a fall that nobody would care about, in the objective's units
    bounds: Any = None
    least: Callable[..., float] | None = None  # maps an answer and `args` to a known lower value
    is_relative: bool = False  # the slack is a share of 1 + |f|

    def as_dtype(self, dtype: str) -> "Family":
        args = tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in self.args)
        return self._replace(starts=self.starts.astype(dtype), args=args)

    def rows(self) -> Any:
        return zip(self.starts, *self.args, strict=True)

    def box(self) -> Any:
        shape = self.starts.shape[1:]
        return self.bounds and scipy.optimize.Bounds(*(np.full(shape, x) for x in self.bounds))


class Answers(NamedTuple):
    params: Any
    claims: Any
    work: Any  # evaluations and Hessian products


def _for_scipy(function: Callable[..., Any], dtype: Any) -> Callable[..., Any]:
    jitted = jax.jit(function)
    return lambda x, *args: jax.tree.map(
        lambda y: np.array(y, float), jitted(x.astype(dtype), *args)
    )


def ours(family: Family) -> Answers:
    """Solve a family as one batch, and a lone problem by a plain call."""
    is_batch = len(family.starts) > 1
    start, *args = (family.starts, *family.args) if is_batch else next(family.rows())
    options = {"bounds": family.bounds, "in_axes": 0 if is_batch else None}
    found = aim_jax.solve(family.fun, start, tuple(args), **options)
    work = found.num_evals + found.num_hvps
    return Answers(np.atleast_2d(found.params), np.atleast_1d(found.converged), work)


def lbfgsb(family: Family) -> Answers:
    both = _for_scipy(jax.value_and_grad(family.fun), family.starts.dtype)
    options = {"jac": True, "method": "L-BFGS-B", "bounds": family.box()}
    found = [
        scipy.optimize.minimize(both, start.astype(float), tuple(args), **options)
        for start, *args in family.rows()
    ]
    return Answers(*zip(*((x.x, x.success, x.nfev) for x in found), strict=True))


def optax_lbfgs(family: Family) -> Answers | None:
    """Return None for a family with bounds, which it does not take."""
    gtol = OPTAX_GTOL[family.starts.dtype.name]

    @jax.jit
    def one(start: Any, *args: Any) -> Any:
        x, evals = peers.optax_lbfgs(family.fun, start, args, gtol, MAX_EVALS)
        return x, jnp.linalg.norm(jax.grad(family.fun)(x, *args)) <= gtol, evals

    if family.bounds:
        return None
    return Answers(*zip(*(one(*row) for row in family.rows()), strict=True))


SOLVERS = {"aim_jax": ours, "optax.lbfgs": optax_lbfgs, "L-BFGS-B": lbfgsb}


def judge(family: Family) -> Callable[[Any], np.ndarray]:
    """Return a function that says which of the family's answers are right. It needs x64 on."""
    both = _for_scipy(jax.value_and_grad(family.fun), float)
    hessian = _for_scipy(jax.hessian(family.fun), float)
    tight = {"ftol": 0, "gtol": 0, "maxfun": 2000}

    def polished(x: np.ndarray, args: tuple[Any, ...]) -> float:
        best = scipy.optimize.minimize(
            both, x, args, "L-BFGS-B", True, bounds=family.box(), options=tight
        )
        if family.bounds or len(x) > DENSE_LIMIT or not np.isfinite(hessian(best.x, *args)).all():
            return best.fun
        # This leaves a saddle, and follows a valley too narrow for L-BFGS-B.
        options = {"gtol": 1e-12, "maxiter": 30}
        try:
            return scipy.optimize.minimize(
                both, best.x, args, "trust-exact", True, hessian, options=options
            ).fun
        except (ValueError, UnboundLocalError):  # at a trial that is not finite
            return best.fun

    def is_right(x: np.ndarray, row: tuple[Any, ...]) -> bool:
        args = tuple(y.astype(float) if y.dtype.kind == "f" else y for y in row[1:])
        value = both(x, *args)[0]
        slack = family.slack * (1 + abs(value) if family.is_relative else 1)
        known = family.least(x, *args) if family.least else np.inf
        if not (np.isfinite(value) and value <= known + slack):
            return False
        with warnings.catch_warnings(action="ignore"):
            return not value > polished(x, args) + slack

    return lambda params: np.array(list(map(is_right, np.array(params, float), family.rows())))
