"""`iterate`, which pauses the driver, and `take`."""

import contextlib
import signal
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import Status, fit_curves, iterate, solve
from aim_jax._run import launches
from benchmarks.workloads import rosenbrock
from tests.helpers import assert_close, bowl, distance, num_compilations

START, STEEPNESS = np.array([-1.2, 1.0]), np.array([1.0, 100.0, np.nan, 10.0, 30.0])
BATCH = {"args": (np.tile(STEEPNESS, 300),), "in_axes": (None, 0)}
CALLS = {
    "one": {"args": (100.0,)},
    "threads": BATCH | {"threads": 2},
    "lanes": BATCH | {"lanes": 4},
    "full width": BATCH | {"lanes": 256},
    "devices": {"args": (STEEPNESS,), "in_axes": (None, 0), "devices": jax.devices()[:2]},
    "bounds, the paper's term": {
        "bounds": (None, 0.5),
        "inertia": "hessian_gradient",
        "gtol": 1e-6,
    },
    "out of steps": {"args": (100.0,), "max_steps": 7, "gtol": 1e-6},
}


def assert_same(got, wanted):
    jax.tree.map(np.testing.assert_array_equal, got, wanted)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CALLS)
def test_it_shows_the_steps_of_solve_with_the_same_programs(name):
    options = {"history": "params", "max_steps": 60} | CALLS[name]
    whole, seen = solve(rosenbrock, START, **options), []
    assert not num_compilations(lambda: seen.extend(iterate(rosenbrock, START, every=3, **options)))
    assert len(seen) > 2
    np.testing.assert_array_equal(seen[-1].status, whole.status)
    np.testing.assert_array_equal(seen[-1].num_evals, whole.num_evals)
    np.testing.assert_allclose(seen[-1].history.params, whole.history.params, atol=1e-9)
    for number, each in enumerate(seen[:-1], 1):
        steps, is_running = np.asarray(each.num_steps), np.asarray(each.status) == Status.RUNNING
        np.testing.assert_array_equal(steps, np.minimum(3 * number, whole.num_steps))
        assert is_running.any() and not np.any(is_running & each.converged)
        np.testing.assert_array_equal(np.where(is_running, whole.status, each.status), whole.status)
        # Later steps have not been written into an earlier history.
        np.testing.assert_array_equal(np.sum(each.history.num_evals > 0, -1), steps + 1)
        row = np.take_along_axis(np.asarray(whole.history.value), steps[..., None], -1)
        np.testing.assert_allclose(each.value, row[..., 0], atol=1e-12)


def test_a_second_loop_goes_on_with_its_own_data_and_settings():
    options, steepness = {"history": "params", "max_steps": 60}, np.array(100.0)
    whole = solve(rosenbrock, START, (steepness,), **options)
    run = iterate(rosenbrock, START, (steepness,), **options)
    for early in run:
        if early.value < 1:
            break
    assert "RUNNING" in repr(early)
    steepness[...] = np.nan
    with jax.enable_x64(False):
        rest = list(run)
    assert rest[0].num_steps == early.num_steps + 1
    assert_same(rest[-1], whole)
    assert list(run) == []


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", [{}, {"in_axes": 0, "threads": 3}], ids=["one", "a batch"])
def test_ctrl_c_ends_the_work_and_loses_none(options, monkeypatch, on_cpu):
    valley = lambda x: jnp.sum(np.geomspace(1e-9, 1, 200) * x**2)
    x0 = np.ones((300, 200) if options else 200)
    options = options | {"gtol": 1e-30, "max_steps": 90}
    paced, is_caught = [], threading.Event()

    def interrupt(*_):
        paced.append(None)
        if len(paced) >= 3 and not is_caught.is_set():
            if sent.acquire(blocking=False):
                time.sleep(0.5)  # Python misses a signal that comes just as a thread begins to wait
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            is_caught.wait(60)
        return 5

    monkeypatch.setattr(launches, "LAUNCH_OPERATIONS", {True: 1, False: 1})
    whole, sent = solve(valley, x0, **options), threading.Lock()
    monkeypatch.setattr(launches, "_paced", interrupt)
    run = iterate(valley, x0, every=60, **options)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        next(run)
    signal.signal(signal.SIGINT, previous)
    is_caught.set()
    with run._working:
        assert len(paced) <= 6  # each thread may have been in a launch
    first, last = run
    assert np.all(first.num_steps == 60)
    assert_same(last, whole)


