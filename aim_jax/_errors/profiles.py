"""Following the profiles of many fits to all their ends at once.

`minimise(start, box, chosen)` solves for the `chosen` ends, and gives their parameters, their
values, and whether they converged.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._base import trees
from aim_jax._errors import ends

# From starts, boxes and the ends' indices to the minimisers, their values and which converged.
Minimise = Callable[..., tuple[Array, Array, Array]]


class Endpoints(NamedTuple):
    """A row for each end of each parameter of each fit."""

    best: Any  # the fit's parameters
    least: Any  # the value there
    direction: Any  # 1 or -1 for this end's parameter, and 0 for the others
    lower: Any
    upper: Any
    slope: Any  # how the others have followed, for each unit of distance
    search: ends.Search


def begin(x: Any, errors: Any, covariance: Any, value: Any, box: Any, sigmas: float) -> Endpoints:
    """Return the endpoints of one fit before any trial: the lower ones, and then the upper ones."""
    lower, upper = box
    lower, upper = jnp.where(errors == 0, x, lower), jnp.where(errors == 0, x, upper)
    eye = jnp.eye(len(x), dtype=x.dtype)
    slope = covariance / errors[:, None] / errors[:, None]
    slope = jnp.where(eye > 0, 1, jnp.where(jnp.isfinite(slope), slope, 0))
    to_bound, is_sound = jnp.append(x - lower, upper - x), jnp.isfinite(value)
    search = ends.begin(jnp, jnp.tile(x, 2), jnp.tile(errors, 2), to_bound, sigmas, is_sound)

    def each(array: Any) -> Any:
        return jnp.broadcast_to(array, (2 * len(x), *array.shape))

    direction, slope = jnp.vstack([-eye, eye]), jnp.vstack([-slope, slope])
    return Endpoints(each(x), each(value), direction, each(lower), each(upper), slope, search)


def _run_round(xp: ModuleType, now: Endpoints, minimise: Minimise, wanted: float) -> Endpoints:
    """Try one distance for each open end, with that parameter fixed and the others minimised."""
    search = now.search
    distance = xp.where(search.is_open, search.distance, 0)[:, None]
    start = now.best + xp.where(now.direction != 0, now.direction, now.slope) * distance
    start = xp.clip(start, now.lower, now.upper)
    box = tuple(xp.where(now.direction != 0, start, side) for side in (now.lower, now.upper))
    params, value, converged = map(xp.asarray, minimise(start, box))
    noise = float(xp.finfo(value.dtype).eps) * abs(now.least) / wanted
    has_followed = xp.any(
        (now.direction == 0) & (abs(params - now.best) > abs(now.best) / 2), axis=1
    )
    rise = (value - now.least) / wanted
    search, is_used = ends.advance(xp, search, rise, noise, converged, has_followed)
    slope = xp.where((is_used & converged)[:, None], (params - now.best) / distance, now.slope)
    return now._replace(slope=slope, search=search)


def on_host(first: Endpoints, minimise: Minimise, wanted: float) -> Endpoints:
    """Run the rounds from Python. Each round solves only for the ends that are still open."""
    now = jax.tree.map(np.array, first)
    for _ in range(ends.MAX_ROUNDS):
        if not len(chosen := np.flatnonzero(now.search.is_open)):
            break
        some = jax.tree.map(lambda x, chosen=chosen: x[chosen], now)
        with np.errstate(all="ignore"):
            some = _run_round(
                np, some, lambda *trial, chosen=chosen: minimise(*trial, chosen), wanted
            )
        for whole, part in zip(jax.tree.leaves(now), jax.tree.leaves(some), strict=True):
            whole[chosen] = part
    return now


def in_a_loop(first: Endpoints, minimise: Minimise, wanted: float) -> Endpoints:
    """Run the rounds in a `while_loop`, for traced or sharded fits. Each solves for every end."""
    everyone = np.arange(len(first.least))
    return trees.while_loop(
        lambda now: now[1].search.is_open.any() & (now[0] < ends.MAX_ROUNDS),
        lambda now: (
            now[0] + 1,
            _run_round(jnp, now[1], lambda *trial: minimise(*trial, everyone), wanted),
        ),
        (0, first),
    )[1]


def finish(own: Endpoints) -> list[Any]:
    """Return the lower and the upper ends of one fit, as flat vectors."""
    best, _, direction, lower, upper, _, search = own
    distance, sign = jnp.where(search.is_open, jnp.nan, search.distance), direction.sum(1)
    bound = jnp.where(sign < 0, jnp.tile(lower[0], 2), jnp.tile(upper[0], 2))
    found = jnp.where(distance >= search.to_bound, bound, jnp.tile(best[0], 2) + sign * distance)
    return jnp.split(found, 2)
