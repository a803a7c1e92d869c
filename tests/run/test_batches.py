import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aim_jax
from aim_jax import Status, solve
from aim_jax._cpu import compiler
from benchmarks import workloads
from benchmarks.workloads import rosenbrock
from tests.helpers import ALL_FORMS, assert_close, bowl, form_name, quadratic, random_spd


def mixture(x, centre, weights):
    return weights[0] * bowl(x, centre) + weights[1] * x[0] + weights[2] * rosenbrock(x, 1e9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_broken_problems_leave_their_neighbours_alone(term):
    centres, weights = np.linspace(-2, 2, 1000), np.tile([1.0, 0, 0], (1000, 1))
    options = {"in_axes": (None, 0), "inertia": term, "max_steps": 150, "gtol": 1e-7, "lanes": 64}
    clean = solve(mixture, np.array([-1.2, 1]), (centres, weights), **options)
    weights[[5, 500, 998]] = [np.nan, 0, 0], [0, 1, 0], [0, 0, 1]
    mixed = solve(mixture, np.array([-1.2, 1]), (centres, weights), **options)
    broken = [Status(code) for code in mixed.status[np.array([5, 500, 998])]]
    assert broken == [Status.NONFINITE, Status.DIVERGED, Status.MAX_STEPS]
    others = weights[:, 0] == 1
    assert clean.converged.all()
    assert_close(*jax.tree.map(lambda x: x[others], (mixed, clean)), atol=1e-12)


@pytest.mark.parametrize(("size", "lanes"), [(0, None), (1, None), (13, None), (13, 1), (13, 5)])
def test_answers_and_order_do_not_depend_on_the_schedule(size, lanes):
    fun, x0, args = workloads.rosenbrock_batch(size)
    batch = solve(fun, x0, args, in_axes=0, lanes=lanes, gtol=1e-9)
    assert batch.params.shape == (size, 8) and f"{size} problems" in repr(batch)
    for index in range(size):
        alone = solve(fun, x0[index], (args[0][index],), gtol=1e-9)
        assert_close(batch.params[index], alone.params, atol=1e-8)
        assert abs(batch.num_evals[index] - alone.num_evals) <= 2  # rounding may differ


def test_in_axes_as_in_vmap():
    def fun(x, data, power):
        return jnp.sum((x["w"] - data["shared"] - data["own"]) ** power), data["own"].sum()

    own = np.arange(6.0).reshape(2, 3)
    args = {"shared": np.ones(2), "own": own}, 2
    in_axes = None, ({"shared": None, "own": -1}, 0)
    solution = solve(fun, {"w": np.zeros(2)}, args, in_axes=in_axes, has_aux=True)
    assert_close((solution.params["w"], solution.aux), (1 + own.T, own.sum(0)))


def count_evaluations(steepness, lanes):
    calls = []

    def fun(x, steepness):
        jax.debug.callback(lambda _: calls.append(None), steepness)
        return rosenbrock(x, steepness)

    x0 = np.array([-1.2, 1.0])
    solution = solve(fun, x0, (steepness,), in_axes=(None, 0), lanes=lanes, threads=1, gtol=1e-6)
    jax.effects_barrier()
    return len(calls), solution


def test_finished_problems_stop_costing_evaluations(on_cpu):
    steepness = np.ones(100)
    steepness[0] = 1e6
    calls, solution = count_evaluations(steepness, lanes=4)
    assert solution.converged.all() and solution.num_evals[0] > 15 * solution.num_evals[1]
    assert solution.num_evals.sum() <= calls < 1.3 * solution.num_evals.sum()


@pytest.mark.slow
def test_shared_arguments_are_not_copied():
    shared, weights = np.ones((2000, 50)), np.linspace(1, 2, 64)

    def program(shared, weights):
        def fun(x, shared, weight):
            return jnp.sum((shared @ x - 1) ** 2) + weight * x @ x

        return solve(fun, jnp.zeros(50), (shared, weights), in_axes=(None, (None, 0)))

    memory = jax.jit(program).lower(shared, weights).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 64 * shared.nbytes / 4


def affine(x, matrix, centre, scale, offset):
    flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    return scale * (quadratic(flat, matrix, centre) + jnp.sum(jnp.cos(flat))) + offset


SHAPES = {
    "vector": lambda x: x,
    "nested": lambda x: {"a": (x[:, 0], None), "b": x[:, 1:].reshape(-1, 2, 2)},
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("shape", "size"), [("vector", 7), ("nested", 3)])
@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32 - 1),
    exponent=st.integers(-12, 12),
    offset=st.sampled_from([0, -1, 1e3, 1e6]),
    gtol=st.sampled_from([None, 1e-3, 1e-9]),
)
def test_properties(dtype, shape, size, seed, exponent, offset, gtol):
    rng, scale, eps = np.random.default_rng(seed), 10.0**exponent, np.finfo(dtype).eps
    matrices = np.array([random_spd(rng, 5, 30.0) for _ in range(size)])
    args = matrices, rng.normal(size=(size, 5)), np.full(size, scale), np.full(size, offset * scale)
    x0, args = jax.tree.map(
        lambda x: x.astype(dtype), (SHAPES[shape](rng.normal(size=(size, 5))), args)
    )
    options = {"in_axes": 0, "gtol": gtol and gtol * scale, "history": True, "max_steps": 300}
    solution = solve(affine, x0, args, **options)

    rises = np.nan_to_num(np.diff(solution.history.value))
    assert np.all(rises <= 20 * eps * scale * (abs(offset) + 10))

    wide = jax.tree.map(lambda x: np.asarray(x, float), (solution.params, *args))
    grads = jax.tree.leaves(jax.vmap(jax.grad(affine))(*wide))
    norms = np.linalg.norm(np.hstack([x.reshape(size, -1) for x in grads]), axis=1) / scale
    noise = 1000 * eps
    assert_close(solution.grad_norm / scale, norms, atol=noise)
    if gtol is None:
        assert solution.converged.all() and np.all(norms < noise)
    else:
        assert np.all(np.where(solution.converged, norms <= gtol + noise, gtol < noise))

    order = rng.permutation(size)
    shuffled = solve(affine, *jax.tree.map(lambda x: x[order], (x0, args)), **options)
    assert_close(shuffled.params, jax.tree.map(lambda x: x[order], solution.params), atol=noise)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", workloads.BATCHES)
def test_float32_defaults_end_where_float64_would(name):
    fun, x0, args = workloads.BATCHES[name](200)
    x0, args = jax.tree.map(lambda x: x.astype("float32"), (x0, args))
    narrow = solve(fun, x0, args, in_axes=0)
    wide = solve(fun, *jax.tree.map(lambda x: x.astype(float), (narrow.params, args)), in_axes=0)
    assert narrow.converged.all() and wide.converged.all()
    gaps = np.linalg.norm(narrow.params - wide.params, axis=1)
    assert np.all(gaps < 1e-3 * np.linalg.norm(wide.params, axis=1))


def test_a_given_gtol_is_pursued_below_the_parameters_rounding(monkeypatch):
    # Without fused multiply-adds, the rounding of this gradient is itself above the tolerance.
    monkeypatch.setattr(compiler, "LEVEL_IN_TURN", 1)

    def rank_one(x):  # ARGLINB, from CUTEst
        return jnp.sum((jnp.arange(1, 101) * (jnp.arange(1, 51) @ x) - 1) ** 2)

    starts = 1 + 0.1 * np.random.default_rng(0).normal(size=(128, 50))
    assert aim_jax.solve(rank_one, starts, in_axes=0, gtol=1e-6).converged.mean() > 0.93
