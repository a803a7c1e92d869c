"""The line search, as one pure function that judges a trial and chooses the next step size."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.checks import check_choice, check_count, check_number
from aim_jax._base.trees import Tree, static
from aim_jax._step import rounding
from aim_jax._step.bracket import Bracket
from aim_jax._step.rules import FLAT_RATIO, RULES, Ruling, is_on_a_flat
from aim_jax._step.trial import Cut, Point, measure

DEFAULT_ETA = 0.9  # Algorithm 1
DEFAULT_MAX_TRIALS = 50  # enough to cross the whole range of float64 and come back
CUT_SHORT = 0.5  # with less of a step than this left by the box, a longer one is no better
NOISE_FADE = 0.9  # the learnt noise fades by this with each search, in case it was a real bump
MAX_DOUBLINGS = 11  # the expansion's cube must stay far inside float32's range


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
    check_choice("rule", rule, RULES)
    check_choice("acceptance", acceptance, ("relaxed", "plain"))
    check_number("eta", eta, lambda eta: 0 < eta < 1, "a number strictly between 0 and 1")
    check_count("max_trials", max_trials, 1)
    if acceptance == "plain" and rule == "unit":
        raise ValueError(
            'acceptance="plain" belongs to the paper\'s step rule: use it with one of the '
            'paper\'s terms, such as inertia="hessian_gradient".'
        )
    return Settings(eta, max_trials, rule, acceptance, is_thorough)


class Search(NamedTuple):
    """The progress of one line search."""

    step_size: Array  # the next one to try
    bracket: Bracket
    num_trials: Array
    noise: Array  # the noise in the value, as far as trials have shown it


class Decision(NamedTuple):
    """The result of judging one trial."""

    accepted: Array
    failed: Array
    search: Search  # once accepted or failed, the start of the next search
    rounding_cost: Array  # how much the value changes when the parameters are rounded
    ulps: Array  # about how many such roundings the start is from the minimum along the line
    descent: Array  # the drop that the slope promised
    gain: Array  # the drop, as a share of that


def begin(step_size: Array, noise: ArrayLike = 0) -> Search:
    """Return a new search that tries `step_size` first."""
    zero = jnp.zeros_like(step_size)
    return Search(step_size, Bracket(zero, zero + jnp.inf), jnp.zeros((), jnp.int32), zero + noise)


def _within_box(ruling: Ruling, size: Array, cut: Cut) -> Ruling:
    """Adjust a ruling for a step that the box has clipped, so that it follows the real step."""
    share = jnp.where(cut.share > 0, jnp.minimum(cut.share / CUT_SHORT, 1), 1)
    is_short = ruling.is_short & (cut.share >= CUT_SHORT) & (size != cut.step_to_edge)
    return ruling._replace(is_short=is_short, shrink=share * ruling.shrink)


def judge(
    settings: Settings,
    search: Search,
    start: Point,
    trial: Point,
    peak_value: Array,
    first_sizes: Tree = None,
    is_newton: ArrayLike = False,
    cut: Cut | None = None,
    promised: Array | None = None,
) -> Decision:
    """Accept or reject the trial at `search.step_size`, and choose the next step size.

    Args:
        settings, search: the rule to apply, and the search so far.
        start, trial: the two ends of the step.
        peak_value: the largest |f| accepted so far.
        first_sizes: the first magnitude of each parameter, as in `rounding.spacing`.
        is_newton: the step has a length of its own, so the unit rule judges it whatever the
            settings.
        cut: what the box did to the step, if there is a box.
        promised: if above zero, the trial has been corrected off its line, and is held to this
            drop, which the slope predicted before.
    """
    size, dtype, num_trials = search.step_size, search.step_size.dtype, search.num_trials + 1
    line = measure(start, trial, size, settings.acceptance)
    if promised is not None:
        ratio = jnp.maximum(2 - 2 * line.drop / promised, FLAT_RATIO)  # that of a parabola
        line = trees.where(promised > 0, line._replace(descent=promised, ratio=ratio), line)
    eps, rounding_cost = (
        rounding.value_epsilon(start, trial),
        rounding.rounding_cost(start, first_sizes, peak_value),
    )
    noise = rounding.estimated_noise(start, line, eps, rounding_cost, peak_value) + search.noise
    expansion = (2 << jnp.minimum(search.num_trials, MAX_DOUBLINGS)).astype(dtype)
    eta = jnp.asarray(settings.eta).astype(dtype)
    ruling = RULES[settings.rule](line, size, eta, noise, expansion)
    if settings.rule != "unit" and is_newton is not False:
        ruling = trees.where(is_newton, RULES["unit"](line, size, eta, noise, expansion), ruling)
    # A lengthened step that finds no slope at all has jumped over something, onto a plateau.
    has_leapt = (search.bracket.low > 0) & is_on_a_flat(line, eps)
    ruling = ruling._replace(is_good=ruling.is_good & ~has_leapt)

    is_visible, is_last = line.descent > 0, num_trials >= settings.max_trials
    if cut is not None:
        ruling = _within_box(ruling, size, cut)
        if settings.rule != "unit":
            ruling = ruling._replace(carried=jnp.where(cut.share < CUT_SHORT, size, ruling.carried))
    wants_more = ruling.is_short & search.bracket.extends_beyond(size) & ~is_last
    accepted = line.is_finite & is_visible & ruling.is_good & ~wants_more

    # The longer steps that noise may have spoilt deserve another try.
    is_noise_spike = (search.bracket.high < jnp.inf) & rounding.is_noise_spike(
        line, noise, eps, peak_value
    )
    too_long = ~line.is_finite | (is_visible & ~ruling.is_good & ~is_noise_spike)
    if cut is not None:
        too_long |= ~is_visible & (cut.share < CUT_SHORT)

    def bracket_after(is_noise_spike: Array, too_long: Array) -> Bracket:
        high = jnp.where(is_noise_spike, jnp.inf, search.bracket.high)
        return Bracket(search.bracket.low, high).after(size, too_long)

    is_exhausted = bracket_after(is_noise_spike, too_long).is_exhausted(size) | is_last
    if not settings.is_thorough:
        is_exhausted |= (
            too_long & line.is_finite & (line.descent <= rounding_cost) & (num_trials > 2)
        )

    bracket = bracket_after(is_noise_spike, too_long)
    shown = jnp.where(is_noise_spike, rounding.VALUE_ULPS * -line.drop, search.noise)
    largest = float(jnp.finfo(dtype).max)
    following = jnp.minimum(bracket.following(size, line, ruling.shrink, expansion), largest)
    if cut is not None:
        # Backing off stops at the first edge, or an entry would only ever creep towards it.
        is_passed = too_long & (following < cut.step_to_edge) & (cut.step_to_edge < size)
        following = jnp.where(is_passed, cut.step_to_edge, following)
    search = trees.where(
        accepted | is_exhausted,
        begin(jnp.where(accepted, jnp.minimum(ruling.carried, largest), 1), NOISE_FADE * shown),
        Search(following, bracket, num_trials, shown),
    )
    ulps = line.descent / (rounding_cost * jnp.maximum(line.ratio, eps))
    gain = jnp.where(abs(line.drop) > noise, line.drop / line.descent, 1 - line.ratio / 2)
    return Decision(
        accepted, is_exhausted & ~accepted, search, rounding_cost, ulps, line.descent, gain
    )
