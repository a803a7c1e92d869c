"""The AIM line search, as one pure transition: judge a trial and name the next step size.

With s the step to the trial point and y the change in the gradient, the paper's ratio is
r = s.y / (-s.g). It is 1 at the minimiser along s of a quadratic.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax import _tree
from aim_jax._checks import check_choice, check_count, check_number
from aim_jax._tree import Tree
from aim_jax.inertia._base import static

DEFAULT_ETA = 0.9  # Algorithm 1
DEFAULT_MAX_TRIALS = 50  # enough to cross the whole range of float64 and come back

PAPER_SHRINK = 1.5  # Algorithm 1: a rejected step is cut by this, and by r
PAPER_GROW_BELOW = 0.5  # Algorithm 1: an accepted step with r below this grows by 2 / r
PAPER_RATIO_FLOOR = 1e-3  # the authors' code adds this to r, which may be zero or negative

FLAT_RATIO = 0.1  # below this, the unit rule has hardly felt the curvature and goes further
VALUE_ULPS = 8  # the rounding error of a typical sum, in units of the last place
NOISE_FADE = 0.9  # with each search, in case a bump was taken for noise
NARROW = 2.0  # a bracket whose ends are within this factor is not worth another trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    eta: ArrayLike
    max_trials: ArrayLike
    rule: str = static()
    acceptance: str = static()
    # Go on below the parameters' rounding, where a step moves only the smallest of them.
    is_thorough: bool = static()


def checked_settings(
    rule: str,
    eta: ArrayLike,
    acceptance: str,
    max_trials: ArrayLike = DEFAULT_MAX_TRIALS,
    is_thorough: bool = False,
) -> Settings:
    check_choice("rule", rule, ("paper", "unit"))
    check_choice("acceptance", acceptance, ("relaxed", "plain"))
    check_number("eta", eta, lambda eta: 0 < eta < 1, "a number strictly between 0 and 1")
    check_count("max_trials", max_trials, 1)
    if acceptance == "plain" and rule == "unit":
        raise ValueError(
            'acceptance="plain" belongs to the paper\'s step rule: use it with one of the '
            'paper\'s terms, such as inertia="hessian_gradient".'
        )
    return Settings(eta, max_trials, rule, acceptance, is_thorough)


class Point(NamedTuple):
    params: Tree
    value: Array
    grad: Tree  # conjugated if complex, and at least float32


class Search(NamedTuple):
    step_size: Array  # the next one to try
    low: Array  # the longest that was too short, or 0
    high: Array  # the shortest that was too long, or inf
    num_trials: Array
    noise: Array  # in the value, as far as trials have shown it


class Verdict(NamedTuple):
    accepted: Array
    failed: Array
    search: Search  # once accepted or failed, the start of the next search
    grain: Array  # how much the value changes when the parameters are rounded
    ulps: Array  # about how many such roundings the start is from the minimum along the line


def begin(step_size: Array, noise: ArrayLike = 0) -> Search:
    low, high = jnp.zeros_like(step_size), jnp.full_like(step_size, jnp.inf)
    return Search(step_size, low, high, jnp.zeros((), jnp.int32), low + noise)


def trial_params(params: Tree, step_size: Array, direction: Tree) -> Tree:
    """x - beta d, as the parameters' dtypes hold it."""
    return _tree.round_like(_tree.add_scaled(params, -step_size, direction), params)


def least_ulp(leaf: Array) -> float:
    """Entries below this count as zero, so that zero can be reached."""
    eps = _tree.epsilon(leaf)
    return eps * min(eps, float(jnp.finfo(jnp.float32).eps))


def _ulp(leaf: Array) -> Array:
    """About the spacing of floats at each entry."""
    return _tree.epsilon(leaf) * abs(_tree.widen(leaf)) + least_ulp(leaf)


def value_epsilon(*points: Point) -> float:
    return _tree.epsilon([(point.value, point.grad) for point in points])


def _value_noise(start: Point, eps: float, grain: Array, gain: Array, peak_value: Array) -> Array:
    """How far rounding may move the value. `gain` is about g'H^-1 g."""
    size = abs(start.value).astype(grain.dtype)
    # A value near zero may be the difference of terms as large as x'Hx, and carry their error.
    reach = grain / _tree.epsilon(start.params)
    cancelled = eps * reach * (reach / gain)
    # But such a difference is a multiple of that error, and far below the values seen before.
    plausible = jnp.minimum(jnp.where(size > 0, VALUE_ULPS * size, jnp.inf), eps**0.5 * peak_value)
    return VALUE_ULPS * eps * size + jnp.fmin(cancelled, plausible)


