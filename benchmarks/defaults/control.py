"""Controllers: warm starts in a loop, and small unknowns beside a large state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.defaults.developed import miss
from benchmarks.defaults.judging import Family, Loop


def rollout(move: Callable[..., Any], state: Any, controls: Any) -> Any:
    return jax.lax.scan(lambda s, u: (move(s, u),) * 2, state, controls)[1]


def receding(move: Callable[..., Any], width: int, ticks: int) -> Loop:
    """Apply the first `width` controls of each plan, and start the next plan from the rest."""

    def following(plan: Any, state: Any) -> tuple[Any, Any]:
        return jnp.concatenate([plan[width:], plan[-width:]]), move(state, plan[:width])

    return Loop(following, ticks)


def _cart(state: Any, push: Any) -> Any:
    return jnp.stack([state[0] + 0.1 * state[1] + 0.005 * push[0], state[1] + 0.1 * push[0]])


def _cart_cost(controls: Any, state: Any, goal: float) -> Any:
    position, speed = rollout(_cart, state, controls[:, None]).T
    return jnp.sum((position - goal) ** 2 + 0.1 * speed**2 + 0.01 * controls**2)


def settling_carts(rng: Any, size: int, goal: float = 1.0) -> Family:
    cost, state = functools.partial(_cart_cost, goal=goal), np.array([[goal + 3, 0]])
    loop = receding(_cart, 1, 10 * size)
    return Family(cost, np.zeros((1, 60)), (state,), 1e-5, (-1, 1), is_relative=True, loop=loop)


def _unicycle(state: Any, control: Any) -> Any:
    speed, turn = control
    return state + 0.1 * jnp.stack([speed * jnp.cos(state[2]), speed * jnp.sin(state[2]), turn])


def _driving_cost(controls: Any, state: Any) -> Any:
    misses = jnp.sum((rollout(_unicycle, state, controls.reshape(-1, 2))[:, :2] - 5) ** 2, 1)
    return 0.1 * misses.sum() + 5 * misses[-1] + 0.01 * jnp.sum(controls**2)


def arriving_unicycles(rng: Any, size: int) -> Family:
    plan, state = np.tile([0.5, 0], (1, 40)), np.array([[0, 0, 0.3]])
    bounds, loop = (np.tile([0, -1.5], 40), 1.5), receding(_unicycle, 2, 5 * size)
    return Family(_driving_cost, plan, (state,), 1e-5, bounds, is_relative=True, loop=loop)


def _miss_at(angles: Any, phase: Any) -> Any:
    return miss(angles, jnp.stack([0.6 + 0.4 * jnp.sin(phase), 0.8 + 0.2 * jnp.sin(2 * phase)]))


def tracking_arms(rng: Any, size: int) -> Family:
    loop = Loop(lambda angles, phase: (angles, phase + 0.01), 15 * size)
    return Family(_miss_at, np.full((1, 7), 0.3), (np.zeros(1),), 1e-9, loop=loop)


def trimming_cost(controls: Any, state: Any) -> Any:
    return jnp.sum((state + 0.1 * jnp.cumsum(controls) - 5) ** 2) + 0.1 * controls @ controls


def small_controls(rng: Any, size: int) -> Family:
    states = 5 + np.logspace(0, -5, size)
    return Family(trimming_cost, np.zeros((size, 40)), (states,), 1e-6)


def _survey_misfit(shifts: Any, places: Any, lengths: Any) -> Any:
    moved = places + shifts.reshape(places.shape)
    sides = jnp.linalg.norm(moved - jnp.roll(moved, 1, 0), axis=1)
    return jnp.sum((sides - lengths) ** 2) + 0.1 * shifts @ shifts


def survey_corrections(rng: Any, size: int) -> Family:
    """Millimetres are added to coordinates of hundreds of metres."""
    places = rng.uniform(100, 300, (size, 6, 2))
    lengths = np.linalg.norm(places - np.roll(places, 1, 1), axis=2)
    lengths += rng.normal(0, 3e-3, lengths.shape)
    return Family(_survey_misfit, np.zeros((size, 12)), (places, lengths), 1e-7)


FAMILIES = {
    "an arm that tracks a path": tracking_arms,
    "corrections to a survey": survey_corrections,
    "small controls beside a large state": small_controls,
    "a cart that settles": settling_carts,
    "a unicycle that arrives": arriving_unicycles,
}
