"""The paper's lemmas and theorems, checked step by step against dense linear algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import aim_jax
from aim_jax import inertia
from tests.helpers import (
    ALL_FORMS,
    LIMITED,
    PAPER_TERMS,
    assert_close,
    descend,
    form_name,
    quadratic,
    random_spd,
)

SIZE, STEPS, ETA = 6, 10, 0.9
seeds = st.integers(0, 2**32 - 1)


def convex(x, matrix, centre):
    """A quadratic plus log cosh, least (and zero) at `centre`."""
    x = jnp.concatenate(jax.tree.leaves(x))
    return quadratic(x, matrix, centre) + jnp.sum(
        jnp.logaddexp(x - centre, centre - x) - jnp.log(2)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _trace(term, acceptance, x0, args, eta):
    blocks = [x0[:2], x0[2:]]
    optimizer = aim_jax.aim(term, eta=eta, acceptance=acceptance)
    params, states = descend(optimizer, lambda x: convex(x, *args), blocks, STEPS)
    points = jnp.vstack([x0, jnp.hstack(params)])
    values, grads = jax.vmap(jax.value_and_grad(convex), (0, None, None))(points, *args)
    return points, values, grads, optax.tree.get(states, "learning_rate")


def run(term, seed, eta=ETA, acceptance="relaxed"):
    rng = np.random.default_rng(seed)
    args = random_spd(rng, SIZE), rng.normal(size=SIZE)
    return args, *map(np.asarray, _trace(term, acceptance, 3 * rng.normal(size=SIZE), args, eta))


def metric(m, mu):
    """M = I + mu / (1 - mu) m m' / m.m"""
    return np.eye(len(m)) + (mu / (1 - mu) * np.outer(m, m) / (m @ m) if np.any(m) else 0)


def paper_inertia(name, k, args, points, grads):
    """m and mu from the paper's definitions."""
    s, y = points[k] - points[max(k - 1, 0)], grads[k] - grads[max(k - 1, 0)]
    if name == "hessian_gradient":
        matrix, centre = args
        return (matrix + np.diag(np.cosh(points[k] - centre) ** -2)) @ grads[k], 0.75
    if name == "quasi_newton" and k > 0:
        alpha = 4 * (s @ s) / (s @ y)
        m = alpha * y - s
        return m, m @ m / (alpha * m @ y)
    return {"acceleration": y, "displacement": points[k] - points[0]}.get(name, s), 0.75


BLOCKWISE = [getattr(inertia, name)(blockwise=True) for name in PAPER_TERMS]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ALL_FORMS + BLOCKWISE, ids=lambda term: str(term)[:16])
@given(seed=seeds, eta=st.floats(0.55, 0.95))
def test_descent_lemma(term, seed, eta):
    _, points, values, grads, _ = run(term, seed, eta)
    promised = -np.sum(np.diff(points, axis=0) * grads[:-1], axis=1)  # |s|_M^2 / beta
    assert promised[0] > 0 and np.all(promised >= 0)
    assert np.all(values[1:] <= values[:-1] - (1 - eta) * promised + 1e-13)


@pytest.mark.parametrize("name", PAPER_TERMS)
@given(seed=seeds, eta=st.floats(0.2, 0.95))
def test_steps_are_the_papers_and_contract(name, seed, eta):
    args, points, values, grads, betas = run(name, seed, eta)
    for k, beta in enumerate(betas):
        matrix = metric(*paper_inertia(name, k, args, points, grads))
        s, before, after = points[k + 1] - points[k], points[k] - args[1], points[k + 1] - args[1]
        assert_close(matrix @ s, -beta * grads[k], atol=1e-9)
        bound = before @ matrix @ before - (1 - 2 * eta) * s @ matrix @ s - 2 * beta * values[k + 1]
        assert after @ matrix @ after <= bound + 1e-10


@pytest.mark.parametrize("name", PAPER_TERMS)
@given(seed=seeds)
def test_corrected_rate(name, seed):
    args, points, values, grads, betas = run(name, seed)
    mus = np.array([paper_inertia(name, k, args, points, grads)[1] for k in range(STEPS)])
    radius_squared = 2 * values[0] / np.linalg.eigvalsh(args[0])[0]  # holds the level set
    assert np.all(values[1:] <= radius_squared / ((1 - ETA) * np.cumsum(betas * (1 - mus))))


