"""JAX's own habits: debugging, loops of unknown length, and export."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aim_jax
from aim_jax import solve
from tests.helpers import assert_close, bowl, distance


@pytest.mark.slow
def test_an_objective_can_be_debugged_without_jit():
    seen = []

    def fun(x, centre):
        seen.append(float(jax.lax.stop_gradient(x)))
        return (x - centre) ** 2

    with jax.disable_jit():
        got = solve(fun, 0.0, (np.array([2.0, 3.0]),), in_axes=(None, 0))
    assert (
        got.converged.all()
        and len(seen) >= got.num_evals.sum()
        and {2, 3} <= set(np.round(seen, 6))
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_eager", [False, True])
def test_debug_nans_points_at_the_users_line_and_never_at_ours(is_eager):
    def fun(x):
        return x - jnp.log(x)

    with jax.debug_nans(True), jax.disable_jit(is_eager):
        assert solve(bowl, np.zeros(2), history=True, max_steps=50).converged
        with pytest.raises(FloatingPointError) as caught:
            solve(fun, -1.0)
    assert "return x - jnp.log(x)" in "".join(traceback.format_exception(caught.value))


def root_misfit(x, wanted):
    is_rough = lambda r: jnp.max(abs(r * r - x)) > 1e-12
    return distance(jax.lax.while_loop(is_rough, lambda r: (r + x / r) / 2, x), wanted)


@pytest.mark.slow
def test_an_objective_with_a_while_loop_is_solved_by_forward_mode():
    def square(a):
        return solve(root_misfit, jnp.full(2, 4.0), (a,)).params[0]

    assert_close(jax.value_and_grad(square)(3.0), (9.0, 6.0), rtol=1e-5)
    with pytest.raises(ValueError, match=r"while_loop.*lax\.scan"):
        solve(root_misfit, jnp.ones(1000), (3.0,))


@pytest.mark.slow
def test_solutions_and_states_can_be_exported_and_serialized():
    def program(x):
        states = [aim_jax.aim(term).init(jnp.zeros(200)) for term in ("auto", "krylov")]
        return solve(bowl, x, history=True, max_steps=50), [(x[0], x[2]) for x in states]

    data = jax.export.export(jax.jit(program))(np.zeros(2)).serialize()
    solution, _ = jax.export.deserialize(data).call(np.zeros(2))
    assert isinstance(solution, aim_jax.Solution)
    assert_close(solution.params, 1)
