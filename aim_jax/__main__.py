"""`python -m aim_jax`: a demonstration, or logistic regression on a LIBSVM file."""

import argparse
import itertools
import math
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax import Solution, Status, problems, solve
from aim_jax._descent.method import DEFAULT_MAX_STEPS
from aim_jax._step.direction import NAMED_TERMS

BATCH_SIZE = 1000
LAMBDAS = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7]
COLUMNS = f"{'steps':>7}{'evals':>7}{'hvps':>7}{'grad norm':>11}"


def _counts(solution: Solution) -> str:
    counts = solution.num_steps, solution.num_evals, solution.num_hvps
    steps, evals, hvps = (int(np.median(count)) for count in counts)
    return f"{steps:>7}{evals:>7}{hvps:>7}{float(np.max(solution.grad_norm)):>11.1e}"


def _timed(*problem: Any, **options: Any) -> tuple[Solution, float]:
    began = time.perf_counter()
    solution = jax.block_until_ready(solve(*problem, **options))
    return solution, time.perf_counter() - began


def _rosenbrock(x: jax.Array, steepness: jax.Array) -> jax.Array:
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _demonstrate(inertia: str, **options: Any) -> bool:
    def show(name: str, *problem: Any, **more: Any) -> bool:
        _timed(*problem, **(options | more | {"max_steps": 0}))  # compiles
        solution, seconds = _timed(*problem, **options, **more)
        solved = f"{int(solution.converged.sum())}/{solution.converged.size}"
        print(f"{name:<17}{_counts(solution)}{1000 * seconds:>9.1f}{solved:>11}", flush=True)
        return bool(solution.converged.all())

    header = f"{'inertia':<17}{COLUMNS}{'time ms':>9}{'converged':>11}"
    print(f"The paper's L2-Lp instance with p=1, m=1000, n=500, density 0.15\n{header}")
    problem = problems.l2_lp()
    solved = [show(name, *problem, inertia=name) for name in NAMED_TERMS]

    print(
        f"\n{BATCH_SIZE:,} Rosenbrock problems of 8 unknowns: median counts, worst norm\n{header}"
    )
    rng = np.random.default_rng(0)
    starts, steepness = rng.uniform(-2, 2, (BATCH_SIZE, 8)), rng.uniform(10, 100, BATCH_SIZE)
    solved.append(show(inertia, _rosenbrock, starts, (steepness,), in_axes=0, inertia=inertia))
    print(f"\nfloat64 on {jax.default_backend()}; the times leave out compilation.")
    return all(solved)


def _fit(
    features: Any,
    labels: np.ndarray,
    lambdas: Sequence[float],
    l1s: Sequence[float],
    **options: Any,
) -> bool:
    print(f"{features.shape[0]:,} rows, {features.shape[1]:,} features, {features.nnz:,} entries")
    # A feature that no row has keeps a weight of zero, so it need not take memory.
    used, columns = np.unique(features.indices, return_inverse=True)
    features = type(features)((features.data, columns, features.indptr), (len(labels), len(used)))
    pairs = np.array(list(itertools.product(lambdas or ([0.0] if l1s else LAMBDAS), l1s or [0.0])))
    loss, x0, args = problems.logistic_regression(features, labels, pairs[:, 0])
    solutions, seconds = _timed(
        lambda x, _, *args: loss(x, *args),
        x0,
        (pairs[:, 1], *args),
        l1=l1s and (lambda l1, *_: l1),
        in_axes=(None, (0, None, None, 0)),
        **options,
    )

    sparsity = f"{'l1':>9}{'not zero':>10}" if l1s else ""
    print(f"{'lambda':<9}{sparsity}{COLUMNS}{'loss':>14}{'accuracy':>10}  status")
    solutions = jax.tree.map(np.asarray, solutions)
    for index, (l2, l1) in enumerate(pairs):
        one = jax.tree.map(lambda leaf, index=index: leaf[index], solutions)
        accuracy = np.mean((features @ one.params > 0) == (labels > 0))
        sparsity = f"{l1:>9g}{np.count_nonzero(one.params):>10,}" if l1s else ""
        name = Status(one.status).name
        print(f"{l2:<9g}{sparsity}{_counts(one)}{one.value:>14.8g}{accuracy:>10.2%}  {name}")
    print(f"One solve: {seconds:.1f} s with compilation. Accuracy is on the training rows.")
    for status in np.unique(solutions.status[~solutions.converged]):
        print(str(Status(status)).replace("max_steps", "--max-steps"), file=sys.stderr)
    return bool(solutions.converged.all())


def _non_negative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a non-negative number")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m aim_jax",
        description="With no file, solve one of the paper's problems with each inertial term, "
        "then a batch. With a file, fit logistic regression for several lambdas in one solve.",
        epilog="Exits with 0 if everything converged, 1 if not, and 2 on bad input.",
    )
    add = parser.add_argument
    add("file", nargs="?", help="a two-class LIBSVM file, which may be .gz, .bz2 or .xz")
    add(
        "--lambdas",
        nargs="+",
        type=_non_negative,
        metavar="L2",
        help="the L2 weights to fit (default: 1e-3 to 1e-7, or 0 with --l1)",
    )
    add(
        "--l1",
        nargs="+",
        type=_non_negative,
        metavar="L1",
        help="L1 weights, for sparse models; each is fitted with each L2 weight",
    )
    add("--inertia", default="auto", choices=["auto", *NAMED_TERMS], help="the term for the batch")
    add(
        "--gtol",
        type=_non_negative,
        default=1e-6,
        help="the gradient norm to reach (default: 1e-6)",
    )
    add("--max-steps", type=_non_negative, default=DEFAULT_MAX_STEPS, help="(default: %(default)s)")
    # Released before --l1, which would make this abbreviation ambiguous.
    add("--l", dest="lambdas", nargs="+", type=_non_negative, help=argparse.SUPPRESS)
    given = parser.parse_args(argv)
    if given.l1 and given.file is None:
        parser.error("--l1 needs a file, which goes before it")
    options = {"inertia": given.inertia, "gtol": given.gtol, "max_steps": int(given.max_steps)}

    with jax.enable_x64(True):
        if given.file is None:
            return 0 if _demonstrate(**options) else 1
        try:
            features, labels = problems.load_libsvm(given.file)
        except (OSError, ValueError, ImportError) as error:
            cause = f"{given.file}: {error.strerror}" if isinstance(error, OSError) else error
            print(f"error: {cause}", file=sys.stderr)
            return 2
        return 0 if _fit(features, labels, given.lambdas, given.l1, **options) else 1


if __name__ == "__main__":
    sys.exit(main())
