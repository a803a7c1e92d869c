"""`python -m benchmarks.paper`: the paper's tables and figures, with its counts beside ours."""

import argparse
import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tqdm.auto import tqdm

import aim_jax
from benchmarks import baselines, measure, workloads
from benchmarks.workloads import GTOL, Workload

# The paper's AIM_v rows measure `displacement`; docs/method.md says why.
PUBLISHED_AS = {
    "displacement": "AIM_v",
    "acceleration": "AIM_a",
    "quasi_newton": "AIM_QN",
    "hessian_gradient": "AIM_Hg",
}
TERMS = [*PUBLISHED_AS, "velocity", "multisecant", "krylov"]
LAMBDAS = (1e-5, 1e-6, 1e-7)
FIGURE_STEPS = 400

Curves = dict[str, np.ndarray]


def _aim(term: str, problem: Workload) -> np.ndarray:
    solution = aim_jax.solve(
        *problem, inertia=term, gtol=GTOL, max_steps=baselines.MAX_STEPS, history=True
    )
    return np.asarray(solution.history.grad_norm)[: int(solution.num_steps) + 1]


METHODS = baselines.BASELINES | {term: functools.partial(_aim, term) for term in TERMS}


def _run_all(problems: list[Workload], title: str) -> list[Curves]:
    results: list[Curves] = [{} for _ in problems]
    jobs = [(index, name) for index in range(len(problems)) for name in METHODS]
    for index, name in tqdm(jobs, desc=title, mininterval=2):
        results[index][name] = METHODS[name](problems[index])
    return results


def _count(norms: np.ndarray) -> str:
    return ("" if norms[-1] <= GTOL else ">") + str(len(norms) - 1)


def _draw(panels: dict[str, Curves], path: Path) -> None:
    """A column for each problem. The paper's own term is in both rows, to compare by."""
    figure = plt.figure(figsize=(13, 7), layout="constrained")
    rows = {"baselines": ("Dark2", baselines.BASELINES), "inertial terms": ("tab10", TERMS)}
    for row, (kind, (palette, names)) in zip(figure.subfigures(2), rows.items(), strict=True):
        others = [name for name in names if name != "hessian_gradient"]
        colours = dict(zip(others, plt.get_cmap(palette).colors, strict=False))
        axes = row.subplots(1, len(panels), sharey=True)
        for ax, (title, curves) in zip(axes, panels.items(), strict=True):
            for name, colour in (colours | {"hessian_gradient": "black"}).items():
                ax.semilogy(curves[name][:FIGURE_STEPS], color=colour, lw=1.3, label=name)
            ax.set(title=title, xlabel="steps", ylim=(GTOL, None))
        axes[0].set(ylabel="gradient norm")
        ax.legend(title=kind, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=80)
    print(f"\nFigure: {path}")


def l2_lp(folder: Path) -> None:
    rows = workloads.paper_rows()
    results = _run_all([workloads.paper_problem(row) for row in rows], "L2-Lp")
    pairs = list(zip(rows, results, strict=True))

    def beside(ours: object, name: str, among: list[dict[str, float]]) -> str:
        column = PUBLISHED_AS.get(name, name)
        return (
            f"{ours} ({sum(row[column] for row in among):.0f})" if column in rows[0] else f"{ours}"
        )

    for p in (0.5, 1, 2):
        table = [(row, curves) for row, curves in pairs if row["p"] == p]
        measure.print_table(
            f"L2-Lp, p = {p}: steps (the paper's)",
            ["method", *(f"n={row['n']:g}, {row['density']:.0%}" for row, _ in table)],
            (
                [name, *(beside(_count(x[name]), name, [row]) for row, x in table)]
                for name in METHODS
            ),
        )
    measure.print_table(
        "All 18 instances",
        ["method", "steps (the paper's)", "solved"],
        (
            [
                name,
                beside(sum(len(curves[name]) - 1 for curves in results), name, rows),
                sum(curves[name][-1] <= GTOL for curves in results),
            ]
            for name in METHODS
        ),
    )
    shown = [(row, x) for row, x in pairs if (row["n"], row["density"]) == (1500, 0.15)]
    panels = {workloads.paper_name(row): curves for row, curves in shown}
    _draw(panels, folder / "l2_lp.png")


def logistic(path: Path, folder: Path) -> None:
    data = aim_jax.problems.load_libsvm(path)
    problems = [Workload(*aim_jax.problems.logistic_regression(*data, l2)) for l2 in LAMBDAS]
    panels = dict(
        zip((f"lambda={l2:g}" for l2 in LAMBDAS), _run_all(problems, path.name), strict=True)
    )
    measure.print_table(
        f"Logistic regression on {path.name}: steps",
        ["method", *panels],
        ([name, *(_count(curves[name]) for curves in panels.values())] for name in METHODS),
    )
    print("\nThe paper's table is for the whole of real-sim, and has not been checked here.")
    _draw(panels, folder / f"logistic_{path.name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="LIBSVM files for the logistic table")
    parser.add_argument("--out", type=Path, default=Path("build"), help="where the figures go")
    parser.add_argument("--skip-l2-lp", action="store_true", help="do only the files")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    measure.set_up()
    for file in options.files:
        logistic(file, options.out)
    if not options.skip_l2_lp:
        l2_lp(options.out)
