"""What a fit returns."""

from typing import Any, NamedTuple

from jax import Array

from aim_jax._base.trees import Tree, register_for_export
from aim_jax._results.display import as_html, as_text
from aim_jax._results.picking import taken
from aim_jax._results.solution import History, Solution


class Fit(NamedTuple):
    """The result of a fit: the fields of a `Solution`, and the error bars.

    An error is inf for a parameter that the data do not determine, and NaN for one held at a
    bound or for a fit that did not converge. It is 0 for a fixed one. With over 500 unknowns both
    fields are None.

    Attributes:
        value: half the sum of the squared residuals, or of their losses; half the deviance of
            Poisson counts; or the negative log-likelihood.
        covariance: over the parameters, in the order of `jax.flatten_util.ravel_pytree`.
        stderr: the square roots of its diagonal, in the structure of `x0`.
    """

    params: Tree
    value: Array
    grad_norm: Array
    converged: Array
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array
    aux: Any
    history: History | None
    covariance: Array | None
    stderr: Tree

    def take(self, index: object) -> "Fit":
        """Return the fits of a batch at `index`, as `Solution.take` does."""
        return taken(self, index)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


Result = Solution | Fit

register_for_export(Fit)
