"""The kinds of thing that people pass to `solve`, and their mistakes."""

import dataclasses
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aim_jax
from aim_jax import Status, inertia, solve
from tests.helpers import (
    ALL_FORMS,
    LIMITED,
    assert_close,
    bowl,
    descend,
    form_name,
    last,
    num_compilations,
)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("x0", [3, 3.0, np.array([3, 4]), np.float32(3), [3, 4.0]], ids=repr)
def test_plain_starts(x0):
    solution = solve(lambda x: jnp.sum((jnp.asarray(x) - 0.5) ** 2), x0)
    assert solution.converged
    assert_close(np.asarray(solution.params), 0.5, rtol=1e-6)
    assert np.asarray(solution.params).dtype == ("float32" if type(x0) is np.float32 else "float64")


@pytest.mark.slow
@pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
def test_awkward_pytree_through_both_drivers(term):
    target = {
        "value": {"grad": np.array([1, 2], "float32")},
        "count": np.array([[0.5 - 1j, 2j]]),
        "double": np.array(-1.5),
        "none": None,
        "empty": np.zeros((0, 3)),
    }

    def fun(x):
        gaps = jax.tree.leaves(
            jax.tree.map(lambda a, b: ((a - b) * (a - b).conj()).real, x, target)
        )
        return sum(k * jnp.sum(gap + gap**2).astype(float) for k, gap in enumerate(gaps, 1))

    x0 = jax.tree.map(jnp.zeros_like, target)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = solve(fun, x0, inertia=term)
        params = last(descend(aim_jax.aim(term), fun, x0, 150)[0])
    assert solution.converged
    for result in (solution.params, params):
        assert jax.tree.map(lambda x: x.dtype, result) == jax.tree.map(lambda x: x.dtype, target)
        assert_close(result, target, atol=1e-5)


@pytest.mark.parametrize("term", ["auto", LIMITED], ids=form_name)
def test_float16_products_do_not_overflow(term):
    x0 = jnp.full(40, 200, jnp.float16)  # x.x is far above the largest float16
    solution = solve(lambda x: jnp.sum((x.astype("float32") - 3) ** 2), x0, inertia=term)
    assert solution.converged
    assert_close(solution.params, 3, atol=0.01)


@dataclasses.dataclass
class Unhashable:
    centre: float


def test_leaves_that_are_not_arrays_are_static():
    def fun(x, name, nothing, transform, size, settings):
        assert (name, nothing) == ("text", None)
        return jnp.sum((transform(x) - jnp.ones(size) * settings.centre) ** 2)

    settings = Unhashable(0.0)
    for centre in (2.0, 3.0):
        settings.centre = centre  # a change in place is seen
        solution = solve(fun, jnp.zeros(2), ("text", None, jnp.exp, 2, settings))
        assert_close(solution.params, np.full(2, np.log(settings.centre)))


