"""Running a solver on a family of problems, and judging each of its answers.

An answer is right if SciPy, in float64 and with exact derivatives, cannot go on from it to a value
that is lower by more than the family's slack. A family's known least value takes SciPy's place.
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


class Loop(NamedTuple):
    """Problems that are solved one after another inside `jit`, each from the last one's answer."""

    following: Callable[..., tuple[Any, ...]]  # from an answer and `args`, the next start and args
    ticks: int


class Family(NamedTuple):
    """Problems that share an objective `fun(x, *args)` of a vector. Each has a row of the rest."""

    fun: Callable[..., Any]
    starts: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    slack: float = 1e-3  # a fall that nobody would care about, in the objective's units
    bounds: Any = None
    least: Callable[..., float] | None = None  # maps an answer and `args` to a known lower value
    is_relative: bool = False  # the slack is a share of 1 + |f|
    loop: Loop | None = None  # with this, the only row is that of the first tick
    is_batch: bool = True  # otherwise each problem gets a plain call
    function: str = "solve"  # which of ours is called
    residuals: Callable[..., Any] | None = None  # what it is given in place of `fun`

    @classmethod
    def of_residuals(cls, residuals: Callable[..., Any], *rest: Any) -> "Family":
        def fun(x: Any, *args: Any) -> Any:
            return jnp.sum(residuals(x, *args) ** 2) / 2

        return cls(fun, *rest, function="least_squares", residuals=residuals)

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
    args: tuple[Any, ...] | None = None  # those that a loop met


def _for_scipy(function: Callable[..., Any], dtype: Any) -> Callable[..., Any]:
    jitted = jax.jit(function)
    return lambda x, *args: jax.tree.map(
        lambda y: np.array(y, float), jitted(x.astype(dtype), *args)
    )


def ours(family: Family) -> Answers:
    """Solve a family at the defaults: as a loop, as one batch, or by a plain call for each."""

    def solve(start: Any, *args: Any, **options: Any) -> Answers:
        function, fun = getattr(aim_jax, family.function), family.residuals or family.fun
        found = function(fun, start, args, bounds=family.bounds, **options)
        return Answers(found.params, found.converged, found.num_evals + found.num_hvps)

    def tick(row: tuple[Any, ...], _: None) -> tuple[Any, Answers]:
        found = solve(*row)
        return family.loop.following(found.params, *row[1:]), found._replace(args=row[1:])

    if family.loop:
        return jax.lax.scan(tick, next(family.rows()), length=family.loop.ticks)[1]
    if family.is_batch and len(family.starts) > 1:
        return solve(family.starts, *family.args, in_axes=0)
    return jax.tree.map(lambda *x: np.stack(x), *(solve(*row) for row in family.rows()))


def lbfgsb(family: Family) -> Answers | None:
    """Return None for a loop, which it cannot be compiled into."""
    if family.loop:
        return None
    both = _for_scipy(jax.value_and_grad(family.fun), family.starts.dtype)
    options = {"jac": True, "method": "L-BFGS-B", "bounds": family.box()}
    found = [
        scipy.optimize.minimize(both, start.astype(float), tuple(args), **options)
        for start, *args in family.rows()
    ]
    return Answers(*zip(*((x.x, x.success, x.nfev) for x in found), strict=True))


def optax_lbfgs(family: Family) -> Answers | None:
    """Return None for a family with bounds, which it does not take, and for a loop."""
    gtol = OPTAX_GTOL[family.starts.dtype.name]

    @jax.jit
    def one(start: Any, *args: Any) -> Any:
        x, evals = peers.optax_lbfgs(family.fun, start, args, gtol, MAX_EVALS)
        return x, jnp.linalg.norm(jax.grad(family.fun)(x, *args)) <= gtol, evals

    if family.bounds or family.loop:
        return None
    return Answers(*zip(*(one(*row) for row in family.rows()), strict=True))


SOLVERS = {"aim_jax": ours, "optax.lbfgs": optax_lbfgs, "L-BFGS-B": lbfgsb}


def judge(family: Family) -> Callable[[Answers], np.ndarray]:
    """Return a function that says which of the family's answers are right. It needs x64 on."""
    both = _for_scipy(jax.value_and_grad(family.fun), float)
    hessian = _for_scipy(jax.hessian(family.fun), float)
    tight = {"ftol": 0, "gtol": 0}

    def polished(x: np.ndarray, args: tuple[Any, ...]) -> float:
        args, options = jax.device_put(args), tight | {"maxfun": min(2000, 10**7 // len(x))}
        best = scipy.optimize.minimize(
            both, x, args, "L-BFGS-B", True, bounds=family.box(), options=options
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

    def is_right(x: np.ndarray, *row: np.ndarray) -> bool:
        args = tuple(y.astype(float) if y.dtype.kind == "f" else y for y in row)
        value = both(x, *args)[0]
        slack = family.slack * (1 + abs(value) if family.is_relative else 1)
        known = family.least(x, *args) if family.least else np.inf
        if not (np.isfinite(value) and value <= known + slack):
            return False
        if np.isfinite(known):
            return True
        with warnings.catch_warnings(action="ignore"):
            return not value > polished(x, args) + slack

    def are_right(answers: Answers) -> np.ndarray:
        args = map(np.asarray, answers.args or family.args)
        return np.array(list(map(is_right, np.array(answers.params, float), *args)))

    return are_right
