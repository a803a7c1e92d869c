"""From a term to a direction that is safe to search along, for both drivers."""

import dataclasses
import difflib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax import _tree, inertia
from aim_jax._tree import Tree
from aim_jax.inertia import Term, Trajectory

NAMED_TERMS: dict[str, Term] = {
    "velocity": inertia.velocity(),
    "acceleration": inertia.acceleration(),
    "displacement": inertia.displacement(),
    "quasi_newton": inertia.quasi_newton(),
    "hessian_gradient": inertia.hessian_gradient(),
    "multisecant": inertia.multisecant(),
    "krylov": inertia.krylov(),
}


def resolve_term(term: str | Term) -> Term:
    if isinstance(term, Term):
        return term
    if not isinstance(term, str):
        raise TypeError(
            f"inertia must be a name or a term, such as aim_jax.inertia.velocity(), but got "
            f"{term!r}. Wrap a function of your own in aim_jax.inertia.custom. There is no "
            "learning rate to pass."
        )
    name = "multisecant" if term == "auto" else term
    if name not in NAMED_TERMS:
        names = ["auto", *NAMED_TERMS]
        hint = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name, names, 1))
        raise ValueError(f"Unknown inertia {name!r}.{hint} Choose from {', '.join(names)}.")
    return NAMED_TERMS[name]


class Memory(NamedTuple):
    term: Any  # the term's own state
    is_stale: Array  # follow the gradient, and make the term forget once that has moved us
    num_failures: Array


def init_memory(term: Term, params: Tree) -> Memory:
    return Memory(term.init(params), jnp.zeros((), bool), jnp.zeros((), jnp.int32))


def _fallback(term: Term, params: Tree, vector: Tree, num_failures: Array) -> Tree:
    """The gradient. After every second failure, the gradient in units of each parameter's size,
    which can still move when rounding in the small parameters swamps the plain one."""
    in_own_units = (num_failures > 0) & (num_failures & 1 == 0)
    units = jax.tree.map(lambda x: jnp.where(in_own_units & (x != 0), abs(x), 1), params)
    if term.rule == "unit":  # about one unit long
        extent = _tree.extent(params, vector)
        length = jnp.where(in_own_units & (extent > 0), extent, _tree.norm(vector))
        vector = _tree.scale(_tree.reciprocal(length), vector)
    return _tree.multiply(units, _tree.multiply(units, vector))


def next_direction(
    term: Term, memory: Memory, trajectory: Trajectory, vector: Tree, moved: Array, failed: Array
) -> tuple[Tree, Memory, Array]:
    """A gradient-like direction, the new memory, and the number of Hessian products used.

    `moved` says that a step was just taken, and `failed` that the last direction led nowhere.
    """
    trajectory = dataclasses.replace(trajectory, restart=moved & memory.is_stale)
    direction, state, num_hvps = term.propose(memory.term, trajectory, vector)
    slope = _tree.dot(direction, vector)
    is_stale = failed | (memory.is_stale & ~moved) | ~((slope > 0) & jnp.isfinite(slope))
    num_failures = memory.num_failures + failed.astype(jnp.int32)
    fallback = _fallback(term, trajectory.params, vector, num_failures)
    direction = _tree.where(is_stale, fallback, direction)
    return direction, Memory(state, is_stale, num_failures), jnp.asarray(num_hvps, jnp.int32)
