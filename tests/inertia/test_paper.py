"""A few of the paper's instances, against its published step counts."""

import numpy as np
import pytest

import aim_jax
from benchmarks import baselines, workloads
from benchmarks.paper import PUBLISHED_AS
from tests.helpers import TERMS, assert_close

ROWS = [row for row in workloads.paper_rows() if (row["n"], row["density"]) == (500, 0.15)]


@pytest.fixture(scope="module")
def instances():
    return [workloads.paper_problem(row) for row in ROWS]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", TERMS)
def test_terms_reach_the_optimum_in_the_papers_steps(term, instances):
    solutions = [aim_jax.solve(*problem, inertia=term, gtol=1e-6) for problem in instances]
    assert all(solution.converged for solution in solutions)
    assert_close([x.value for x in solutions], [row["optimum"] for row in ROWS], rtol=1e-10)
    published = sum(row[PUBLISHED_AS.get(term, "GD")] for row in ROWS)
    allowance = 2.5 if term == "velocity" else 1.15  # true velocity has no row, and trails GD
    assert sum(solution.num_steps for solution in solutions) <= allowance * published


def test_drsom_takes_the_papers_steps(instances):
    curves = [baselines.drsom(problem) for problem in instances]
    assert all(norms[-1] <= 1e-6 for norms in curves)
    assert_close(sum(len(x) - 1 for x in curves), sum(row["DRSOM"] for row in ROWS), rtol=0.15)


@pytest.mark.parametrize("name", ["GD", "NAG", "optax.lbfgs"])
def test_baselines_converge(name):
    norms = baselines.BASELINES[name](workloads.Workload(*aim_jax.problems.l2_lp(2, 30, 10, 0.5)))
    assert norms[-1] <= 1e-6 < np.min(norms[:-1])
