"""The settings of a solve, which every public function checks here."""

from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from aim_jax._base.checks import check_count, check_number
from aim_jax._step import linesearch
from aim_jax._step.direction import resolve_term
from aim_jax.inertia import Term

DEFAULT_MAX_STEPS = 10_000
MAX_COUNT = 2**31 - 2  # counters are int32


class Method(NamedTuple):
    term: Term
    search: linesearch.Settings
    gtol: ArrayLike | None
    max_steps: ArrayLike


def checked_method(
    inertia: str | Term, gtol: ArrayLike | None, max_steps: Any, eta: ArrayLike, acceptance: str
) -> Method:
    """Return the settings for these arguments, or raise an error that names the mistake."""
    term = resolve_term(inertia)
    if gtol is not None:
        check_number("gtol", gtol, lambda gtol: gtol >= 0, "None or a non-negative number")
        gtol = float(gtol) if isinstance(gtol, int) else gtol
    check_count("max_steps", max_steps, 0)
    if not isinstance(max_steps, jax.Array):
        max_steps = min(int(max_steps), MAX_COUNT)
    # The default test is content with rounding, but a given gtol may lie below it.
    search = linesearch.checked_settings(term.rule, eta, acceptance, is_thorough=gtol is not None)
    return Method(term, search, gtol, max_steps)
