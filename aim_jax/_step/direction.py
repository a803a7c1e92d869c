"""From a term to a direction that is safe to search along, for both drivers."""

import dataclasses
import difflib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from aim_jax import inertia
from aim_jax._base import trees
from aim_jax._base.flat import num_reals
from aim_jax._base.trees import Tree
from aim_jax.inertia import Term, Trajectory

# Parameters are badly scaled if their gradient-weighted size is below this share of their mean
# size.
LOPSIDED = 0.03
BRANCH_ABOVE = 160  # above this many unknowns, the fallback is computed only when it is needed
FIRST_RELATIVE_STEP = 0.2  # a whole unit would land a parameter on zero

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
    """Return the term with this name, or the term itself."""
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
    """What the direction keeps from step to step. Users store it, so its fields must not change."""

    term: Any  # the term's own state
    is_stale: Array  # follow the gradient, and make the term forget once that has moved us
    in_own_units: Array  # whether that gradient was measured in each parameter's own size
    is_second_try: Array  # flips with each failure, so that restarts try both kinds of unit


def init_memory(term: Term, params: Tree) -> Memory:
    return Memory(term.init(params), *(jnp.zeros((), bool) for _ in range(3)))


def _squared_units(params: Tree, in_own_units: Array) -> Tree:
    return jax.tree.map(
        lambda x: jnp.where(in_own_units & (x != 0), abs(x) ** 2, 1), trees.widen(params)
    )


def _fallback(term: Term, params: Tree, vector: Tree, is_second_try: Array) -> tuple[Tree, Array]:
    """Return a gradient direction, and whether it is scaled by each parameter's squared size.

    When the gradient lies mostly along parameters that are far smaller than the rest, their
    rounding swamps a plain gradient step, and relative changes are the better measure.
    """
    extent, norm = trees.extent(params, vector), trees.norm(vector)
    mean_size = trees.sum_abs(params) / float(max(optax.tree.size(params), 1))
    is_lopsided = extent < LOPSIDED * norm * mean_size
    in_own_units = (is_lopsided != is_second_try) & (extent > 0)
    if term.rule == "unit":
        length = jnp.where(in_own_units, extent / FIRST_RELATIVE_STEP, norm)
        vector = trees.scale(trees.reciprocal(length), vector)
    return trees.multiply(_squared_units(params, in_own_units), vector), in_own_units


def next_direction(
    term: Term, memory: Memory, trajectory: Trajectory, vector: Tree, moved: Array, failed: Array
) -> tuple[Tree, Memory, Array]:
    """Return a direction to step against, the new memory, and the Hessian products used.

    `vector` is the gradient, or what an optax chain has made of it. `moved` says that a step was
    just taken, and `failed` that the last direction led nowhere.
    """
    metric = _squared_units(trajectory.params, memory.in_own_units)
    trajectory = dataclasses.replace(trajectory, restart=moved & memory.is_stale, _metric=metric)
    direction, state, num_hvps = term.propose(memory.term, trajectory, vector)
    is_stale = failed | (memory.is_stale & ~moved) | ~trees.descends(direction, vector)
    is_second_try = memory.is_second_try != failed

    def fall_back() -> tuple[Tree, Array]:
        return _fallback(term, trajectory.params, vector, is_second_try)

    # Long vectors repay a branch. Short ones are mostly in batches, where both sides would run.
    if num_reals(vector) > BRANCH_ABOVE:
        direction, in_own_units = trees.branch(
            is_stale, fall_back, (direction, memory.in_own_units)
        )
    else:
        fallback, in_own_units = fall_back()
        direction = trees.where(is_stale, fallback, direction)
    memory = Memory(state, is_stale, in_own_units, is_second_try)
    return direction, memory, jnp.asarray(num_hvps, jnp.int32)
