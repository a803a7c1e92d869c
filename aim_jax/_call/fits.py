"""A `Fit` that comes back as an argument, read into rows."""

import math
from typing import NamedTuple

import jax
from jax import Array

from aim_jax._base.annotations import Value
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.leaves import Skeleton, split_start
from aim_jax._base.trees import Tree
from aim_jax._results.fit import Fit
from aim_jax._run.rows import reshaped


class Row(NamedTuple):
    """The arrays of one fit."""

    params: list[Array]
    data: list[Array]  # the other arrays among the fit's `params`
    stderr: list[Array]
    covariance: Array
    converged: Array

    def flat(self) -> tuple[Array, Array]:
        """Return the parameters and their standard errors, as flat vectors."""
        return flatten(self.params), flatten(self.stderr)

    def tree(self, skeleton: Skeleton, flat: Array) -> Tree:
        """Return flat parameters in the user's structure."""
        return skeleton.fill(unflatten(flat, self.params) + self.data)


class Rows(NamedTuple):
    """A batch of fits. `lead` is its shape, which is empty for one fit."""

    rows: Row  # with one batch axis, if there is any
    skeleton: Skeleton
    lead: tuple[int, ...]

    def size(self) -> int | None:
        return math.prod(self.lead) if self.lead else None

    def restore(self, results: Value) -> Value:
        """Return results that have a row for each fit in the batch's own shape."""
        return jax.device_put(reshaped(results, 1, self.lead) if self.lead else results)


def read(caller: str, fit: object) -> Rows:
    """Check the `fit` that was given to the public function `caller`, and return its rows."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{caller}'s fit must be a Fit, but got {type(fit).__name__}. Get one from fit_curves, "
            "least_squares or maximum_likelihood."
        )
    if fit.covariance is None:
        raise ValueError(f"{caller} needs a fit with a covariance, which has at most 500 unknowns.")
    arrays, count, skeleton = split_start(fit.params)
    errors = skeleton.select(jax.tree.leaves(fit.stderr))[:count]
    found = Rows(
        Row(arrays[:count], arrays[count:], errors, fit.covariance, fit.converged),
        skeleton,
        fit.status.shape,
    )
    if not found.lead:
        return found
    return found._replace(rows=reshaped(found.rows, len(found.lead), [math.prod(found.lead)]))
