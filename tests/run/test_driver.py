"""A plain call: its launches, what passes through the host, and what is left when it ends."""

import functools
import gc
import signal
import threading
import weakref
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import least_squares, solve
from aim_jax._cpu import compiler
from aim_jax._descent import iteration
from aim_jax._run import launches, solver
from aim_jax._run.progress import Progress
from aim_jax._traces import tracing
from aim_jax._verdict import certificate, full_test
from benchmarks.accelerators import waste
from tests.helpers import assert_close, bowl
from tests.verdict.test_fits import noise

T, START = np.linspace(0, 4, 12, dtype="float32"), np.float32([2, 2])


@pytest.fixture
def launched(monkeypatch):
    """The arguments of each launch."""
    seen, program = [], launches.Launcher.program

    def watched(launcher, key):
        compiled, future = program(launcher, key), Future()
        future.set_result(lambda *args: seen.append(args) or compiled.result()(*args))
        return future

    monkeypatch.setattr(launches.Launcher, "program", watched)
    return seen


LANES = []
counted = waste.counting(lambda p, y: p[0] * jnp.exp(-T / p[1]) - y, LANES)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("size", "rows"), [(300, 1024), (20_000, 32_768), (65_536, 65_536)])
def test_an_accelerator_solves_any_batch_at_full_width_and_keeps_it(
    size, rows, as_accelerator, launched, monkeypatch, x64_off
):
    truths = np.random.default_rng(0).uniform(1, 3, (2, size, 1))
    y = jnp.asarray(truths[0] * np.exp(-T / truths[1]) + 0.02 * noise((size, 12)))
    read, asarray = [], np.asarray

    def watched(x, *args, **kwargs):
        if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer):
            read.append(x.nbytes)
        return asarray(x, *args, **kwargs)

    LANES.clear()
    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", watched)
        fits = least_squares(counted, START, (y,), in_axes=(None, 0))
    jax.effects_barrier()
    assert fits.converged.all() and np.median(abs(fits.params - truths[..., 0].T)) < 0.05
    sent = [x.nbytes for x in jax.tree.leaves(launched) if isinstance(x, np.ndarray)]
    assert len(launched) <= 4 and 0 < sum(read) <= 64 and sum(sent) <= 64
    # Seven trips are for the stopping test and the errors, and a few for the last stragglers.
    assert max(LANES) == rows and len(LANES) <= 7 + 2 * fits.num_evals.max()


@pytest.mark.slow
@pytest.mark.parametrize("in_axes", [None, (None, 0)], ids=["one", "a batch"])
def test_a_solve_that_is_cut_into_short_launches_ends_the_same(in_axes, launched, monkeypatch):
    """Ctrl-C is seen between launches, so a long solve must come back to the host and resume."""
    centres, fun = np.linspace(1, 9, 20), lambda x, centre: 3 * bowl(x, centre)
    run = functools.partial(solve, fun, np.zeros(20), (centres,), in_axes=in_axes, history=True)
    whole = jax.jit(run)()
    monkeypatch.setattr(launches, "LAUNCH_OPERATIONS", {True: 1, False: 1})
    monkeypatch.setattr(launches, "_paced", lambda *_: 2)
    cut = run()
    assert len(launched) > whole.num_evals.max() / 2 and cut.converged.all()
    assert_close(cut.params, whole.params, atol=1e-12)
    assert_close(cut.history.value[..., :10], whole.history.value[..., :10])
    assert np.max(abs(cut.num_evals - whole.num_evals)) <= 2


@pytest.mark.parametrize(("seconds", "trips"), [(0, 800), (0.05, 300), (1.5, 10), (1e4, 1)])
def test_launches_are_paced_to_a_fraction_of_a_second(seconds, trips):
    assert launches._paced(100, seconds) == pytest.approx(trips, abs=1)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "options",
    [{}, {"progress": True}, {"history": True}, {"in_axes": 0, "threads": 3, "progress": True}],
    ids=["one", "progress", "history", "a batch"],
)
def test_ctrl_c_ends_the_work(options, launched, monkeypatch, on_cpu):
    sent = threading.Lock()

    def interrupt(*_):
        if len(launched) > 6 and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return 100

    monkeypatch.setattr(launches, "_paced", interrupt)
    monkeypatch.setattr(launches, "LAUNCH_OPERATIONS", {True: 1, False: 1})
    valley = lambda x: jnp.sum(np.geomspace(1e-9, 1, 200) * x**2)
    x0 = np.ones((300, 200) if "in_axes" in options else 200)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solve(valley, x0, inertia="velocity", gtol=1e-30, max_steps=10**5, **options)
    signal.signal(signal.SIGINT, previous)
    num_before = len(launched)
    for thread in threading.enumerate():
        if thread.name.startswith("aim_jax_"):
            thread.join(timeout=60)
            assert not thread.is_alive()
    assert len(launched) <= num_before + 3  # each thread may have been about to launch


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", [{"gtol": 1e-3}, {}, {"history": True}], ids=str)
def test_a_buffer_may_be_refilled_once_a_plain_call_returns(options, x64_off):
    room = np.empty(200 * 101 + 16, "float32")
    first = -room.ctypes.data % 64 // 4  # JAX reads an aligned array without copying it
    buffer, found = room[first : first + 200 * 101].reshape(200, 101), []
    start, levels = jnp.zeros(101), np.linspace(1, 3, 10)
    for level in levels:
        buffer[...] = level
        found.append(solve(lambda x, c: bowl(x, c) / 200, start, (buffer,), **options))
        assert found[-1].params.is_ready()
    assert_close([x.params[0] for x in found], list(levels), atol=0.01)
    assert not start.any()  # the launches reuse their own buffers, and not the caller's