@pytest.mark.parametrize(("name", "term"), list(zip(PAPER_TERMS, BLOCKWISE, strict=True)))
def test_blockwise_metric_is_block_diagonal(name, term):
    args, points, _, grads, betas = run(term, seed=0)
    for k, beta in enumerate(betas):
        for block in (slice(0, 2), slice(2, None)):
            if name == "quasi_newton":
                m, mu = paper_inertia(name, k, args, points[:, block], grads[:, block])
                secant = [(x[k] - x[max(k - 1, 0)])[block] for x in (points, grads)]
                m = m * (np.dot(*secant) > 0)  # a block need not see positive curvature
            else:
                m, mu = paper_inertia(name, k, args, points, grads)
                m = m[block]
            s = (points[k + 1] - points[k])[block]
            assert_close(metric(m, mu) @ s, -beta * grads[k, block], atol=1e-9)


def test_printed_rate_has_a_counterexample():
    """With m = g, M shrinks every step by 1 - mu, which the printed bound does not allow for."""
    mu, beta, eta, steps = 0.99, 25.0, 0.25, 200
    curvatures, x0 = np.array([1.0, 0.001]), np.array([1.0, 30.0])
    term = inertia.custom(lambda now: now.grad, mu=mu)
    optimizer = optax.chain(aim_jax.scale_by_inertia(term), optax.scale(-beta))
    path, _ = descend(optimizer, lambda x: curvatures @ x**2 / 2, jnp.array(x0), steps * 10)
    points = np.vstack([x0, path])
    s, grads = np.diff(points, axis=0), points * curvatures
    # Every step passes the paper's test, and with eta below 1/2 the constant C is zero.
    assert np.all(np.sum(s * np.diff(grads, axis=0), 1) <= -eta * np.sum(s * grads[:-1], 1) + 1e-15)
    values, k = points[1:] ** 2 @ curvatures / 2, np.arange(1, len(points))
    printed = x0 @ metric(grads[0], mu) @ x0 / (2 * k * beta)
    assert np.max(values / printed) > 5
    radius_squared = (x0**2 @ curvatures) / curvatures.min()
    assert np.all(values <= radius_squared / ((1 - eta) * k * beta * (1 - mu)))


@functools.partial(jax.jit, static_argnums=0)
def bent_after(term, pairs, vector):
    """The direction for `vector`, once the term has seen these points and gradients."""
    bend = aim_jax.scale_by_inertia(term)

    def see(state, pair):
        direction, state = bend.update(vector, state, pair[0], grad=pair[1])
        return state, direction

    return jax.lax.scan(see, bend.init(vector), pairs)[1][-1]


@pytest.mark.parametrize("term", ["quasi_newton", "multisecant", LIMITED], ids=form_name)
@given(seed=seeds)
def test_secant_equation(term, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(9, SIZE))
    grads = points @ random_spd(rng, SIZE)
    s, y = points[-1] - points[-2], grads[-1] - grads[-2]
    alpha = 4 * (s @ s) / (s @ y) if term == "quasi_newton" else 1
    assert_close(bent_after(term, (points, grads), alpha * y), s, atol=1e-10)  # M s = alpha y


@pytest.mark.parametrize("term", ["multisecant", LIMITED, "krylov"], ids=form_name)
@given(seed=seeds)
def test_every_unit_step_is_an_aim_step(term, seed):
    _, points, _, grads, _ = run(term, seed)
    for p, g in zip(-np.diff(points, axis=0), grads, strict=False):
        if np.linalg.norm(g) > 1e-9:
            beta = 2 * (p @ p) / (p @ g)
            m = beta * g - p
            mu = m @ m / (beta * m @ g)
            assert beta > 0 and 0 <= mu < 1
            assert_close(beta * (g - mu * (m @ g) / (m @ m) * m), p, atol=1e-9 * np.linalg.norm(p))


@given(seed=seeds)
def test_plain_acceptance_is_the_stricter_test(seed):
    _, points, _, grads, betas = run("hessian_gradient", seed, acceptance="plain")
    s = np.diff(points, axis=0)
    assert np.all(betas * np.sum(s * np.diff(grads, axis=0), 1) <= ETA * np.sum(s * s, 1))


