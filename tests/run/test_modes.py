"""Each public function under each of JAX's own modes."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import xarray
from jax import P
from jax.experimental import checkify
from jax.experimental.layout import Format, Layout
from jax.sharding import AxisType

import aim_jax
import aim_jax.xarray
from tests.helpers import assert_close, descend, run_fresh

T, START = np.linspace(0, 1, 6), np.ones(2)
Y = np.arange(1, 5)[:, None] * T + np.random.default_rng(0).normal(0, 0.01, (4, 6))
LINES = np.polyfit(T, Y.T, 1).T
BATCH, QUICK = {"in_axes": (None, 0)}, {"gtol": 1e-9}


def line(p, t):
    return p[0] * t + p[1]


def residuals(p, y):
    return line(p, T) - y


def squares(p, y):
    return jnp.sum(residuals(p, y) ** 2)


def fit(y):
    return aim_jax.least_squares(residuals, START, (y,), **BATCH, **QUICK)


def likeliest(y):
    return aim_jax.maximum_likelihood(squares, START, (y,), **BATCH, **QUICK)


CALLS = {
    "solve": lambda y: aim_jax.solve(
        squares, START, (y,), bounds=(-1, 9), l1=1e-4, history="params", lanes=2, **BATCH
    ),
    "fit_curves": lambda y: aim_jax.fit_curves(
        line, lambda _, y: y[-2:], T, y, fixed=np.array([False, True]), loss="huber"
    ),
    "propagate": lambda y: aim_jax.propagate(jnp.prod, fit(y)),
    "profile": lambda y: aim_jax.profile(squares, likeliest(y), (y,), **BATCH),
    "derivative": jax.grad(lambda y: sum(map(jnp.sum, (fit(y).params, fit(y).stderr)))),
    "aim": lambda y: descend(aim_jax.aim(bounds=(0, 5)), lambda p: squares(p, y), START, 1),
    "aim_minibatch": lambda y: descend(aim_jax.aim_minibatch(), lambda p: squares(p, y), START, 1),
}


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("x",), (kind,), devices=jax.devices("cpu")[:2])


def put(array, *spec, kind=AxisType.Explicit):
    return jax.device_put(array, jax.NamedSharding(mesh_of(kind), P(*spec)))


def strictly_and_checked(call):
    with jax.numpy_dtype_promotion("strict"):
        return jax.eval_shape(checkify.checkify(call), Y)[1]


def under_set_mesh(call):
    y = put(Y, "x")
    with jax.set_mesh(mesh_of()):
        return jax.eval_shape(call, y)


def for_a_tpu(call):
    program = jax.jit(call).trace(Y).lower(lowering_platforms=("tpu",))
    assert not re.search(r"bitcast_convert.*64>", program.as_text())
    return program.out_info


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("mode", [strictly_and_checked, under_set_mesh, for_a_tpu])
def test_each_function_is_traced_under_each_mode(mode, name):
    shapes = lambda tree: [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]
    assert shapes(mode(CALLS[name])) == shapes(jax.eval_shape(CALLS[name], Y))


@pytest.mark.slow
def test_the_functions_that_cannot_be_traced_run_under_strict_promotion_and_a_mesh():
    cube = xarray.DataArray(Y, {"t": T}, ("curve", "t"))
    model = lambda p, t: line([p["slope"], p["offset"]], t)
    with jax.numpy_dtype_promotion("strict"), jax.set_mesh(mesh_of()):
        fits = aim_jax.xarray.fit_curves(model, {"slope": 1.0, "offset": 1.0}, cube, "t", **QUICK)
        options = {"method": aim_jax.scipy_method, "bounds": [(0, 9), (-1, 1)], "tol": 1e-7}
        found = scipy.optimize.minimize(squares, START, (Y[0],), jac=jax.grad(squares), **options)
    assert_close((fits.slope.values, found.x), (LINES[:, 0], LINES[0]), atol=1e-6)


def test_strict_promotion_still_holds_for_the_objective():
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        aim_jax.solve(lambda x: jnp.sum(x * jnp.arange(2)), START)


@pytest.mark.slow
def test_a_check_inside_the_objective_of_a_batch():
    def checked(p, y):
        checkify.check(y[-1] < 9, "too steep")
        return squares(p, y)

    solve = lambda y: aim_jax.solve(checked, START, (y,), lanes=2, **BATCH).params
    run = jax.jit(checkify.checkify(solve))
    (error, found), (other, _) = run(Y), run(3 * Y)
    assert error.get() is None and "too steep" in other.get()
    assert_close(found, LINES)


def solved(y, weights=1.0):
    fun = lambda p, y: jnp.sum(jax.nn.softplus(weights) * residuals(p, y) ** 2)
    return aim_jax.solve(fun, START, (y,), **BATCH, **QUICK).params


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.parametrize("case", ["plain", "closing over the mesh", "under vmap"])
def test_a_sharded_batch(case, is_set, kind):
    y, weights = put(Y, "x", kind=kind), put(np.ones(6), kind=kind)
    call = {
        "plain": solved,
        "closing over the mesh": functools.partial(solved, weights=weights),
        "under vmap": lambda y: jax.vmap(solved, (None, 0))(y, np.arange(3.0))[1],
    }[case]
    with jax.set_mesh(mesh_of(kind) if is_set else None):
        found = call(y)
    assert_close(found, LINES)
    assert found.sharding.spec[0] == "x"


@pytest.mark.slow
def test_vmap_over_an_explicitly_sharded_axis():
    found = jax.vmap(lambda y: aim_jax.solve(squares, START, (y,)).params)(put(Y, "x"))
    assert_close(found, LINES)
    assert found.sharding.spec[0] == "x"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
def test_a_cube_sharded_on_any_axis(kind):
    for cube, axis in (np.stack([Y] * 2), 0), (np.stack([Y] * 3), 1), (np.stack([Y] * 2), 2):
        found = aim_jax.fit_curves(
            line, START, T, put(cube, *[None] * axis, "x", kind=kind), **QUICK
        )
        assert_close(np.asarray(found.params)[1], LINES)
        assert not found.params.sharding.is_fully_replicated


def test_a_history_of_sharded_parameters(on_cpu):
    start, fun = put(np.zeros(4), "x"), lambda x: jnp.sum(jnp.cosh(x - 1))
    found = aim_jax.solve(fun, start, history="params", max_steps=30, **QUICK)
    rows, steps = np.asarray(found.history.params), int(found.num_steps)
    assert_close(rows[[0, steps]], np.array([np.zeros(4), np.ones(4)]))
    assert np.isnan(rows[steps + 1 :]).all() and found.history.params.sharding.spec[1] == "x"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", ["one", "closed over", "shared", "a batch", "a whole chunk"])
@pytest.mark.parametrize("how", ["Auto", "Explicit", "by columns"])
def test_an_array_on_one_device_may_lie_in_any_way(how, case):
    device, rows = jax.devices()[0], np.tile(Y, (4, 1)) if case == "a whole chunk" else Y
    if how == "by columns":
        target = Format(Layout((1, 0)), jax.device_put(0, device).sharding)
    else:
        target = jax.NamedSharding(jax.make_mesh((1,), ("x",), (AxisType[how],)), P("x", None))
    y = jax.device_put(rows, target)
    fun, x0, args, in_axes = {
        "one": (squares, START, (y,), None),
        "closed over": (lambda p: squares(p, y), START, (), None),
        "shared": (squares, np.ones((3, 2)), (y,), (0, None)),
    }.get(case, (squares, START, (y,), (None, 0)))
    found = aim_jax.solve(fun, x0, args, in_axes=in_axes, **QUICK).params
    assert_close(np.asarray(found).reshape(-1, 2).mean(0), LINES.mean(0))


@pytest.mark.slow
def test_the_next_checkpoint_of_jax():
    run_fresh(
        """
        mask = np.arange(2.0)
        fun = jax.checkpoint(lambda x, a: jnp.sqrt(mask * x).sum() - a * jnp.log(x))
        minimiser = lambda a: aim_jax.solve(fun, 1.0, (a,), gtol=1e-6).params  # 4 a^2
        assert np.isclose(jax.grad(minimiser)(1.0), 8, rtol=1e-3)
        term = aim_jax.inertia.custom(lambda now: now.hvp(now.hvp(now.grad)))
        found = aim_jax.solve(fun, 1.0, (1.0,), inertia=term, gtol=0, max_steps=3)
        assert found.num_hvps >= 2 * 3
        """,
        JAX_REMAT3="1",
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("transform", [lambda function: function, jax.grad], ids=["plain", "grad"])
def test_the_products_that_jax_adds_are_at_the_highest_precision(transform):
    def minimiser(matrix):
        fun = lambda x: jnp.sum(jnp.linalg.qr(matrix + jnp.diag(x))[0][0] * x)
        return aim_jax.solve(fun, np.ones((3, 4)), in_axes=0, gtol=1e-3).params.sum()

    program = jax.jit(transform(minimiser)).trace(Y[:, :4]).lower(lowering_platforms=("tpu",))
    products = re.findall(r"dot_general.*", program.as_text())
    assert products and all("HIGHEST" in line for line in products)


def test_a_ref_is_refused_by_name():
    ref = jax.new_ref(jnp.ones(2))
    read = lambda x, ref=ref: jnp.sum((x - ref[...]) ** 2)
    for call in (read, START), (jax.jit(lambda x: read(x)), START), (read, START, (ref,)):
        with pytest.raises(TypeError, match=r"uses a jax\.Ref"):
            aim_jax.solve(*call)
    with pytest.raises(TypeError, match=r"makes a jax\.Ref"):
        jax.jit(lambda x: aim_jax.solve(lambda x: read(x, jax.new_ref(2 * x)), x))(START)