def _interpolate(ratio: Array, gain: Array, least: Array) -> Array:
    """The share of a step at which the value is least, given `gain`: the drop in value as a
    share of the one that the slope promised."""
    quadratic, cubic = 3 * (1 - gain) - ratio, ratio - 2 * (1 - gain)
    by_cubic = 1 / (quadratic + jnp.sqrt(quadratic**2 + 3 * cubic))
    by_parabola = 0.5 / (1 - gain)
    # The cubic alone is timid on steep walls (More and Thuente). Where the two models agree,
    # the function is close to quadratic and any cut can be trusted.
    share = jnp.fmin(by_cubic, (by_cubic + by_parabola) / 2)
    return jnp.where(abs(by_cubic - by_parabola) < by_cubic / 4, share, jnp.fmax(share, least))


def judge(
    settings: Settings, search: Search, start: Point, trial: Point, peak_value: Array
) -> Verdict:
    """Judge the trial at `search.step_size`. `peak_value` is the largest |f| accepted so far."""
    size, dtype = search.step_size, search.step_size.dtype
    eta = jnp.asarray(settings.eta).astype(dtype)
    # The step as rounded, not as intended: near the end the two have little in common.
    step = _tree.sub(trial.params, start.params)
    descent = -_tree.dot(step, start.grad)
    curvature = _tree.dot(step, _tree.sub(trial.grad, start.grad))
    ratio = curvature / descent
    if settings.acceptance == "plain":
        ratio = jnp.maximum(ratio, curvature * size / _tree.dot(step, step))
    drop = start.value.astype(dtype) - trial.value.astype(dtype)
    is_finite = jnp.isfinite(drop) & jnp.isfinite(descent) & jnp.isfinite(curvature)
    is_visible = descent > 0

    grain = _tree.extent(start.grad, jax.tree.map(_ulp, start.params))
    eps = value_epsilon(start, trial)
    noise = _value_noise(start, eps, grain, descent / jnp.minimum(abs(ratio), 2), peak_value)
    noise += search.noise

    # Each further trial may change the step more boldly, so that any scale is found in a few.
    boldness = (2 << jnp.minimum(search.num_trials, 11)).astype(dtype)
    num_trials = search.num_trials + 1
    if settings.rule == "paper":
        is_good = (ratio <= eta) & (drop >= -noise)
        wants_more = jnp.asarray(False)
        shrink = jnp.where(ratio > eta, jnp.minimum(1, 1 / ratio) / PAPER_SHRINK, 1 / boldness)
        growth = 2 / (jnp.maximum(ratio, 0) + PAPER_RATIO_FLOOR)
        carried = size * jnp.where(ratio < PAPER_GROW_BELOW, growth, 1)
    else:
        # The descent lemma itself, or its trapezoid form when the values cannot show it.
        required = (1 - eta) * descent
        is_lost = ((required <= noise) & (drop >= -noise)) | (drop == 0)
        is_good = jnp.where(is_lost, ratio <= 2 * eta, drop >= required)
        has_room = (search.high > NARROW * size) & (num_trials < settings.max_trials)
        wants_more = (ratio < FLAT_RATIO) & has_room
        shrink = jnp.where(is_lost, 1 / ratio, _interpolate(ratio, drop / descent, boldness**-5))
        shrink = jnp.fmin(shrink, 1 / boldness)
        carried = jnp.ones_like(size)

    # On a step so short that the slope hardly changes, a rise far beyond that slope is noise.
    # The longer steps that it may have spoilt deserve another try.
    is_cut_short = (search.high < jnp.inf) & is_visible & (abs(ratio) < FLAT_RATIO)
    is_jolt = (-drop > jnp.maximum(VALUE_ULPS * descent, noise)) & (-drop <= eps**0.5 * peak_value)
    shows_noise = is_cut_short & is_jolt
    shown = jnp.where(shows_noise, VALUE_ULPS * -drop, search.noise)

    too_long = ~is_finite | (is_visible & ~is_good & ~shows_noise)
    accepted = is_finite & is_visible & is_good & ~wants_more
    low = jnp.where(too_long, search.low, size)
    high = jnp.where(too_long, size, jnp.where(shows_noise, jnp.inf, search.high))
    is_narrow = high <= NARROW * low
    shorter = size * jnp.where(is_finite & (shrink > 0), shrink, boldness**-2)
    longer = size * jnp.where(ratio > 0, jnp.minimum(1 / ratio, boldness**3), boldness**3)
    between = jnp.where(is_narrow, low, jnp.sqrt(low) * jnp.sqrt(high))
    following = jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, longer, between))

    down_to_rounding = too_long & is_finite & (descent <= grain) & (num_trials > 2)
    exhausted = (is_narrow & (size == low)) | (high <= low) | (num_trials >= settings.max_trials)
    failed = ~accepted & (exhausted if settings.is_thorough else exhausted | down_to_rounding)
    largest = float(jnp.finfo(dtype).max)
    search = _tree.where(
        accepted | failed,
        begin(jnp.where(accepted, jnp.minimum(carried, largest), 1), NOISE_FADE * shown),
        Search(jnp.minimum(following, largest), low, high, num_trials, shown),
    )
    return Verdict(accepted, failed, search, grain, descent / (grain * jnp.maximum(ratio, eps)))