def test_equinox_module_as_start():
    model = eqx.nn.MLP(2, "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = eqx.nn.Sequential([model, eqx.nn.Dropout(0.5, inference=True)])
    inputs = jax.random.normal(jax.random.key(1), (3, 2))
    solution = solve(lambda net: jnp.sum((jax.vmap(net)(inputs) - 1) ** 2), model, gtol=1e-8)
    assert solution.converged and solution.params.layers[1].p == 0.5
    assert_close(jax.vmap(solution.params)(inputs), 1, atol=1e-6)
    assert "params" in repr(solution)


def test_aux_belongs_to_the_returned_point():
    solution = solve(lambda x: (bowl(x), {"twice": 2 * x, "n": 3}), jnp.zeros(2), has_aux=True)
    assert_close(solution.aux, {"twice": 2 * solution.params, "n": 3}, rtol=0)


def test_new_data_and_settings_do_not_recompile():
    fun = lambda x, centre, weight: weight * bowl(x, centre)

    def solved(k):
        args = np.full(2, k / 100), k / 7
        return solve(fun, np.zeros(2), args, gtol=1e-6 / k, max_steps=100 + k, eta=0.9 - k / 1e3)

    solved(1)
    assert num_compilations(lambda: list(map(solved, range(2, 100)))) == 0
    assert_close(solved(100).params, 1)


@pytest.mark.slow
def test_solve_inside_jit_vmap_scan_and_cond():
    def minimiser(centre):
        return solve(lambda x: bowl(x, centre), jnp.zeros(2)).params[0]

    @jax.jit
    def program(centres):
        def step(total, centre):
            return total + jax.lax.cond(centre > 0, minimiser, lambda _: 0.0, centre), None

        return jax.lax.scan(step, 0.0, centres)[0], jax.vmap(minimiser)(centres)

    centres = jnp.array([1.0, -2.0, 3.0])
    assert_close(program(centres), (4.0, centres))


def test_stalling_in_float32_says_how_to_turn_x64_on(x64_off):
    data = np.random.default_rng(0).normal(size=(30, 5))  # float64, which JAX narrows
    solution = solve(lambda x, a: jnp.sum(jnp.exp(a @ x)), np.zeros(5), (data,), gtol=1e-12)
    assert solution.status == Status.STALLED
    assert "jax_enable_x64" in str(solution) and "Loosen gtol" in str(solution)


X = np.zeros(2)
MISTAKES = {
    "must return a scalar.*Sum it": lambda: solve(lambda x: x, X),
    "has_aux=True if": lambda: solve(lambda x: (bowl(x), 1), X),
    "must return a pair": lambda: solve(bowl, X, has_aux=True),
    "real float": lambda: solve(lambda x: 1j * bowl(x), X),
    "fun must be a function": lambda: solve(X, bowl),
    "x0 must hold": lambda: solve(bowl, None),
    "Did you mean 'krylov'": lambda: solve(bowl, X, inertia="krilov"),
    "no learning rate": lambda: aim_jax.aim(0.01),
    r"mu must be a number in \[0, 1\)": lambda: inertia.velocity(mu=1),
    "mu must be": lambda: inertia.hessian_gradient(mu=float("nan")),
    "eta must be": lambda: aim_jax.aim(eta=0),
    "margin must be": lambda: inertia.quasi_newton(1.0),
    "gtol must be": lambda: solve(bowl, X, gtol=-1e-6),
    "max_steps must be a whole": lambda: solve(bowl, X, max_steps=2.5),
    r"Write args=\(data,\)": lambda: solve(bowl, X, X),
    r"x0 has 3, args\[0\] has 4": lambda: solve(bowl, np.ones((3, 2)), (np.ones(4),), in_axes=0),
    "does not match": lambda: solve(bowl, X, (X,), in_axes=(None, (0, 0))),
    "Give it None": lambda: solve(bowl, X, (np.array(1.0),), in_axes=0),
    "maps no array": lambda: solve(bowl, X, in_axes=(None, None)),
    "need in_axes": lambda: solve(bowl, X, lanes=4),
    "jax.local_devices": lambda: solve(bowl, X, in_axes=0, devices="cpu"),
    "lanes must be": lambda: solve(bowl, X, in_axes=0, lanes=0),
    "history must be one of": lambda: solve(bowl, X, history="all"),
    "paper's step rule": lambda: aim_jax.aim(acceptance="plain"),
    "drop it": lambda: inertia.multisecant(5, dense=True),
    "shapes of the parameters": lambda: solve(bowl, X, inertia=inertia.custom(lambda now: 1.0)),
    "74.5 GiB.*Lower max_steps": lambda: solve(bowl, np.zeros(999_720), history="params"),
    "74.5 GiB.*dense=False": lambda: solve(
        bowl, np.zeros(100_000), inertia=inertia.multisecant(dense=True)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.slow
def test_import_starts_no_backend_and_needs_no_extra():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import aim_jax
assert dict(jax.config.values) == before
assert not {"matplotlib", "sklearn", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", program], check=True)
