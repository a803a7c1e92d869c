"""Searching for the distance at which a profile has risen by a given amount, for many ends at once.

The rise is close to a power of the distance, so this is a secant method in their logarithms, which
has no unit. It takes NumPy's arrays or JAX's, as `xp`.
"""

from types import ModuleType
from typing import Any, NamedTuple

MAX_ROUNDS = 60
TOLERANCE = 0.004  # a correction below this share of the distance is applied, and not checked
LOWER = 0.02  # a fall by this share of the wanted rise shows another minimum
FIRST_GROWTH = 3.0  # the distance grows slowly at first, so that the other parameters can follow
LEVEL = 0.003  # far out, a profile that gains under this share of the wanted rise has levelled off


class Search(NamedTuple):
    """The progress of the search for each end of an interval. Distances are from the estimate."""

    distance: Any  # the distance to try next, or the answer once the search has ended
    is_open: Any
    to_bound: Any  # the distance to the bound
    far: Any  # beyond this, a profile that has levelled off is taken never to rise
    low: Any  # the furthest that was below the wanted rise
    high: Any  # the nearest that was above it, or inf
    last: Any  # the last that gave a value
    last_rise: Any
    growth: Any


def begin(
    xp: ModuleType, x: Any, error: Any, to_bound: Any, sigmas: float, is_sound: Any
) -> Search:
    """Return the search before any trial, for ends at `sigmas` standard deviations.

    An `error` of 0 marks a fixed parameter, and NaN marks one at a bound, whose scale is unknown.
    """
    limits, zero = xp.finfo(x.dtype), xp.zeros_like(x)
    own = xp.where(x != 0, abs(x), xp.where(xp.isfinite(to_bound), to_bound, 1))
    first = xp.where(xp.isfinite(error), sigmas * error, own)
    far = xp.where(xp.isnan(error), float(limits.max) ** 0.5, first / float(limits.eps) ** 0.5)
    distance = xp.where(is_sound, xp.minimum(first, to_bound), xp.nan)
    inf = zero + xp.inf
    return Search(distance, distance > 0, to_bound, far, zero, inf, zero, zero, zero + FIRST_GROWTH)


def advance(
    xp: ModuleType, now: Search, rise: Any, noise: Any, is_least: Any, has_followed: Any
) -> tuple[Search, Any]:
    """Return the search after a trial, and whether the trial could be used.

    `rise` and `noise` are shares of the wanted rise. Unless the value `is_least` over the other
    parameters, `rise` is only an upper bound. `has_followed` says that one of them has moved far to
    keep the value down.
    """
    at, is_below = now.distance, rise < 1
    is_used = xp.isfinite(rise) & (is_least | is_below)
    low = xp.where(is_used & is_below, at, now.low)
    high = xp.where(is_used & ~is_below, at, now.high)

    power = xp.log(rise / now.last_rise) / xp.log(at / now.last)
    power = xp.where((now.last_rise > noise) & (power == power), xp.maximum(power, 0.01), 2)
    secant = at * xp.where(rise > noise, rise ** (-1 / power), xp.inf)
    following = xp.clip(secant, at / now.growth**2, at * now.growth)
    is_inside = (low < following) & (following < high)
    between = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / 2)
    following = xp.where(is_inside, following, xp.where(high < xp.inf, between, at * now.growth))
    # After a failure, go back towards what has worked.
    retreat = xp.where(now.last > 0, (now.last + at) / 2, at / now.growth)
    following = xp.minimum(xp.where(is_used, following, retreat), now.to_bound)

    is_near = (abs(secant - at) <= TOLERANCE * at) & (abs(rise - 1) < 1 / 8)
    is_found = is_used & is_least & (is_near | (abs(rise - 1) <= noise))
    is_at_bound = is_used & is_below & (at >= now.to_bound)
    is_endless = is_used & is_below & (at > now.far) & (rise - now.last_rise < LEVEL)
    # An estimate near zero is no unit, so a distance counts as far only once it has had some
    # effect.
    is_felt = has_followed | (rise > LEVEL) | (at > float(xp.finfo(at.dtype).max) ** 0.5)
    is_endless &= is_felt & xp.isinf(now.to_bound)
    is_lost = (rise < -LOWER - noise) | (noise > 1 / 8)
    is_lost |= ~is_used & (abs(at - now.last) <= TOLERANCE**2 * at)
    answer = xp.minimum(xp.where(is_near, secant, at), now.to_bound)
    answer = xp.where(is_at_bound, now.to_bound, xp.where(is_endless, xp.inf, answer))
    has_ended = is_found | is_at_bound | is_endless | is_lost
    was_capped = following >= at * now.growth
    after = Search(
        xp.where(is_lost, xp.nan, xp.where(has_ended, answer, following)),
        ~has_ended,
        now.to_bound,
        now.far,
        low,
        high,
        xp.where(is_used, at, now.last),
        xp.where(is_used, rise, now.last_rise),
        xp.where(was_capped | (low == 0), xp.minimum(2 * now.growth, 1e4), FIRST_GROWTH),
    )
    kept = (
        xp.where(now.is_open, new, old).astype(old.dtype)
        for new, old in zip(after, now, strict=True)
    )
    return Search(*kept), is_used & now.is_open
