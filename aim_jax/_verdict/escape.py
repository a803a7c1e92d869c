"""Looking for a lower value where the curvature says nothing: off a saddle, or back off a flat."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees

BEHIND = -1 / 16  # of the direction: far enough to see x^4 rise
GROWTH = 8.0
MAX_EVALS = 48  # enough to cross float32's range, or to bisect a leap of many orders
NARROW = 2.0**-20  # a bracket this much of its length has no room for a minimum worth finding


class Escape(NamedTuple):
    distance: Array  # the last one tried, once `found`
    is_moved: Array  # the entries that go that far
    level: Array  # the longest at which the value had not changed
    higher: Array  # the shortest at which it had risen, or inf
    rose_behind: Array
    has_felt: Array  # some entry has shown a slope
    found: Array
    num_evals: Array


def look(
    probe: Callable[[Array], tuple[Array, Array]],
    way: Array,
    noise: Array,
    limit: Array,
    wanted: Array,
) -> Escape:
    """Try one distance behind, then close in on where the value first changes, up to `limit`.

    `probe(offset)` gives the change in value, and the entries known to have a derivative. A gain
    counts only once it is shown without the others: they are frozen, and must stay.
    """

    def keep_looking(now: Escape) -> Array:
        has_room = (now.higher - now.level > NARROW * now.level) & (now.distance <= limit)
        return wanted & ~now.found & has_room & (now.num_evals < MAX_EVALS)

    def try_next(now: Escape) -> Escape:
        change, is_live = probe(jnp.where(now.is_moved, now.distance * way, 0))
        has_live, has_frozen = jnp.any(now.is_moved & is_live), jnp.any(now.is_moved & ~is_live)
        rose = ~(abs(change) <= noise)
        found = jnp.isfinite(change) & (change < -noise) & ~has_frozen
        is_ahead = now.distance > 0
        level = jnp.where(is_ahead & ~rose, now.distance, now.level)
        higher = jnp.where(is_ahead & rose, now.distance, now.higher)
        inside = jnp.where(level == 0, higher / GROWTH, (level + higher) / 2)
        following = jnp.where(higher == jnp.inf, jnp.maximum(GROWTH * level, 1), inside)
        after = Escape(
            jnp.where(found, now.distance, following),
            jnp.where(found, now.is_moved, way != 0),
            level,
            higher,
            jnp.where(is_ahead, now.rose_behind, rose),
            now.has_felt | has_live,
            found,
            now.num_evals + 1,
        )
        again = now._replace(is_moved=now.is_moved & is_live, num_evals=after.num_evals)
        return trees.where(rose & has_live & has_frozen, again, after)

    zero, no = jnp.zeros_like(noise), jnp.asarray(False)
    first = Escape(zero + BEHIND, way != 0, zero, zero + jnp.inf, no, no, no, jnp.int32(0))
    return trees.while_loop(keep_looking, try_next, first)
