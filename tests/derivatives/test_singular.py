"""Derivatives where the Hessian is singular or ill-conditioned."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits, load_wine

from aim_jax import solve
from tests.helpers import assert_close
from tests.verdict.test_fits import noise


def both_modes(function, point):
    """Return the output, and its Jacobians in forward and in reverse mode, from one solve."""
    output, push = jax.linearize(function, point)
    pull = jax.linear_transpose(push, point)
    forward = jax.vmap(push, out_axes=1)(jnp.eye(len(point)))
    return output, forward, jax.vmap(pull)(jnp.eye(len(output)))[0]


def cluster(x, size, depth, field):
    first, second = np.triu_indices(len(x), 1)
    ratios = (size**2 / jnp.sum((x[first] - x[second]) ** 2, axis=1)) ** 3
    return depth * jnp.sum(ratios**2 - ratios) + field * (x[0, 1] - x[1, 1])


def lattice(num_atoms):
    points = 1.1 * np.indices((4, 4, 4)).reshape(3, -1).T
    return points[np.argsort(np.sum((points - 1.2) ** 2, axis=1))[:num_atoms]]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("num_atoms", "count", "scatter", "gtol"),
    [
        (4, 20, 0.08, 1e-5),
        (5, 200, 0.08, None),
        (3, 200, [0, 0.05, 0.05], 1e-4),
        (36, 2, 0.05, 1e-3),
    ],
    ids=["small", "default test", "in a plane", "108 unknowns"],
)
def test_a_bond_length_of_a_free_cluster(num_atoms, count, scatter, gtol, x64_off):
    """It grows with the size and ignores the depth. A field would turn the whole cluster."""

    def of_start(start):
        def outputs(settings):
            found = solve(cluster, start, tuple(settings), gtol=gtol)
            x = found.params
            return jnp.stack([jnp.linalg.norm(x[0] - x[1]), x[0, 1], found.converged])

        return both_modes(outputs, jnp.array([1.0, 1.0, 0.0]))

    atoms = (
        np.array([[0, 0, 0], [0, 0.6, 1], [0, 1.1, 0]]) if num_atoms == 3 else lattice(num_atoms)
    )
    starts = atoms + noise((count, num_atoms, 3)) * scatter
    results = jax.jit(lambda starts: jax.lax.map(of_start, starts))(starts)
    found, forward, reverse = (x[results[0][:, 2] == 1] for x in results)
    assert len(found) >= 0.98 * count
    for jacobian in forward, reverse:
        assert_close(jacobian[:, 0, :2], np.c_[found[:, 0], np.zeros(len(found))], atol=1e-3)
        assert np.isnan(jacobian[:, 0, 2]).mean() > 0.9  # a bond may lie along the field
    assert np.isnan(reverse[:, 1]).all()


A, B = noise(8), noise(8, 1)
VALLEYS = {"straight": lambda x: 0.3 * x[0] + 1.7 * x[1], "curved": lambda x: x[0] * x[1]}


@pytest.mark.slow
@pytest.mark.parametrize("name", VALLEYS)
def test_only_what_a_valley_determines_has_a_derivative_in_reverse_mode(dtype, name):
    def outputs(a):
        misfit = lambda x: jnp.sum((VALLEYS[name](x) * B - a[0] * A) ** 2)
        x = solve(misfit, jnp.array([0.7, 2.0])).params
        return jnp.stack([VALLEYS[name](x), x[0]])

    _, forward, reverse = jax.jit(lambda a: both_modes(outputs, a))(jnp.array([1.3]))
    assert_close([forward[0, 0], reverse[0, 0]], [A @ B / (B @ B)] * 2, rtol=1e-4)
    assert np.isfinite(forward[1, 0]) and np.isnan(reverse[1, 0])


@pytest.mark.slow
def test_a_quartic_is_not_taken_for_a_valley(dtype):
    def outputs(a):
        return solve(
            lambda x: (x[0] - a[0]) ** 4 + (x[1] - a[0]) ** 2, jnp.array([0.7, 2.0])
        ).params

    for jacobian in jax.jit(lambda a: both_modes(outputs, a))(jnp.array([1.3]))[1:]:
        assert np.isnan(jacobian[0, 0]) or abs(jacobian[0, 0] - 1) < 1e-3
    assert_close(jacobian[1, 0], 1, rtol=1e-5)


@pytest.mark.slow
def test_a_repeated_column_among_many():
    matrix, target = noise((200, 120)), noise(200, 1)
    matrix[:, 0] = 3 * matrix[:, 1]

    def outputs(scale):
        x = solve(lambda x: jnp.sum((matrix @ x - scale[0] * target) ** 2), np.zeros(120)).params
        return jnp.stack([x[2], matrix[0] @ x, x[0]])

    found, forward, reverse = jax.jit(lambda a: both_modes(outputs, a))(jnp.ones(1))
    assert_close((forward[:2, 0], reverse[:2, 0]), (found[:2], found[:2]))
    assert np.isnan(reverse[2, 0])


def cross_entropy(weights, features, labels):
    scores = features @ weights[1:] + weights[0]
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loader", "decay", "first_decayed"),
    [(load_wine, 0.02, 1), (load_digits, 1e-6, 0), (load_digits, 1e-2, 1)],
    ids=["free biases", "650 unknowns", "650 unknowns with free biases"],
)
def test_a_held_out_loss_after_softmax_regression(loader, decay, first_decayed):
    x, y = loader(return_X_y=True)
    x, shape = (x - x.mean(0)) / (x.std(0) + 1e-9), (x.shape[1] + 1, y.max() + 1)

    def loss(w, log_decay):
        penalty = jnp.exp(log_decay) / 2 * jnp.sum(w[first_decayed:] ** 2)
        return cross_entropy(w, x[1::2], y[1::2]) + penalty

    def held_out(log_decay):
        w = solve(loss, jnp.zeros(shape), (log_decay,)).params
        return cross_entropy(w, x[::2], y[::2]), w

    with jax.enable_x64(False):
        slope, w = jax.jit(jax.grad(held_out, has_aux=True))(np.log(decay))
    x, w = x.copy(), np.float64(w)  # JAX would go on using its float32 copy
    hessian = jax.hessian(loss)(w, np.log(decay)).reshape(w.size, w.size)
    push = jax.jacfwd(jax.grad(loss), 1)(w, np.log(decay)).ravel()
    move = -np.linalg.pinv(hessian, 1e-12, hermitian=True) @ push
    assert_close(slope, jax.grad(cross_entropy)(w, x[::2], y[::2]).ravel() @ move, rtol=0.01)


@pytest.mark.slow
def test_many_unknowns_that_are_ill_conditioned(x64_off):
    basis = np.linalg.qr(noise((300, 300)))[0]

    @jax.jit
    def slopes(matrix, weights):
        misfit = lambda x, b: x @ matrix @ x / 2 - b @ x
        output = lambda b: weights @ solve(misfit, jnp.zeros(300), (b,), gtol=1e-3).params
        return jax.grad(output)(jnp.zeros(300))

    for condition in 1e2, 1e3, 1e4, 1e5:
        matrix = basis * np.geomspace(1, condition, 300) @ basis.T
        wanted = np.linalg.solve(matrix, noise(300, 1))
        assert_close(
            slopes(matrix, noise(300, 1)), wanted, atol=1e-6 * condition * abs(wanted).max()
        )


@pytest.mark.slow
def test_a_few_small_curvatures_among_many_unknowns_are_not_lost():
    basis = np.linalg.qr(noise((150, 150)))[0]
    matrix = basis * np.r_[np.geomspace(1e-11, 1e-9, 6), np.ones(144)] @ basis.T
    centre = noise(150, 1)

    def minimiser(a):
        misfit = lambda x: (x - a * centre) @ matrix @ (x - a * centre)
        return solve(misfit, centre, gtol=1e-9).params

    assert_close(jax.jit(jax.jacfwd(minimiser))(1.0), centre, atol=1e-3)
