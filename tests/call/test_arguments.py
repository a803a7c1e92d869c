"""Each array of a call is a parameter or data, and data is traced and batched."""

import sys
import types
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import aim_jax
from aim_jax import solve
from aim_jax._base.checks import parameters_of
from tests.helpers import assert_close, distance, import_nnx, num_compilations


def test_a_batched_mask_in_x0_is_batched():
    masks = jnp.array([[True, False], [False, True], [True, True]])
    fun = lambda p: jnp.sum((p["x"] - jnp.sum(p["mask"])) ** 2)
    got = solve(fun, {"x": jnp.zeros(3), "mask": masks}, in_axes=0)
    np.testing.assert_allclose(got.params["x"], [1, 1, 2], atol=1e-4)


class Counted(eqx.Module):
    weight: jax.Array
    count: jax.Array


def test_a_batched_integer_array_in_a_module_is_batched():
    model = Counted(jnp.zeros(3), jnp.array([1, 2, 3]))
    got = solve(lambda m: distance(m.weight, m.count), model, in_axes=0)
    np.testing.assert_allclose(got.params.weight, [1, 2, 3], atol=1e-4)


@pytest.mark.slow
def test_only_the_parameters_of_an_nnx_model_move():
    nnx = import_nnx()

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(2, 1, rngs=rngs)
            self.norm = nnx.BatchNorm(2, use_running_average=True, rngs=rngs)
            self.dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)

    x = jax.random.normal(jax.random.key(0), (20, 2))
    loss = lambda net: distance(net.linear(net.dropout(net.norm(x)))[:, 0], 3 * x[:, 0] + 2)
    got = solve(loss, Net(nnx.Rngs(0))).params
    assert loss(got) < 1e-6
    np.testing.assert_array_equal(got.norm.mean[...], 0)
    assert got.dropout.rngs.count[...].dtype == jnp.uint32


def test_a_new_mask_in_x0_does_not_compile():
    fun = lambda p: jnp.sum(jnp.where(p["mask"], p["x"] - 1, p["x"]) ** 2)
    solve(fun, {"x": np.zeros(2), "mask": np.array([True, False])})
    start = {"x": np.zeros(2), "mask": np.array([False, True])}
    assert num_compilations(lambda: solve(fun, start)) == 0
    assert_close(solve(fun, start).params["x"], np.array([0, 1]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_keys_in_x0_are_data_and_come_back_with_a_batch_axis(make):
    keys = jax.random.split(make(0), 3)
    fun = lambda p: distance(p["x"], jax.random.normal(p["key"]) * p["on"])
    start = {"x": 0.0, "key": keys, "on": np.array(True)}
    got = solve(fun, start, in_axes=({"x": None, "key": 0, "on": None}, None)).params
    assert_close(got["x"], jax.vmap(jax.random.normal)(keys))
    assert jnp.all(got["key"] == keys) and got["on"].shape == (3,)


@pytest.mark.slow
def test_tied_parameters_stay_tied_and_a_history_lists_them():
    nnx = import_nnx()

    class Tied(nnx.Module):
        def __init__(self):
            self.first = self.second = nnx.Param(jnp.zeros(()))
            self.mean = nnx.BatchStat(jnp.ones(()))

    loss = lambda net: (net.first[...] - net.mean[...]) ** 2 + (net.second[...] - 3) ** 2
    got = solve(loss, Tied(), history="params", max_steps=5)
    assert_close([got.params.first[...], got.params.second[...]], [2, 2])
    assert_close([leaf[got.num_steps] for leaf in got.history.params], [2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_a_batch_of_sparse_matrices(kind):
    dense = jnp.stack([jnp.eye(3), 2 * jnp.eye(3)])
    matrices = kind.fromdense(dense, n_batch=1)
    got = solve(lambda x, a: distance(a @ x, 1), jnp.zeros(3), (matrices,), in_axes=(None, 0))
    np.testing.assert_allclose(got.params, [[1] * 3, [0.5] * 3], atol=1e-4)


def test_a_sparse_matrix_with_no_batch_axis_is_refused():
    matrices = sparse.BCOO.fromdense(jnp.ones((2, 3, 3)))
    with pytest.raises(ValueError, match="n_batch=1"):
        solve(lambda x, a: distance(a @ x, 1), jnp.zeros(3), (matrices,), in_axes=(None, 0))


def test_data_that_32_bits_would_spoil_is_named(x64_off):
    fun = lambda x, t: (x - 1) ** 2 + 0 * t.sum()
    with pytest.raises(ValueError, match=r"args\[0\] holds int64.*cast them to float"):
        solve(fun, 0.0, (1_700_000_000_000 + np.arange(5),))
    assert solve(lambda x: x**2, np.int64(2**40), gtol=0.0, max_steps=0).params == 2.0**40
    with pytest.warns(UserWarning, match=r"moves args\[0\] by .* of its spread") as caught:
        solve(fun, 0.0, (1.7e9 + 60 * np.arange(5.0),), gtol=1e-3)
    assert [x.filename for x in caught] == [__file__]
    assert solve(fun, 0.0, (2000 + np.arange(5) / 12,), gtol=1e-3).converged


@pytest.mark.parametrize("weights", [[0.0, 1.0, 10.0], [[1], [2], [3]], range(3)])
def test_a_mapped_list_is_refused(weights):
    with pytest.raises(TypeError, match=r"maps args\[1\].*numpy.asarray"):
        solve(lambda x, y, w: (x - y) ** 2, 0.0, (np.ones(3), weights), in_axes=(None, 0))


@pytest.mark.parametrize("how", ["closure", "short span", "attribute", "slice", "jitted"])
def test_an_array_that_the_function_reads_gets_the_float32_warning(how, x64_off):
    times = 1.7e9 + np.arange(0, 600, 10.0)[: 4 if how == "short span" else None]
    table = types.SimpleNamespace(columns={"times": times})
    fun = {
        "attribute": lambda x: jnp.sum(x * table.columns["times"]),
        "slice": lambda x: jnp.sum(x * times[10:]),
        "jitted": jax.jit(lambda x: jnp.sum(x * times)),
    }.get(how, lambda x: jnp.sum(x * (jnp.asarray(times) - 1.7e9)))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match="function reads"),
    ):
        solve(fun, 1.0)


def test_arrays_that_float32_does_not_spoil_get_no_warning(x64_off):
    times, exact, level = 1.7e9 + np.arange(60.0), 2.0**20 + np.arange(60), np.full(60, 0.1)
    fun = lambda x: jnp.sum(x * (times - times[0]) * exact * level)
    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(lambda: solve(fun, 1.0, gtol=1e-3))


@pytest.mark.parametrize("pairs", [[(0, 1), (2, 3)], [[0, 1], [2, 3]], [(0, None), (None, 3)]])
def test_scipys_list_of_pairs_is_refused(pairs):
    with pytest.raises(TypeError, match=r"\(lower, upper\).*list of pairs"):
        solve(jnp.sum, np.zeros(2), bounds=pairs)
    with pytest.raises(TypeError, match="list of pairs"):
        aim_jax.aim(bounds=pairs)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_that_name_what_is_not_imported():
    def loss(x: Missing, centre: Missing = 0.0): ...  # noqa: F821

    assert [each.name for each in parameters_of(loss)] == ["x", "centre"]
