"""A program is found by what the objective computes."""

import functools
import gc
import types
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

from aim_jax import inertia, least_squares, solve
from tests.helpers import assert_close, bowl, distance, import_nnx, num_compilations


def test_a_bound_method_sees_its_objects_new_data():
    class Model:
        def loss(self, x):
            return distance(x, self.target)

    model = Model()
    for model.target in (jnp.array(1.0), jnp.array(5.0)):
        np.testing.assert_allclose(solve(model.loss, 0.0).params, model.target, rtol=1e-5)


class Settings:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return jnp.sum(jax.nn.relu(x - self.centre) ** 2 + (x - self.centre) ** 2)


def test_changed_attributes_are_seen_however_they_are_reached():
    settings = Settings(0.0)
    through_closure, through_args = lambda x: settings(x), lambda x, given: given(x)
    for settings.centre in (1.0, 2.0, 3.0, np.array(4.0)):
        for call in [(settings, 0.0), (through_closure, 0.0), (through_args, 0.0, (settings,))]:
            assert_close(solve(*call, gtol=1e-9).params, settings.centre)


def test_a_second_call_sees_whatever_python_reads():
    module, kind = types.ModuleType("settings"), type("Settings", (), {"centre": 0.0})
    table, buffer = {}, np.zeros(3)
    module.centre = 0.0

    def fun(x):
        found = module.centre, kind().centre, table.get("centre", 0.0)
        return distance(x, sum(found) + buffer)

    changes = [
        lambda: None,
        lambda: setattr(module, "centre", 1.0),
        lambda: setattr(kind, "centre", 1.0),
        lambda: table.update(centre=1.0),
        lambda: buffer.fill(1.0),
    ]
    for total, change in enumerate(changes):
        change()
        assert_close(solve(fun, np.full(3, 9.0), gtol=1e-9).params, total, atol=1e-9)


def test_a_second_call_sees_an_updated_nnx_module():
    nnx = import_nnx()
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    fun = lambda x: distance(x, layer(jnp.zeros(1))[0])
    for bias in (0, 1):
        assert_close(solve(fun, np.full(3, 9.0), gtol=1e-9).params, bias, atol=1e-9)
        nnx.update(layer, jax.tree.map(lambda x: x + 1, nnx.state(layer)))


def test_a_jitted_function_is_traced_once_for_each_of_jaxs_settings():
    traces, key = [], jax.random.key(0)
    draw = lambda key: jax.random.normal(key, (3,))

    @jax.jit
    def fun(x, key):
        traces.append(None)
        return distance(x, draw(key))

    for flag in (True, False, True, False):
        with jax.threefry_partitionable(flag):
            assert_close(solve(fun, np.zeros(3), (key,), gtol=1e-9).params, jax.jit(draw)(key))
    assert len(traces) == 2


def by_odeint(rate):
    return odeint(lambda y, _, k: -k * y, 1.0, jnp.array([0.0, 1.0]), rate)[-1]


def by_diffrax(rate):
    term = diffrax.ODETerm(lambda _, y, k: -k * y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.01, 1.0, rate, max_steps=128).ys[0]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("end", [by_odeint, by_diffrax])
def test_fresh_closures_around_an_integrator_compile_nothing(end):
    fit = lambda: solve(lambda rate: (end(rate) - 0.5) ** 2, 1.0, gtol=1e-6)
    assert_close(fit().params, np.log(2), rtol=1e-4)
    assert num_compilations(fit) == 0


def test_a_rebound_name_is_seen():
    fun = lambda x: distance(x, target)
    for target in (np.ones(2), np.zeros(2)):
        assert_close(solve(fun, np.full(2, 5.0), gtol=1e-9).params, target, atol=1e-9)


def test_following_our_own_advice_to_turn_x64_on():
    data = np.linspace(0, 1, 5) / 3
    fun = lambda x: distance(x, data)
    with jax.enable_x64(False):
        assert solve(fun, np.zeros(5)).params.dtype == "float32"
    assert_close(solve(fun, np.zeros(5)).params, data, atol=1e-14, rtol=0)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, functools.partial], ids=["plain", "jit", "partial"]
)
def test_fresh_closures_over_new_data_share_a_program(wrap):
    def fit(centre, weight):
        fun = wrap(lambda x: jnp.sum(jax.nn.relu(x - centre) ** 2 + jnp.cosh(x - centre)))
        got = solve(lambda x: fun(x) + weight * distance(x, centre), np.zeros(3), gtol=1e-9)
        assert_close(got.params, centre)
        assert_close(got.value, 3.0)

    fit(np.ones(3), 1.0), fit(np.full(3, 2.0), 2.0)
    assert num_compilations(lambda: fit(np.arange(1.0, 4.0), 3.0)) == 0


def test_closures_that_differ_never_share():
    def with_rule(kind, centre):
        fun = kind(lambda x: 0 * x)  # only the rule says where the minimum is
        if kind is jax.custom_jvp:
            fun.defjvp(lambda x, dx: (0 * x[0], (x[0] - centre) * dx[0]))
        else:
            fun.defvjp(lambda x: (0 * x, x), lambda x, weight: ((x - centre) * weight,))
        return fun

    def in_a_loop(centre):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + (x - centre) ** 2, 0.0)

    def with_callback(centre):
        like = jax.ShapeDtypeStruct((), "float32")
        return lambda x: (x - jax.pure_callback(lambda: np.float32(centre), like)) ** 2

    makers = [functools.partial(with_rule, kind) for kind in (jax.custom_jvp, jax.custom_vjp)]
    for make in [*makers, in_a_loop, with_callback]:
        for centre in (1.0, 2.0):
            assert_close(solve(make(centre), 0.0, gtol=1e-9).params, centre)


