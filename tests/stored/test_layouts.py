"""Stored states and solutions. Changing a layout below needs a migration."""

import chex
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest

import aim_jax
from benchmarks.workloads import rosenbrock
from tests.helpers import ALL_FORMS, LIMITED, form_name


def round_trip(folder, tree, like):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "checkpoint", like)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ["auto", LIMITED, "hessian_gradient"], ids=form_name)
def test_a_restored_state_continues_identically(term, tmp_path):
    optimizer, x0 = aim_jax.aim(term), jnp.array([-1.2, 1.0, 0.3])

    @jax.jit
    def five_steps(run):
        def step(_, run):
            params, state = run["params"], run["state"]
            value, grad = aim_jax.value_and_grad_from_state(rosenbrock)(params, state=state)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=rosenbrock
            )
            return {"params": params + updates, "state": state}

        return jax.lax.fori_loop(0, 5, step, run)

    fresh = {"params": x0, "state": optimizer.init(x0)}
    halfway = five_steps(fresh)
    restored = round_trip(tmp_path, halfway, fresh)
    chex.assert_trees_all_equal(five_steps(restored), five_steps(halfway))


def test_a_solution_survives_orbax(tmp_path):
    solution = aim_jax.solve(rosenbrock, jnp.zeros(2), history=True, max_steps=5)
    restored = round_trip(tmp_path, solution, jax.tree.map(jnp.zeros_like, solution))
    chex.assert_trees_all_equal(restored, solution)


def layout(tree):
    return " ".join(
        jax.tree_util.keystr(path, simple=True, separator=".")
        + f":{leaf.dtype.str[1:]}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
    )


GRAD = "0.previous_grad:f4[3] "
TERM_LAYOUTS = {
    "velocity": "",
    "hessian_gradient": "",
    "acceleration": GRAD,
    "quasi_newton": GRAD,
    "displacement": "0.memory.term:f4[3] ",
    "multisecant": GRAD + "0.memory.term:f4[3, 3] ",
    "krylov": "0.memory.term.root_lipschitz:f4[] 0.memory.term.length:f4[] ",
    "limited": GRAD + "0.memory.term.steps:f4[6, 3] 0.memory.term.grad_changes:f4[6, 3] "
    "0.memory.term.inverse_triangle:f4[6, 6] 0.memory.term.diagonal:f4[3] 0.memory.term.slot:i4[] ",
}


@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_state_layout(term):
    assert layout(aim_jax.aim(term).init(jnp.zeros(3, "float32"))) == (
        f"0.count:i4[] 0.previous_params:f4[3] {TERM_LAYOUTS[form_name(term)]}"
        "0.memory.is_stale:b1[] 0.memory.in_own_units:b1[] 0.memory.is_second_try:b1[] "
        "2.learning_rate:f4[] 2.value:f4[] 2.grad:f4[3] 2.point:f4[3] 2.next_step_size:f4[] "
        "2.peak_value:f4[] 2.num_linesearch_steps:i4[]"
    )


def test_default_form_for_each_size():
    def term_state(size):
        return optax.tree.get(aim_jax.aim().init(jnp.zeros(size)), "memory").term

    assert term_state(160).shape == (160, 160)
    assert term_state(161).steps.shape == (16, 161)


def test_solution_layout():
    solution = jax.eval_shape(
        lambda: aim_jax.solve(rosenbrock, jnp.zeros(3, "float32"), history="params", max_steps=1)
    )
    assert layout(solution) == (
        "params:f4[3] value:f4[] grad_norm:f4[] converged:b1[] status:i4[] num_steps:i4[] "
        "num_evals:i4[] num_hvps:i4[] history.value:f4[2] history.grad_norm:f4[2] "
        "history.step_size:f4[2] history.num_evals:i4[2] history.num_hvps:i4[2] "
        "history.params:f4[2, 3]"
    )
    assert [status.name for status in map(aim_jax.Status, range(5))] == [
        "CONVERGED",
        "MAX_STEPS",
        "STALLED",
        "NONFINITE",
        "DIVERGED",
    ]