@pytest.mark.slow
def test_an_accelerator_pauses_a_batch_that_stays_on_it(as_accelerator):
    options = {"args": (jnp.linspace(1, 100, 1024),), "in_axes": (None, 0), "gtol": 1e-8}
    first, *_, last = iterate(rosenbrock, START, every=4, history=True, max_steps=60, **options)
    assert np.all(first.num_steps == 4) and np.isnan(first.history.value[:, 5:]).all()
    assert_close(last.params, np.ones((1024, 2)), atol=1e-6)


@pytest.mark.slow
def test_one_bar_counts_the_whole_solve(capsys):
    *_, last = iterate(rosenbrock, START, every=4, progress=True)
    shown = capsys.readouterr().err
    assert f"{last.num_steps} steps" in shown and shown.count("\n") == 1


@pytest.mark.slow
def test_a_module_comes_back_whole_and_can_be_picked():
    layers = eqx.filter_vmap(lambda key: eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=key))
    nets = layers(jax.random.split(jax.random.key(0), 3))
    loss = lambda net: jnp.sum((net(jnp.ones(1)) - 5) ** 2)
    second = next(iterate(loss, nets, in_axes=0, every=2, gtol=0)).take(1)
    assert_close(loss(second.params), second.value)


def test_after_its_objective_has_raised_it_says_so(on_cpu):
    errors = []

    def look(_):
        if errors:
            raise errors.pop()

    def watched(x):
        jax.debug.callback(look, x)
        return rosenbrock(x)

    run = iterate(watched, START, gtol=1e-9)
    next(run)
    errors.append(OSError("the disk is full"))
    with pytest.raises(Exception, match="the disk is full"):
        next(run)
    with pytest.raises(RuntimeError, match="Call iterate again") as caught:
        next(run)
    assert "the disk is full" in str(caught.value.__cause__)
    with contextlib.suppress(Exception):
        jax.effects_barrier()  # JAX would raise the same error at the next barrier


def test_an_empty_batch_gives_one_solution():
    (only,) = iterate(distance, 0.0, (np.zeros(0),), in_axes=(None, 0), gtol=1e-6)
    assert only.params.shape == (0,)


def test_mistakes_are_refused_at_the_call():
    for transformed in (jax.jit, jax.grad, jax.vmap):
        with pytest.raises(TypeError, match=r"aim_jax\.aim\(\)"):
            transformed(lambda x: iterate(bowl, x))(START)
    with pytest.raises(ValueError, match="every must be a whole number of at least 1"):
        iterate(bowl, START, every=0)
    with pytest.raises(ValueError, match="debug with solve"), jax.disable_jit():
        iterate(bowl, START)
    with pytest.raises(ValueError, match="set_mesh"), jax.set_mesh(jax.make_mesh((1,), ("x",))):
        iterate(bowl, START)


@pytest.mark.slow
def test_debug_nans_sees_the_users_nan_alone():
    with jax.debug_nans(True):
        assert list(iterate(rosenbrock, START, (100.0,), every=20))[-1].converged
        with pytest.raises(FloatingPointError):
            next(iterate(lambda x: jnp.log(x).sum(), START, gtol=1e-6))


SLOPES = np.arange(1.0, 7).reshape(2, 3)


@pytest.fixture(scope="module")
def lines():
    t = np.arange(4.0)
    line = lambda p, t: p["slope"] * t + p["offset"]
    return fit_curves(line, {"slope": 0.0, "offset": 1.0}, t, SLOPES[..., None] * t, gtol=1e-9)


@pytest.mark.parametrize(
    "index", [1, (0, -1), (..., 2), np.s_[:, ::2], [1, 1, 0], SLOPES > 4, SLOPES > 9], ids=str
)
def test_take_indexes_the_batch_as_numpy_would(index, lines):
    picked, shape = lines.take(index), SLOPES[index].shape
    assert type(picked) is type(lines) and picked.covariance.shape == (*shape, 2, 2)
    assert_close(picked.params["slope"], SLOPES[index])


def test_take_refuses_what_is_not_in_the_batch(lines):
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            lines.take(index)
    with pytest.raises(ValueError, match="of one problem"):
        lines.take((0, 0)).take(0)


def test_take_works_under_jit_and_on_a_mesh(lines):
    mesh = jax.make_mesh((2,), ("rows",), devices=jax.devices("cpu")[:2])
    steepest = jax.jit(lambda fits: fits.take(fits.params["slope"][:, 0].argmax()))
    sharded = jax.device_put(lines, jax.NamedSharding(mesh, jax.P("rows")))
    for picked in (steepest(lines), sharded.take(1), jax.jit(lambda x: x.take(1))(sharded)):
        assert_close(picked.params["slope"], SLOPES[1])
