import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

from aim_jax import solve
from aim_jax.problems import logistic_regression
from aim_jax.problems._sparse import SparseMatrix
from tests.helpers import assert_close


def ragged(rng, shape):
    """Empty rows, one full row, and an empty column."""
    dense = rng.normal(size=shape) * (rng.random(shape) < rng.random((shape[0], 1)) ** 4)
    dense[0], dense[1], dense[:, -1] = 0, 1, 0
    return dense


@pytest.mark.parametrize("term", ["auto", "krylov"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_logistic_regression_agrees_with_scikit_learn(term, form):
    rng = np.random.default_rng(0)
    features = ragged(rng, (300, 200))
    labels = 1 + (features.sum(1) + rng.normal(size=300) > 0)
    problem = logistic_regression(form(features), labels, l2=1e-4)
    assert isinstance(problem[2][0], SparseMatrix) == (form is not np.asarray)
    solution = solve(*problem, inertia=term, gtol=1e-10)
    peer = LogisticRegression(C=1 / 0.03, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    assert_close(solution.params, peer.fit(features, labels).coef_[0], atol=1e-5)
    assert solution.converged and (term == "auto" or solution.num_steps < 30)


def test_logistic_loss_is_stable():
    fun, _, args = logistic_regression([[1.0], [1.0]], [1, 0], l2=0.0)
    x = jnp.array([1e4])
    assert_close((*jax.value_and_grad(fun)(x, *args), jax.hessian(fun)(x, *args)), (5e3, 0.5, 0))
    assert_close(jax.hessian(fun)(0 * x, *args), 0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 2)), [0, 1, 2]), "two classes"),
        ((np.ones((3, 2)), [0, 1]), "one row for each label"),
        ((np.ones((2, 2)), [0, 1], -1.0), "non-negative"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        logistic_regression(*arguments)


@pytest.mark.parametrize("shape", [(40, 30), (3, 70_000)])
def test_sparse_product_is_the_dense_one_under_every_transformation(shape):
    rng = np.random.default_rng(1)
    dense, vectors = ragged(rng, shape), rng.normal(size=(2, shape[1])) / shape[1]

    @jax.jit
    def everything(matrix):
        def fun(x):
            return jnp.sum(jnp.sin(matrix @ x))

        return (
            jax.vmap(jax.value_and_grad(fun))(vectors),
            jax.jvp(fun, (vectors[0],), (vectors[1],)),
            jax.jvp(jax.grad(fun), (vectors[0],), (vectors[1],)),
            matrix.T @ jnp.ones(shape[0]),
        )

    sparse = SparseMatrix.from_scipy(scipy.sparse.csr_array(dense))
    assert_close(everything(sparse), everything(dense), atol=1e-12)


def test_sparse_matrix_without_entries():
    matrix = SparseMatrix.from_scipy(scipy.sparse.csr_array((3, 2)))
    assert_close(matrix @ jnp.ones(2), np.zeros(3))


def test_a_problem_can_be_pickled_and_is_not_traced_again(monkeypatch):
    features = scipy.sparse.random(30, 8, 0.2, "csr", random_state=0)
    problem = logistic_regression(features, np.arange(30) % 2)
    fun, x0, args = pickle.loads(pickle.dumps(problem))
    assert_close(fun(x0, *args), np.log(2))
    first = solve(*problem, gtol=1e-6)
    monkeypatch.delattr(jax, "make_jaxpr")
    assert_close(solve(*problem, gtol=1e-6).params, first.params)