def test_each_stage_is_traced_once_for_all_devices_and_widths(monkeypatch, x64_off):
    traced = []

    def watched(stage):
        return lambda *args: traced.append(stage) or stage(*args)

    for module, name in [(iteration, "ask"), (certificate, "certify"), (full_test, "examine")]:
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    batch = lambda c: solve(lambda x, c: 7 * bowl(x, c), START, (c,), in_axes=(None, 0))
    jax.eval_shape(batch, np.ones(5000, "float32"))
    assert len(traced) == len(set(traced)) == 3


def test_an_option_that_xla_has_dropped_does_not_fail_a_solve(monkeypatch, on_cpu):
    asked = []
    dropped = lambda *_: asked.append(None) or {"xla_cpu_no_such_option": True}
    monkeypatch.setattr(compiler, "options_for_one", dropped)
    assert_close(solve(lambda x: 11 * bowl(x), np.zeros(2), gtol=1e-9).params, np.ones(2))
    assert asked


@pytest.mark.slow
def test_no_launch_replicates_the_state_of_a_sharded_problem(launched, monkeypatch):
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), ("x",))
    x0 = jax.device_put(np.zeros(400), jax.NamedSharding(mesh, jax.P("x")))
    found = solve(bowl, x0, gtol=1e-6)
    assert_close(found.params, np.ones(400), atol=1e-6)
    rings = [x for x in jax.tree.leaves(launched) if np.shape(x) == (16, 400)]
    assert rings and not any(x.sharding.is_fully_replicated for x in rings)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["a constraint", "shard_map", "sharded data"])
def test_an_objective_may_spread_its_own_work_over_devices(how):
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), ("rows",))
    by_rows, matrix = jax.NamedSharding(mesh, jax.P("rows")), noise((8 * mesh.size, 3))
    squares = lambda x, matrix: jnp.sum((matrix @ x - 1) ** 2)
    fun = {
        "a constraint": lambda x, a: squares(x, jax.lax.with_sharding_constraint(a, by_rows)),
        "shard_map": jax.shard_map(
            lambda x, a: jax.lax.psum(squares(x, a), "rows"),
            mesh=mesh,
            in_specs=(jax.P(), jax.P("rows")),
            out_specs=jax.P(),
        ),
        "sharded data": squares,
    }[how]
    data = jax.device_put(matrix, by_rows) if how == "sharded data" else matrix
    best = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    assert_close(solve(fun, np.zeros(3), (data,), gtol=1e-7).params, best, atol=1e-6)
    many = solve(fun, noise((1500, 3)), (data,), in_axes=(0, None), gtol=1e-7, threads=2)
    assert_close(many.params, np.tile(best, (1500, 1)), atol=1e-6)


def test_a_late_report_opens_no_second_bar(capsys):
    progress = Progress(5)
    progress.advance(2)
    progress.finish()
    assert "2/5" in capsys.readouterr().err
    progress.advance(1)
    assert capsys.readouterr().err == ""


def test_a_program_that_leaves_the_cache_is_freed_at_once(monkeypatch):
    monkeypatch.setattr(tracing, "CACHE_SIZE", 1)
    for name in ("_solvers", "_programs"):
        monkeypatch.setattr(solver, name, tracing.LruCache())
    made = weakref.WeakSet()
    monkeypatch.setattr(launches.Launcher, "compile_ahead", lambda self: made.add(self))
    gc.disable()
    try:
        for size in (1, 2):
            assert solve(bowl, np.zeros(size), gtol=1e-6).converged
        assert len(made) == 1
    finally:
        gc.enable()
