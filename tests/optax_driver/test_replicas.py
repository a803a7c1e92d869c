"""Data parallelism: replicas reach the pooled minimum, and independent models each their own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P, lax

import aim_jax
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("on_cpu")
RANDOM = np.random.default_rng(0)
XS = RANDOM.normal(size=(3, 40, 5)) * np.array([1, 2, 4])[:, None, None]
YS = XS @ RANDOM.normal(size=5) + RANDOM.normal(size=(3, 40))
POOLED = np.linalg.lstsq(XS.reshape(-1, 5), YS.ravel())[0]
OPTIMIZERS = {
    "aim": (aim_jax.aim(), 40, 1e-7),
    "minibatch": (aim_jax.aim_minibatch(), 1500, 2e-3),
    "paper": (aim_jax.aim("hessian_gradient"), 150, 1e-6),
    "wrapped": (optax.apply_if_finite(optax.chain(optax.clip(99), aim_jax.aim()), 3), 40, 1e-7),
}


def mean(tree):
    return lax.pmean(tree, "replica")


def same(tree):
    return tree


def by_pmap(function):
    return jax.pmap(function, "replica", devices=jax.devices("cpu")[:3])


def by_shard_map(function, **options):
    mesh = jax.make_mesh(
        (3,), ("replica",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu")[:3]
    )
    own = lambda x, y: function(x[0], y[0])[None]
    return jax.jit(
        jax.shard_map(own, mesh=mesh, in_specs=P("replica"), out_specs=P("replica"), **options)
    )


def trainer(name, of_loss=same, of_grad=same, of_start=same):
    optimizer, steps, _ = OPTIMIZERS[name]

    def train(x, y):
        loss = lambda w: of_loss(jnp.mean((x @ w - y) ** 2))

        def step(_, run):
            value, grad = jax.value_and_grad(loss)(run[0])
            grad = of_grad(grad)
            given = {"value": value, "grad": grad, "value_fn": loss}
            updates, state = optimizer.update(grad, run[1], run[0], **given)
            return run[0] + updates, state

        start = jnp.zeros(5)
        return lax.fori_loop(0, steps, step, of_start((start, optimizer.init(start))))[0]

    return train


def varying(tree):
    return lax.pcast(tree, "replica", to="varying")


POOLINGS = {
    "pmap": lambda name: by_pmap(trainer(name, same, mean)),
    "pmap, pmean in the loss": lambda name: by_pmap(trainer(name, mean, mean)),
    "untyped shard_map": lambda name: by_shard_map(trainer(name, same, mean), check_vma=False),
    "shard_map": lambda name: by_shard_map(trainer(name, mean)),
    "shard_map, a copy on each": lambda name: by_shard_map(
        trainer(name, same, lambda grad: varying(mean(grad)), varying)
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("how", POOLINGS)
def test_replicas_stay_equal_and_reach_the_pooled_minimum(how, name):
    found = np.asarray(POOLINGS[how](name)(XS, YS))
    assert not np.ptp(found, axis=0).any()
    assert_close(found[0], POOLED, atol=OPTIMIZERS[name][2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        by_pmap(trainer("minibatch", same, lambda grad: lax.psum(grad, "replica"))),
        by_pmap(trainer("minibatch", same, jax.jit(lambda grad: jnp.clip(mean(grad), -9, 9)))),
        by_shard_map(trainer("minibatch")),  # here `jax.grad` sums by itself
    ],
    ids=["a sum", "clipped in a call", "shard_map"],
)
def test_minibatches_take_any_pooled_gradient(run):
    found = np.asarray(run(XS, YS))
    assert not np.ptp(found, axis=0).any()
    assert_close(found[0], POOLED, atol=2e-3)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["aim", "minibatch"])
@pytest.mark.parametrize("how", [by_pmap, by_shard_map])
def test_independent_models_reach_their_own_minima(how, name):
    found = how(trainer(name, of_start=varying if how is by_shard_map else same))(XS, YS)
    own = [np.linalg.lstsq(x, y)[0] for x, y in zip(XS, YS, strict=True)]
    assert_close(found, np.array(own), atol=OPTIMIZERS[name][2])


@pytest.mark.slow
def test_averages_of_the_data_or_of_the_start_do_not_make_replicas():
    def step(x, y):
        start, centre, optimizer = mean(x[0]), mean(y[:5]), aim_jax.aim()
        loss = lambda w: jnp.sum((w - centre - y[:5]) ** 2)
        state = optimizer.init(start)
        for _ in range(3):
            value, grad = jax.value_and_grad(loss)(start)
            updates, state = optimizer.update(
                grad, state, start, value=value, grad=grad, value_fn=loss
            )
            start += updates
        return start

    assert_close(by_pmap(step)(XS, YS), YS[:, :5] + YS[:, :5].mean(0))


def partly_averaged(x, y):
    optimizer, params = aim_jax.aim_minibatch(), (x[0], x[1])
    loss = lambda params: jnp.sum((x @ params[0] * (x @ params[1]) - y) ** 2)
    body, head = jax.grad(loss)(params)
    return optimizer.update((mean(body), head), optimizer.init(params), params, value_fn=loss)[0]


def pooled_solve(x, y):
    return aim_jax.solve(lambda w: mean(jnp.mean((x @ w - y) ** 2)), x[0]).params


REFUSED = {
    "own gradients": (by_pmap(trainer("aim", mean)), r"pmean\(grad, 'replica'\)"),
    "sharded": (by_shard_map(trainer("minibatch", mean, same, varying)), r"spec P\(\)"),
    "a sum": (by_pmap(trainer("aim", same, lambda g: lax.psum(g, "replica"))), "End value_fn"),
    "JAX's own sum": (by_shard_map(trainer("aim", same, mean)), "End value_fn"),
    "a part": (by_pmap(partly_averaged), "Only a part"),
    "solve": (by_pmap(pooled_solve), "outside pmap"),
    "solve, from several starts": (by_shard_map(pooled_solve), r"spec P\(\) for x0"),
    "solve, under vmap": (jax.vmap(pooled_solve, axis_name="replica"), "exchanges numbers"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_told_is_refused_with_the_remedy(case):
    run, remedy = REFUSED[case]
    with pytest.raises(ValueError, match=remedy):
        jax.eval_shape(run, XS, YS)