def test_relaxed_acceptance_takes_steps_that_plain_would_not():
    _, points, _, grads, betas = run("hessian_gradient", seed=1)
    s = np.diff(points, axis=0)
    assert np.any(betas * np.sum(s * np.diff(grads, axis=0), 1) > ETA * np.sum(s * s, 1))


def first_direction(term, hessian, grad):
    bend, x = aim_jax.scale_by_inertia(term), jnp.zeros(len(grad))
    return bend.update(grad, bend.init(x), x, value_fn=lambda x: x @ hessian @ x / 2 + grad @ x)[0]


@pytest.mark.parametrize("rank", [1, 3, SIZE])
def test_hessian_gradient_is_regularized_newton_when_h_squared_is_a_multiple_of_h(rank):
    rng = np.random.default_rng(rank)
    basis, grad = np.linalg.qr(rng.normal(size=(SIZE, rank)))[0], rng.normal(size=SIZE)
    hessian, theta = 3.7 * basis @ basis.T, np.sqrt(2.0 * np.linalg.norm(grad))
    ratio = grad @ hessian @ hessian @ grad / (grad @ hessian @ grad)
    term = inertia.hessian_gradient(mu=1 / (1 + theta / ratio))
    newton = np.linalg.solve(theta * np.eye(SIZE) + hessian, grad)
    assert_close(first_direction(term, hessian, grad) / theta, newton, atol=1e-12)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [2, 5, 8])
def test_polynomial_inertia_and_krylov_are_regularized_newton(size):
    rng = np.random.default_rng(size)
    hessian, grad = random_spd(rng, size, 4.0) / 2, rng.normal(size=size)
    theta = np.sqrt(2.0 * np.linalg.norm(grad))
    newton = np.linalg.solve(theta * np.eye(size) + hessian, grad)
    full_degree = inertia.krylov(max_degree=size, rtol=0.0, lipschitz=2.0)
    assert_close(first_direction(full_degree, hessian, grad), newton, atol=1e-12)

    # Divide the characteristic polynomial by (t + theta); m = q(H) g is the quotient less its
    # constant term. The step is then a known combination of g and m.
    quotient, remainder = np.polydiv(np.poly(hessian), [1, theta])
    beta = -quotient[-1] / remainder[0]

    def polynomial(now):
        m = jnp.zeros(size)
        for coefficient in quotient[:-1]:
            m = now.hvp(m + coefficient * now.grad)
        return m

    m = (
        sum(c * np.linalg.matrix_power(hessian, i) for i, c in enumerate(quotient[::-1]) if i)
        @ grad
    )
    mu = -(m @ m) / (quotient[-1] * m @ grad)
    assert 0 <= mu < 1
    direction = first_direction(inertia.custom(polynomial, mu=mu), hessian, grad)
    assert_close(beta * direction, newton, atol=1e-10)


def test_krylov_descends_along_negative_curvature():
    hessian, grad = np.diag([2.0, -30.0, 1.0]), np.array([1.0, 0.1, -1.0])
    direction = first_direction(inertia.krylov(lipschitz=0.01), hessian, grad)
    assert direction @ grad > 0 and direction[1] > 0  # Newton's step climbs to the saddle


def test_limited_memory_matches_the_textbook_two_loop_recursion():
    rng = np.random.default_rng(0)
    points, vector = rng.normal(size=(9, SIZE)), rng.normal(size=SIZE)
    grads = points @ random_spd(rng, SIZE)
    s, y = np.diff(points, axis=0), np.diff(grads, axis=0)
    diagonal = np.ones(SIZE)
    for a, b in zip(s, y, strict=True):  # the diagonal of the BFGS update of the Hessian
        sized = np.diag((b @ (b / diagonal)) / (a @ b) * diagonal)
        diagonal = np.diag(
            sized + np.outer(b, b) / (a @ b) - np.outer(sized @ a, sized @ a) / (a @ sized @ a)
        )
    root = diagonal**-0.5  # SciPy's first guess is the identity, so change variables
    inverse = scipy.optimize.LbfgsInvHessProduct(s[-5:] / root, y[-5:] * root)
    assert_close(bent_after(LIMITED, (points, grads), vector), root * inverse.matvec(root * vector))