def test_many_closures_leave_no_data_behind():
    def solve_afresh(k):
        data = jax.device_put(np.full(3, k / 1000))
        assert_close(solve(lambda x: distance(x, data), np.zeros(3), gtol=1e-9).params, data)
        return weakref.ref(data)

    references = list(map(solve_afresh, range(200)))
    gc.collect()
    assert sum(reference() is not None for reference in references) <= 2


@pytest.mark.mostly_slow
@pytest.mark.usual_compiler
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_an_array_that_a_rule_reads_is_read_afresh(kind, x64_off):
    centre = np.ones(2)
    fun = kind(lambda x: distance(x, centre))
    if kind is jax.custom_jvp:
        fun.defjvp(lambda x, dx: (fun(*x), 2 * (x[0] - centre) @ dx[0]))
    else:
        fun.defvjp(lambda x: (fun(x), x), lambda x, dy: (2 * (x - centre) * dy,))
    for wanted in (1, 2, 4):
        assert_close(solve(fun, np.zeros(2), gtol=1e-4).params, wanted, rtol=1e-4)
        centre *= 2


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_what_a_schedule_or_a_custom_term_reads_is_seen(x64_off):
    weights, axis = np.zeros(3), np.zeros(2)
    path = lambda term: solve(bowl, np.zeros(2), inertia=term, gtol=0.0, max_steps=3).params
    scheduled = inertia.velocity(lambda count: jnp.asarray(weights)[count % 3])
    custom = inertia.custom(lambda now: jnp.asarray(axis))
    plain = path(inertia.velocity(0.0))
    assert_close((path(scheduled), path(custom)), (plain, plain), rtol=1e-5)
    weights[:], axis[0] = 0.9, 1
    assert_close(path(scheduled), path(inertia.velocity(0.9)), rtol=1e-5)
    assert not np.allclose(path(custom), plain, rtol=1e-3)
    assert num_compilations(lambda: path(scheduled)) == 0


def test_the_settings_of_each_equation_are_part_of_a_trace():
    def draw(flag):
        with jax.threefry_partitionable(flag):
            return jax.random.bits(jax.random.key(0), (3,), "uint32") % 1000

    for flag in (True, False):
        got = solve(lambda x, flag=flag: distance(x, draw(flag)), np.zeros(3), gtol=1e-6)
        assert_close(got.params, draw(flag))


def test_a_model_with_no_forward_mode_is_compiled_six_times():
    """Each copy of an integrator takes seconds. A sort marks its derivative here."""
    model = jax.custom_vjp(jnp.exp)
    model.defvjp(lambda x: (model(x), x), lambda x, dy: (dy * jnp.exp(x) + 0 * jnp.sort(x),))
    fit = jax.jit(lambda y: least_squares(lambda p: model(p[0] * y) * p[1] - y, np.ones(2)))
    assert 1 <= fit.lower(np.arange(4.0)).compile().as_text().count(" sort(") <= 6


@pytest.mark.parametrize(
    ("setting", "keyword", "wanted"),
    [(None, None, "HIGHEST"), ("tensorfloat32", None, "HIGH"), (None, "high", "HIGH")],
)
def test_products_keep_every_digit_unless_the_user_chose(setting, keyword, wanted, x64_off):
    """Only the objective's products have an axis of 7. A CPU ignores their precision."""

    @jax.jit
    def fun(x, y):
        return jnp.sum((jnp.matmul(np.eye(7, 3), x, precision=keyword) - y) ** 2)

    batch = jax.jit(lambda y: solve(fun, np.zeros(3), (y,), in_axes=(None, 0), gtol=1e-3))
    with jax.default_matmul_precision(setting):
        text = batch.trace(np.ones((5, 7))).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "7x3x" in line]
    assert products and all(f"precision = [{wanted}, {wanted}]" in line for line in products)


def test_an_objective_that_is_a_pytree_with_no_leaves_is_traced_afresh():
    settings, model = {}, jax.jit(lambda x: x)
    fun = jax.tree_util.Partial(lambda x, model=model: distance(model(x), settings["target"]))
    for settings["target"] in (1.0, 5.0):
        for args in (), (model,):
            assert_close(solve(fun, np.zeros(3), args, gtol=1e-9).params, settings["target"])


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_changed_array_is_seen_in_float32_with_no_help_from_the_collector(shape, x64_off):
    centre = np.zeros(shape)
    fun = lambda x: distance(x, centre) + jax.lax.map(lambda _: distance(x, centre), np.ones(2))[0]
    gc.disable()
    try:
        for wanted in range(1, 5):
            centre += 1
            assert_close(solve(fun, np.zeros(3), gtol=1e-4).params, wanted, rtol=1e-4)
    finally:
        gc.enable()


@pytest.mark.parametrize("is_called_first", [False, True])
def test_the_answer_agrees_with_a_jitted_objective_whose_array_is_refilled(is_called_first):
    target = np.ones(3)
    loss = jax.jit(lambda x: jnp.sum((x - target) ** 2))
    if is_called_first:
        loss(jnp.zeros(3))
    for wanted in (1, 5, 7):
        target[:] = wanted
        found = solve(loss, jnp.zeros(3), gtol=1e-9)
        assert_close((found.params, loss(found.params)), (target, 0), atol=1e-9)
