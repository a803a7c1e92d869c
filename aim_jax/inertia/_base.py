"""What every inertial term is given and returns, and the paper's direction."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.checks import check_number
from aim_jax._base.hessian import Hessian
from aim_jax._base.layout import Layout
from aim_jax._base.tally import Tally
from aim_jax._base.trees import Tree, static

Weight = ArrayLike | Callable[[Array], ArrayLike]

DEFAULT_MU = 0.75  # Algorithm 1


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """Where the iteration stands. Vectors are pytrees like the parameters.

    Attributes:
        params: x_k.
        grad: g_k, conjugated if complex.
        step: x_k - x_(k-1); zero at the start and after a failed search.
        grad_change: g_k - g_(k-1); zero likewise.
        count: k, the number of steps so far.
        restart: True when what a term remembers from before `step` has proved misleading.
    """

    params: Tree
    grad: Tree
    step: Tree
    grad_change: Tree
    count: Array
    _hessian: Callable[[], Hessian]
    restart: Flag = False
    _metric: Tree = None  # a diagonal inverse Hessian to restart from, up to a factor
    _model: Any = None  # the model of a sum of squares, for the Gauss-Newton step
    _layout: Layout = Layout()  # how to split vectors to match remembered pairs
    _products: Tally = dataclasses.field(default_factory=Tally)

    def hvp(self, vector: Tree) -> Tree:
        """The Hessian at `params` times `vector`."""
        self._products.add(vector)
        return self._hessian().operator()(vector)


class Proposal(NamedTuple):
    """A term's direction, its new state, and the Hessian products that it took."""

    direction: Tree
    state: Any
    num_hvps: ArrayLike = 0


class Term(abc.ABC):
    """An inertial term: a rule that turns the gradient into a descent direction."""

    # "paper": the step size carries over. "unit": the direction has its own length.
    rule: ClassVar[str] = "paper"
    # Without this, the optax state need not hold the previous gradient.
    uses_grad_change: ClassVar[bool] = False
    # A zero step leaves the state as it is, so `solve` need not branch around (and copy) it.
    ignores_zero_steps: ClassVar[bool] = False

    def init(self, params: Tree) -> Any:
        """Return the term's state before the first step."""
        return ()

    def optional_bytes(self, params: Tree) -> int:
        """Return the memory that the term's settings ask for, beyond a few dozen vectors."""
        return 0

    def adapted_to(self, params: Tree, operations: int, num_data: int) -> "Term":
        """Return the form of this term that suits an objective of this cost.

        The objective makes `operations` arithmetic operations on inputs of `num_data` numbers.
        """
        return self

    def ignores_leaves(self) -> bool:
        """Whether the direction is the same however the parameters are divided into leaves."""
        return not getattr(self, "blockwise", False)

    def map_vectors(self, function: Callable[[Tree], Tree], state: Any) -> Any:
        """Return the state with `function` applied to each part that is like the parameters."""
        return state

    def keeps_matrix(self, state: Any) -> bool:
        """Whether `state` is an inverse Hessian, which a measured one may replace."""
        return False

    def is_ill_conditioned(self, state: Any) -> Flag:
        """Return whether the last step was along a curvature that the term's rounding hides."""
        return False

    @abc.abstractmethod
    def propose(self, state: Any, trajectory: Trajectory, vector: Tree) -> Proposal:
        """Bend `vector`: the gradient, or what an optax chain has made of it."""


def check_mu(mu: Weight) -> None:
    if not callable(mu):
        check_number("mu", mu, lambda mu: 0 <= mu < 1, "a number in [0, 1) or a schedule")


def weight_at(mu: Weight, count: Array) -> ArrayLike:
    return mu(count) if callable(mu) else mu


def secant_pair(step: Tree, grad_change: Tree) -> tuple[Tree, Tree, Array]:
    """Return s and y scaled to s.y = 1, and whether s.y was positive. If not, both are zero."""
    curvature = trees.dot(step, grad_change)
    is_convex = (curvature > 0) & jnp.isfinite(curvature)
    root = jnp.sqrt(jnp.where(is_convex, curvature, 1))
    step, grad_change = jax.tree.map(
        lambda x: jnp.where(is_convex, x, 0) / root.astype(x.dtype), (step, grad_change)
    )
    return step, grad_change, is_convex


def per_block(function: Callable[..., Tree], blockwise: bool, *trees: Tree) -> Tree:
    """Apply `function` to each leaf if `blockwise` (the paper's Adam-mini remark), else once."""
    return jax.tree.map(function, *trees) if blockwise else function(*trees)


def bend(vector: Tree, inertia: Tree, mu: ArrayLike) -> Tree:
    """d = g - mu (m.g / m.m) m, or g where m is zero or not finite, or mu is outside [0, 1)."""
    # Only the direction of m matters, so no threshold on its size is needed.
    inertia = trees.scale(trees.reciprocal(trees.sum_abs(inertia)), inertia)
    share = mu * trees.dot(inertia, vector) / trees.dot(inertia, inertia)
    usable = jnp.isfinite(share) & (jnp.asarray(mu) >= 0) & (jnp.asarray(mu) < 1)
    return trees.where(usable, trees.add_scaled(vector, -share, inertia), vector)


@dataclasses.dataclass(frozen=True)
class WeightedTerm(Term):
    """A term that names m, and leaves the weight mu to the user."""

    mu: Weight
    blockwise: bool = static()

    def bend(self, trajectory: Trajectory, vector: Tree, inertia: Tree) -> Tree:
        mu = weight_at(self.mu, trajectory.count)
        return per_block(lambda g, m: bend(g, m, mu), self.blockwise, vector, inertia)
