"""Smoothed L2-Lp minimisation and regularized logistic regression."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base.checks import check_count, check_memory, check_number
from aim_jax._base.internals import is_tracer
from aim_jax.problems._sparse import SparseMatrix

Problem = tuple[Callable[..., Array], Array, tuple[Any, ...]]

SMOOTHING = 0.1  # the paper's epsilon: |z| is rounded off below this
DENSE_ABOVE = 0.4  # a matrix fuller than this takes less memory without its indices


def _pure(loss: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a loss so that `solve` reuses its trace. `jax.jit` would too, but cannot be pickled.

    The mark is the function itself, so that a wrapper does not inherit it.
    """
    loss._is_pure = loss  # type: ignore[attr-defined]
    return loss


def _times(matrix: Any, vector: Array) -> Array:
    if isinstance(matrix, jax.Array | np.ndarray):
        # No device rounds a product in float64, and asking for precision slows a CPU.
        is_wide = jnp.result_type(matrix, vector) == jnp.float64
        return jnp.matmul(matrix, vector, precision=None if is_wide else "highest")
    return matrix @ vector


@_pure
def _l2_lp_loss(x: Array, matrix: Array, target: Array, weight: Array, p: Array) -> Array:
    size = jnp.where(abs(x) > SMOOTHING, abs(x), x**2 / (2 * SMOOTHING) + SMOOTHING / 2)
    return jnp.sum((_times(matrix, x) - target) ** 2) / 2 + weight * jnp.sum(size**p)


def l2_lp(
    p: float = 1.0, m: int = 1000, n: int = 500, density: float = 0.15, seed: int = 42
) -> Problem:
    """|A x - b|^2 / 2 + lambda sum s(x_i)^p, where s is a smoothed absolute value.

    With the default seed these are the paper's own instances. `args` is `(A, b, lambda, p)`.

    Args:
        p: the exponent; below 1 the problem is not convex.
        m, n: the shape of A.
        density: the share of A's entries that are not zero.
        seed: for NumPy's default generator.

    Example:
        >>> import aim_jax
        >>> problem = aim_jax.problems.l2_lp(p=2, m=40, n=20)
        >>> print(aim_jax.solve(*problem, gtol=1e-3).converged)
        True
    """
    check_number("p", p, lambda p: 0 < p < math.inf, "a positive number")
    check_count("m", m, 1)
    check_count("n", n, 1)
    check_number("density", density, lambda share: 0 < share <= 1, "a number in (0, 1]")
    m, n = int(m), int(n)
    check_memory(f"A dense {m:,} x {n:,} matrix", 8 * m * n, "Lower m or n.")
    # The order of these draws is the authors'.
    rng = np.random.default_rng(seed)
    positions = rng.choice(m * n, int(m * n * density), replace=False)
    matrix = np.zeros((m, n))
    matrix.flat[positions] = rng.normal(size=len(positions))
    support = rng.binomial(1, 0.5, n) == 0
    truth = np.zeros(n)
    truth[support] = rng.normal(0, 1 / np.sqrt(n), support.sum())
    target = matrix @ truth + rng.normal(size=m)
    weight = float(np.abs(matrix.T @ target).max() / 5)
    return _l2_lp_loss, jnp.zeros(n), (jnp.asarray(matrix), jnp.asarray(target), weight, float(p))


@_pure
def _logistic_loss(x: Array, features: Any, signs: Array, l2: ArrayLike) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * _times(features, x))) + l2 / 2 * jnp.sum(x**2)


def _as_matrix(features: Any) -> Any:
    if hasattr(features, "tocsr"):  # SciPy
        features = features if features.dtype.kind == "f" else features.astype(float)
        if features.nnz <= DENSE_ABOVE * math.prod(features.shape):
            return SparseMatrix.from_scipy(features)
        features = features.toarray()
    if isinstance(features, SparseMatrix) or hasattr(features, "todense"):  # JAX's own sparse
        return features
    features = jnp.asarray(features if isinstance(features, jax.Array) else np.asarray(features))
    return features if jnp.issubdtype(features.dtype, jnp.floating) else features.astype(float)


def _is_positive(labels: Any) -> Any:
    if is_tracer(labels):
        return labels > 0
    classes = np.unique(np.asarray(labels))
    if len(classes) == 1 and classes[0] in (-1, 0, 1):
        return np.asarray(labels) > 0
    if len(classes) != 2 or classes[1] != classes[1]:  # NaN sorts last
        raise ValueError(
            f"labels must have two classes, but has {classes[:5].tolist()}"
            f"{' and more' * (len(classes) > 5)}. For one against the rest, pass labels == k."
        )
    return np.asarray(labels) == classes[1]


def logistic_regression(features: Any, labels: Any, l2: ArrayLike = 1e-5) -> Problem:
    """mean log(1 + exp(-y_i a_i.x)) + l2 |x|^2 / 2, with no intercept.

    `args` is `(features, signs, l2)`, so `in_axes=(None, (None, None, 0))` maps over `l2`.

    Args:
        features: one row for each example: an array, or a SciPy or JAX sparse matrix.
        labels: two classes, of which the greater is positive. Traced labels are positive if > 0.
        l2: the paper's lambda, or an array of them for a batch.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> path = jnp.array([1.0, 0.1])
        >>> problem = aim_jax.problems.logistic_regression([[1.0], [-1.0]], [1, 0], l2=path)
        >>> solution = aim_jax.solve(*problem, in_axes=(None, (None, None, 0)))
        >>> [f"{weight:.3f}" for weight in solution.params[:, 0]]
        ['0.401', '1.634']
    """
    features = _as_matrix(features)
    if len(features.shape) != 2 or np.shape(labels) != features.shape[:1]:
        raise ValueError(
            "features must be a matrix with one row for each label, but their shapes are "
            f"{features.shape} and {np.shape(labels)}."
        )
    if not is_tracer(l2) and not np.all(np.asarray(l2) >= 0):
        raise ValueError(f"l2 must be non-negative, but got {l2}.")
    dtype = features.dtype
    signs = jnp.where(_is_positive(labels), 1, -1).astype(dtype)
    x0 = jnp.zeros(features.shape[1], dtype)
    return _logistic_loss, x0, (features, signs, jnp.asarray(l2, dtype))
