"""A batch on the cores of one CPU device."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import solve
from aim_jax._cpu import compiler, cores
from aim_jax._run import driver, launches
from aim_jax._run.feed import Cuts
from benchmarks import workloads
from tests.helpers import assert_close, bowl, num_compilations, run_fresh

pytestmark = pytest.mark.usefixtures("on_cpu")
FUN, X0, ARGS = workloads.rosenbrock_batch(1001)


@pytest.fixture(autouse=True)
def small_shares(monkeypatch):
    monkeypatch.setattr(driver, "LEAST_OPERATIONS", 1)  # these batches would not repay threads


def solved(**options):
    return solve(FUN, X0, ARGS, in_axes=0, **{"lanes": 24, "gtol": 1e-9} | options)


def test_answers_do_not_depend_on_the_threads():
    pure = jax.jit(solved)()
    for count in (1, 3):
        got = solved(threads=count)
        assert got.converged.all() and got.params.devices() == pure.params.devices()
        assert_close(got.params, pure.params, atol=1e-8)


def test_threads_share_one_compilation_and_the_callers_contexts(capsys):
    device = jax.devices("cpu")[2]
    with jax.enable_x64(False), jax.default_device(device):
        centres = np.linspace(1, 2, 3000, dtype="float32")
        call = lambda: solve(
            bowl, np.zeros(2), (centres,), in_axes=(None, 0), threads=3, progress=True
        )
        got = call()
        assert num_compilations(call) == 0
    assert got.params.dtype == "float32" and got.params.devices() == {device}
    assert_close(got.params[:, 1], centres, rtol=1e-5)
    assert "3000/3000" in capsys.readouterr().err


def test_an_error_in_one_chunk_reaches_the_caller_and_stops_the_others(monkeypatch):
    everyone, stops = threading.Barrier(3), queue.Queue()

    def sabotaged(run, until, stop):
        everyone.wait(timeout=60)
        if not np.array_equal(run._inputs[0][0][0], X0[0]):  # the first chunk goes on
            raise RuntimeError("out of memory")
        stops.put(stop.wait(timeout=20))

    monkeypatch.setattr(launches.ChunkRun, "advance", sabotaged)
    with pytest.raises(RuntimeError, match="out of memory"):
        solved(threads=3)
    assert stops.get(timeout=60)


@pytest.mark.parametrize("join", ["join_on_host", "join_on_device"])
def test_chunks_may_end_in_any_order(join):
    cuts = Cuts(size=8, stride=3, rows=4)
    parts = [(x, jnp.full(4, -1).at[:3].set(x + jnp.arange(3))) for x in (6, 0, 3)]
    np.testing.assert_array_equal(getattr(cuts, join)(reversed(parts)), np.arange(8))


def test_a_batch_runs_under_a_transfer_guard():
    solved(threads=3)
    with jax.transfer_guard("disallow"):
        got = solved(threads=3)
    assert got.converged.all()


def test_calls_from_several_threads():
    """The callers share one program, and each must get the answers to its own problems."""
    centres, together = np.random.default_rng(0).uniform(1, 9, (3, 1001)), threading.Barrier(3)

    def call(own):
        together.wait(timeout=60)
        return solve(bowl, np.zeros(2), (own,), in_axes=(None, 0), lanes=24, gtol=1e-9, threads=3)

    with ThreadPoolExecutor(3) as callers:
        for own, got in zip(centres, callers.map(call, centres), strict=True):
            assert got.converged.all()
            assert_close(got.params, np.stack([own, own], axis=1), atol=1e-8)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.cfs_quota_us": "50000", "cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_cgroups_quota_is_read(files, quota, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert cores._quota(tmp_path) == quota


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    run_fresh("""
        import threading

        def work():
            threading.main_thread().join()
            fun, centres = lambda x, centre: (x - centre) ** 2, np.arange(40_000.0)
            options = {"in_axes": (None, 0), "gtol": 0.1, "threads": 2}
            assert aim_jax.solve(fun, 0.0, (centres,), **options).converged.all()
            assert list(aim_jax.iterate(fun, 0.0, (centres,), **options))[-1].converged.all()

        threading.Thread(target=work).start()
    """)


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def fail(*_):
        raise MemoryError

    call = lambda: solve(lambda x: jnp.cosh(x - 0.125), 0.0, gtol=1e-9)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(compiler, "compiled", fail)
        call()
    assert_close(call().params, 0.125)
