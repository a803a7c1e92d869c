import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aim_jax
from aim_jax import inertia
from benchmarks.workloads import network, rosenbrock
from tests.helpers import ALL_FORMS, assert_close, bowl, descend, form_name

START = np.array([-1.2, 1.0, 0.5, -0.3])


def iterates(term, steps=10, fun=rosenbrock):
    solution = aim_jax.solve(fun, START, inertia=term, max_steps=steps, history="params", gtol=0)
    return solution.history.params[1:], solution


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_solve_and_optax_take_the_same_steps(term):
    params, states = descend(aim_jax.aim(term), rosenbrock, jnp.array(START), 10)
    ours, solution = iterates(term)
    assert_close(ours, params, atol=1e-9)
    assert_close(solution.history.step_size[1:], optax.tree.get(states, "learning_rate"))
    assert solution.num_evals == 1 + optax.tree.get(states, "num_linesearch_steps").sum()


def test_hessian_gradient_is_algorithm_one():
    grad = jax.jit(jax.grad(bowl))
    x, beta, path = START, 1.0, []
    for _ in range(10):
        g = grad(x)
        m = (g - grad(x - 1e-3 * g)) / 1e-3
        d = g - 0.75 * (m @ g) / (m @ m) * m
        while (ratio := d @ (g - grad(x - beta * d)) / (d @ g)) > 0.9:
            beta *= min(1, 1 / ratio) / 1.5
        x = x - beta * d
        beta *= 2 / (ratio + 1e-3) if ratio < 0.5 else 1
        path.append(x)
    ours, solution = iterates(inertia.hessian_gradient(finite_difference=True), fun=bowl)
    assert_close(ours, np.array(path), atol=1e-9)
    assert solution.num_hvps == 10


def test_custom_term_may_use_hessian_products():
    ours, solution = iterates(inertia.custom(lambda now: now.hvp(now.grad)))
    assert_close(ours, iterates("hessian_gradient")[0], atol=1e-9)
    assert solution.num_hvps == 10


def test_custom_term_may_keep_state():
    term = inertia.custom(lambda now, origin: (now.params - origin, origin), init=lambda x: x)
    assert_close(iterates(term)[0], iterates("displacement")[0], atol=1e-9)
    assert_close(descend(aim_jax.aim(term), rosenbrock, jnp.array(START), 10)[0], iterates(term)[0])


def test_custom_term_sees_the_users_own_pytree():
    term = inertia.custom(lambda now: {"a": now.step["a"], "b": 0.0 * now.grad["b"]})
    x0 = {"a": jnp.zeros(2), "b": jnp.zeros(3)}
    assert aim_jax.solve(lambda x: bowl(x["a"]) + bowl(x["b"]), x0, inertia=term).converged


def test_mu_may_be_a_schedule():
    scheduled, _ = iterates(inertia.hessian_gradient(lambda step: jnp.where(step < 5, 0.75, 0.1)))
    constant, _ = iterates("hessian_gradient")
    assert_close(scheduled[:5], constant[:5])
    assert not np.allclose(scheduled[5], constant[5])


def test_krylov_respects_its_degree():
    _, solution = iterates(inertia.krylov(max_degree=2, rtol=0.0))
    assert np.all(np.diff(solution.history.num_hvps) == 2)


def state_vectors(term, size=1000):
    state = aim_jax.aim(term).init(jnp.zeros(size))
    return sum(leaf.size for leaf in jax.tree.leaves(state)) // size


def test_state_sizes():
    assert state_vectors("hessian_gradient") == state_vectors("krylov") == 3
    assert state_vectors("auto", 10_000) == state_vectors("auto", 100_000) < 40


def test_solve_keeps_a_matrix_only_where_the_objective_is_dear():
    def has_matrix(fun, x0, args):
        size = optax.tree.size(x0)
        traced = jax.make_jaxpr(lambda x0: aim_jax.solve(fun, x0, args, gtol=1e-6))(x0)
        return f"[{size},{size}]" in str(traced)

    assert has_matrix(*network())
    assert not has_matrix(
        *aim_jax.problems.logistic_regression(np.ones((2000, 481)), np.ones(2000))
    )


def power_steps(now, count):
    return jax.lax.fori_loop(0, count, lambda _, v: now.hvp(v / jnp.linalg.norm(v)), now.grad)


COUNTED = {
    "a scan": (lambda now: power_steps(now, 5), [5, 5, 5]),
    "a while loop": (lambda now: power_steps(now, now.count + 1), [1, 2, 3]),
    "a branch": (
        lambda now: jax.lax.cond(now.count == 1, now.hvp, lambda v: v, now.grad),
        [0, 1, 0],
    ),
    "vmap": (lambda now: jax.vmap(now.hvp)(jnp.eye(3)) @ now.grad, [3, 3, 3]),
    "a linear solve": (
        lambda now: jax.scipy.sparse.linalg.cg(now.hvp, now.grad, tol=0, maxiter=2)[0],
        [3, 3, 3],
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", COUNTED)
def test_a_custom_terms_products_are_counted_as_they_run(name):
    function, counts = COUNTED[name]
    options = {"inertia": inertia.custom(function), "gtol": 0.0, "max_steps": 3, "history": True}
    found = aim_jax.solve(bowl, jnp.zeros(3), **options)
    assert list(found.history.num_hvps) == [0, *np.cumsum(counts)]
