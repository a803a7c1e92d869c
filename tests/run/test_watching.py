"""Histories, progress bars, summaries and plots."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from aim_jax import plot, problems, solve
from benchmarks.workloads import rosenbrock
from tests.helpers import assert_close, bowl

START, STEEPNESS = np.array([-1.2, 1.0]), np.array([1.0, 100.0, np.nan, 10.0, 30.0])


def watched(steepness, **options):
    return solve(rosenbrock, START, (steepness,), history="params", max_steps=60, **options)


@pytest.fixture(scope="module")
def single():
    return watched(100.0, gtol=1e-6)


@pytest.fixture(scope="module")
def batch():
    return watched(STEEPNESS, gtol=1e-6, in_axes=(None, 0), lanes=2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_history_has_a_true_row_for_each_step(single):
    rows = jax.tree.map(lambda x: x[: single.num_steps + 1], single.history)
    values, grads = jax.vmap(jax.value_and_grad(rosenbrock))(rows.params)
    assert_close((rows.value, rows.grad_norm), (values, np.linalg.norm(grads, axis=1)), atol=1e-12)
    assert_close(rows.params[np.array([0, -1])], np.array([START, single.params]))
    assert rows.num_evals[0] == 1 and rows.num_evals[-1] == single.num_evals
    assert np.isnan(single.history.value[single.num_steps + 1 :]).all()


def test_each_problem_of_a_batch_has_its_own_history(single, batch):
    np.testing.assert_allclose(batch.history.params[1], single.history.params, atol=1e-7)
    recorded = np.sum(batch.history.num_evals > 0, axis=1)
    np.testing.assert_array_equal(recorded, batch.num_steps + 1)


def test_watching_costs_nothing_when_off():
    def program(**options):
        return str(jax.make_jaxpr(lambda x: solve(bowl, x, max_steps=776, **options))(START))

    assert "callback" in program(progress=True) and "777" in program(history=True)
    assert "callback" not in program() and "777" not in program()


def test_progress_counts_steps_or_finished_problems(capsys):
    solution = solve(rosenbrock, START, progress=True)
    assert f"{solution.num_steps} steps" in capsys.readouterr().err
    options = {"in_axes": (None, 0), "progress": True, "devices": jax.devices()[:2]}
    for _ in range(2):
        solve(rosenbrock, START, (STEEPNESS,), **options)
        assert "5/5" in capsys.readouterr().err.split("\r")[-1]


def test_summaries(single, batch):
    assert "CONVERGED" in repr(single) and f"num_steps  {single.num_steps}" in repr(single)
    for text in (repr(batch), batch._repr_html_()):
        assert "4 CONVERGED" in text and "1 NONFINITE" in text and "Check the data" in text
    page = single._replace(params={"<script>": START}, aux={"a&b": 1.0})._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page and "a&amp;b" in page


def test_summaries_of_solutions_that_hold_no_numbers(single):
    assert "float64[2]" in repr(jax.eval_shape(lambda: single))
    assert "(2,)" in repr(jax.tree.map(lambda x: str(x.shape), single))
    traced = []
    jax.eval_shape(lambda x: traced.append(repr(x)), single)
    assert "int32[]" in traced[0]


def test_convergence_draws_the_history(single, batch):
    ax = plot.convergence({"one": single, "many": batch}, x="evals")
    assert len(ax.lines) == 6 and ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "many"]
    assert_close(ax.lines[0].get_xydata()[-1], np.array([single.num_evals, single.grad_norm]))


def test_path_draws_the_iterates_over_contours(single):
    ax = plot.path(rosenbrock, single, (100.0,))
    assert_close(ax.lines[0].get_xydata(), single.history.params[: single.num_steps + 1])
    assert len(ax.collections[0].levels) > 10


def test_plots_say_what_to_record(single):
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(single._replace(history=None))
    with pytest.raises(ValueError, match='history="params"'):
        plot.path(rosenbrock, single._replace(history=single.history._replace(params=None)))


def test_a_missing_extra_is_named(monkeypatch, single):
    for module, extra, use in [
        ("matplotlib.pyplot", "plot", lambda: plot.convergence(single)),
        ("tqdm.auto", "progress", lambda: solve(lambda x: bowl(x), START, progress=True)),
        ("sklearn.datasets", "data", lambda: problems.load_libsvm(__file__)),
    ]:
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, module, None)
            with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
                use()
