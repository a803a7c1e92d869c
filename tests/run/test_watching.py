"""Histories, progress bars, summaries and plots."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from aim_jax import least_squares, plot, problems, solve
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


@pytest.mark.slow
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


def test_path_draws_the_box_and_no_contour_outside_it(single):
    limits = (-2, 2), (-1, 3)
    ax = plot.path(rosenbrock, single, bounds=([-1.5, None], [1.0, 2.0]), limits=limits)
    corners = ax.patches[0].get_xy()
    assert set(corners[:, 0]) == {-1.5, 1} and corners[:, 1].max() == 2 and corners[:, 1].min() < -1
    points = np.vstack([each.vertices for each in ax.collections[0].get_paths()])
    assert np.all(points >= [-1.5, -1]) and np.all(points <= [1 + 1e-9, 2 + 1e-9])


@pytest.mark.slow
def test_fit_draws_the_confidence_band_of_a_straight_line():
    x, y = np.arange(6.0), np.array([[np.nan] * 6, [0.1, 0.9, 2.3, 2.8, 4.2, 4.9]])
    line = lambda p, x: p["slope"] * x + p["offset"]
    start = {"slope": 0.0, "offset": 0.0, "unused": 1.0}
    fits = least_squares(lambda p, y: line(p, x) - y, start, (y,), in_axes=(None, 0))
    top, bottom = plot.fit(line, fits, x, y, index=1)
    coefficients = np.polyfit(x, y[1], 1)
    misses = y[1] - np.polyval(coefficients, x)
    assert_close(bottom.lines[0].get_ydata(), misses)
    at, edge = top.collections[0].get_paths()[0].vertices.T
    variance = misses @ misses / 3 * (1 / 6 + (at - 2.5) ** 2 / 17.5)
    assert_close(abs(edge - np.polyval(coefficients, at)), 1.96 * np.sqrt(variance))

    top, _ = plot.fit(line, fits, x, y, index=0)
    assert not top.collections and top.lines[1].get_label() == "fit: NONFINITE"
    with pytest.raises(ValueError, match="choose one by index"):
        plot.fit(line, fits, x, y)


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
        ("scipy.sparse", "data", lambda: problems.load_libsvm(__file__)),
    ]:
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, module, None)
            with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
                use()
