"""Refusing what would not fit in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array

from aim_jax._base.checks import check_memory


class Need(NamedTuple):
    what: str
    num_bytes: int
    remedy: str


def needs(covariances: int, history: int, term: int) -> list[Need]:
    """Return the needs for these numbers of bytes, each with its remedy."""
    shorter = 'Lower max_steps, solve fewer problems at once, or use history=True, not "params".'
    leaner = "Lower lanes or the term's memory, pass dense=False, or use in_axes for jax.vmap."
    return [
        Need("The covariances", covariances, "Fit fewer problems at once."),
        Need("The history", history, shorter),
        Need("The term's memory for the problems under way", term, leaner),
    ]


def check(needs: Sequence[Need], copies: int = 1) -> None:
    for need in needs:
        check_memory(need.what, copies * need.num_bytes, need.remedy)


def guard(needs: Sequence[Need], status: Array, copies: int = 1) -> Array:
    """Return `status` unchanged. Each `vmap` around it checks the needs for all its copies."""
    check(needs, copies)
    guarded = jax.custom_batching.custom_vmap(lambda status: status)
    guarded.def_vmap(
        lambda size, batched, status: (guard(needs, status, copies * size), batched[0])
    )
    return guarded(status)
