"""The optax contract, and `aim()` among optax's wrappers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import aim_jax
from benchmarks.workloads import rosenbrock
from tests.helpers import ALL_FORMS, assert_close, bowl, descend, form_name, last

X0 = {"free": np.zeros(2), "held": np.zeros(2)}
HELD = {"free": False, "held": True}


def coupled(x):
    return bowl(x["free"] + x["held"] / 2) + bowl(x["held"], 2.0)


MINIMISER = {"free": np.zeros(2), "held": np.full(2, 2.0)}


def update(optimizer, state, params, fun=coupled, **extra):
    value, grad = jax.value_and_grad(coupled)(params)
    return optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun, **extra)


def test_aim_is_the_chain_of_its_parts():
    parts = optax.chain(
        aim_jax.scale_by_inertia("hessian_gradient"),
        optax.scale(-1),
        aim_jax.scale_by_aim_linesearch(),
    )
    assert_close(*(descend(x, coupled, X0, 8) for x in (parts, aim_jax.aim("hessian_gradient"))))


WRAPPERS = {
    "named_chain": lambda aim: optax.named_chain(("first", optax.identity()), ("aim", aim)),
    "apply_if_finite": lambda aim: optax.apply_if_finite(aim, 3),
    "clip": lambda aim: optax.chain(optax.clip(0.5), aim),
    "clip_by_global_norm": lambda aim: optax.chain(optax.clip_by_global_norm(0.1), aim),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_that_just_work(name):
    params, _ = descend(WRAPPERS[name](aim_jax.aim()), coupled, X0, 60)
    assert_close(last(params), MINIMISER, atol=1e-8)


@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_freeze_before(term):
    params, _ = descend(optax.chain(optax.freeze(HELD), aim_jax.aim(term)), coupled, X0, 100)
    assert not params["held"].any()
    assert_close(params["free"][-1], np.ones(2), atol=1e-8)


@pytest.mark.parametrize(
    ("after", "is_cached"),
    [
        (optax.identity(), True),
        (optax.clip(0.01), False),
        (optax.add_decayed_weights(-0.01), False),
        (optax.freeze(HELD), False),
    ],
)
def test_value_and_grad_from_state_is_never_stale(after, is_cached):
    optimizer, calls = optax.chain(aim_jax.aim(), after), []

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return coupled(x)

    @jax.jit
    def step(params, state):
        value, grad = aim_jax.value_and_grad_from_state(counted)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=coupled
        )
        return optax.apply_updates(params, updates), state, (value, grad)

    params = jax.tree.map(lambda x: x + 0.1, X0)
    state = optimizer.init(params)
    for _ in range(6):
        truth = jax.value_and_grad(coupled)(params)
        params, state, used = step(params, state)
        assert_close(used, truth)
    jax.effects_barrier()
    assert len(calls) == (1 if is_cached else 6)


def test_optaxs_own_helper_reads_the_state_of_complex_parameters():
    def fun(z):
        return jnp.sum(abs(z - 1j) ** 4 + abs(z + 2) ** 2)

    optimizer, z0 = aim_jax.aim(), jnp.array([1 + 1j, 2j])
    assert optax.tree.get(optimizer.init(z0), "value") == np.inf
    params, state = last(descend(optimizer, fun, z0, 2))
    cached = optax.value_and_grad_from_state(lambda z: jnp.nan * fun(z))(params, state=state)
    assert_close(cached, jax.value_and_grad(fun)(params))


def test_weight_decay_before_never_goes_uphill():
    optimizer = optax.chain(optax.add_decayed_weights(5.0), aim_jax.aim(max_trials=10))
    _, states = descend(optimizer, coupled, X0, 60)
    assert np.all(np.diff(optax.tree.get(states, "value")) <= 1e-14)
    assert optax.tree.get(states, "num_linesearch_steps").max() <= 10


RESHAPERS = {
    "masked": lambda aim: optax.masked(aim, HELD),
    "partition": lambda aim: optax.partition(
        {"a": aim, "b": optax.sgd(0.1)}, {"free": "a", "held": "b"}
    ),
    "selective_transform": lambda aim: optax.selective_transform(aim, freeze_mask=HELD),
    "flatten": optax.flatten,
}


@pytest.mark.parametrize("name", RESHAPERS)
def test_wrappers_that_reshape_get_the_recipe(name):
    optimizer = RESHAPERS[name](aim_jax.aim())
    with pytest.raises(ValueError, match=rf"{name}.*optax.chain\(optax.freeze"):
        update(optimizer, optimizer.init(X0), X0)


def test_a_missing_value_fn_shows_the_right_call():
    call = r"optimizer.update\(grad, state, params, value=value, grad=grad, value_fn=loss\)"
    slow_and_fast = optax.LookaheadParams.init_synced(X0)
    for optimizer, params in [
        (aim_jax.aim(), X0),
        (aim_jax.aim("krylov"), X0),
        (optax.MultiSteps(aim_jax.aim(), 2), X0),
        (optax.lookahead(aim_jax.aim(), 2, 0.5), slow_and_fast),
    ]:
        with pytest.raises(TypeError, match=f"missing .*value_fn.*{call}"):
            optimizer.update(X0, optimizer.init(params), params)


def test_eta_can_be_injected():
    injected = optax.inject_hyperparams(aim_jax.aim)("velocity", eta=lambda count: 0.3 + 0 * count)
    got, wanted, default = (
        descend(optimizer, coupled, X0, 5)[0]
        for optimizer in (injected, aim_jax.aim("velocity", eta=0.3), aim_jax.aim("velocity"))
    )
    assert_close(got, wanted)
    assert not np.allclose(got["held"], default["held"])


def weighted(x, weight=np.nan):
    return weight * coupled(x)


@pytest.mark.parametrize(
    "fun",
    [
        weighted,
        jax.jit(weighted),
        functools.partial(lambda scale, x, *, weight: scale * weighted(x, weight), 1.0),
        lambda x, **extra: weighted(x, extra["weight"]),
    ],
    ids=["named", "jitted", "partial", "kwargs"],
)
def test_value_fn_gets_the_extras_that_it_can_take(fun):
    optimizer = aim_jax.aim("hessian_gradient")
    run = jax.jit(lambda: update(optimizer, optimizer.init(X0), X0, fun, weight=1.0, other=2)[1])
    state = run()[-1]
    assert state.value < coupled(X0)
    assert_close(state.value, coupled(state.point))


@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "complex128"])
def test_state_keeps_its_types(term, dtype):
    optimizer, params = aim_jax.aim(term), {"w": jnp.ones(3, dtype), "none": None}

    def step(state):
        def fun(x):
            return jnp.sum(abs(x["w"]) ** 2).astype(float)

        value, grad = jax.value_and_grad(fun)(params)
        return optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun)

    state = optimizer.init(params)
    assert jax.eval_shape(step, state) == jax.eval_shape(lambda: (params, state))


def test_params_and_state_can_be_donated():
    optimizer = aim_jax.aim(aim_jax.inertia.custom(lambda now, x0: (x0, x0), init=lambda x: x))

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state):
        updates, state = update(optimizer, state, params)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.array, X0)
    params, _ = step(*step(params, optimizer.init(params)))
    assert coupled(params) < coupled(X0)


@pytest.mark.parametrize("term", ["auto", "hessian_gradient"])
def test_a_tree_with_no_leaves(term):
    empty = {"a": None, "b": optax.MaskedNode()}
    params, states = descend(aim_jax.aim(term), lambda _: 1.0, empty, 1)
    assert params == empty and optax.tree.get(states, "learning_rate") == 0


@pytest.mark.parametrize(
    ("direction", "rule"),
    [
        (optax.scale_by_adam(), "paper"),
        (optax.scale_by_lbfgs(), "paper"),
        (optax.scale_by_lbfgs(), "unit"),
        (optax.scale(-1), "paper"),
        (optax.scale(-1), "unit"),
    ],
    ids=["adam", "lbfgs", "lbfgs-unit", "uphill", "uphill-unit"],
)
def test_search_behind_other_directions(direction, rule):
    optimizer = optax.chain(direction, optax.scale(-1), aim_jax.scale_by_aim_linesearch(rule))
    params, states = descend(optimizer, coupled, X0, 400)
    assert np.all(np.diff(states[-1].value) <= 1e-14) and np.all(states[-1].learning_rate >= 0)
    assert_close(last(params), MINIMISER, atol=1e-6)


def test_a_failed_search_gives_a_zero_update_and_then_the_gradient():
    optimizer = aim_jax.aim()
    params, state = last(descend(optimizer, coupled, X0, 3))
    updates, state = update(optimizer, state, params, lambda x: jnp.nan * coupled(x))
    chex.assert_trees_all_equal(updates, optax.tree.zeros_like(params))
    updates, _ = update(optimizer, state, params)
    grad, squares = jax.grad(coupled)(params), jax.tree.map(jnp.square, params)
    ratios = jnp.hstack(
        jax.tree.leaves(jax.tree.map(lambda u, g, x2: u / (g * x2), updates, grad, squares))
    )
    assert ratios[0] < 0
    assert_close(ratios, ratios[0])  # the gradient, in each parameter's own units


def test_optimistix_drives_it():
    solver = optimistix.OptaxMinimiser(aim_jax.aim(), rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(rosenbrock, solver, jnp.array([-1.2, 1.0]), 100.0)
    assert_close(solution.value, np.ones(2))


@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_init_on_shapes_alone(term):
    from_shapes = aim_jax.aim(term).init({"w": jax.ShapeDtypeStruct((3,), "float32")})
    chex.assert_trees_all_equal(from_shapes, aim_jax.aim(term).init({"w": jnp.zeros(3, "float32")}))
