"""Solving with the user's own function, not its trace, so that it can be debugged."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base.hessian import ForwardMode
from aim_jax._base.internals import checking_nans
from aim_jax._base.layout import Layout
from aim_jax._base.leaves import native
from aim_jax._base.products import ProductForms
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.problem import Function, Problem, SplitInputs
from aim_jax._results.fit import Result
from aim_jax._run import implicit
from aim_jax._run.history import Recorder
from aim_jax._run.mapping import Mapping
from aim_jax._run.plan import Plan, split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.stages import Stages
from aim_jax._step.trial import Point


@dataclasses.dataclass(frozen=True)
class _Checked(Problem):
    """A problem under `jax_debug_nans` and `jax_debug_infs`, as `checks` gives them."""

    checks: tuple[bool, bool] = (False, False)

    def objective(self, inputs: list[Array]) -> Objective:
        plain = super().objective(inputs)

        def smooth(params: Tree) -> tuple[Point, Tree]:
            with checking_nans(self.checks):
                return plain.smooth(params)

        return dataclasses.replace(plain, smooth=smooth)

    def call(self, params: Tree, inputs: list[Array]) -> Any:
        with checking_nans(self.checks):
            return super().call(params, inputs)


def _inputs(plan: Plan, arrays: list[ArrayLike]) -> SplitInputs:
    return split_inputs(plan, [jnp.asarray(native(x)) for x in arrays])


def _row(inputs: SplitInputs, index: int) -> list[Array]:
    return SplitInputs(jax.tree.map(lambda x: x[index], inputs.mapped), inputs.shared).merge()


def _problem(
    function: Function, plan: Plan, inputs: list[Array], checks: tuple[bool, bool]
) -> Problem:
    # Under `vmap`, the user's function would see tracers where it may expect numbers.
    options: dict[str, Any] = {"forms": ProductForms(one_at_a_time=True), "checks": checks}
    problem = _Checked(function, plan.structure, None, plan.form, ForwardMode(), **options)
    x0, feasible = problem.x0(inputs), problem.feasible(inputs)
    outputs = problem.call(x0 if feasible is None else feasible.clip(x0), inputs)
    return dataclasses.replace(problem, outputs=jax.tree.map(jnp.asarray, outputs))


def evaluate_start(
    function: Function, plan: Plan, arrays: list[ArrayLike], index: int, checks: tuple[bool, bool]
) -> None:
    """Evaluate one problem at its start, for the checks to raise at the user's line."""
    inputs = _row(_inputs(plan, arrays), index)
    problem = _problem(function, plan, inputs, checks)
    problem.objective(inputs).evaluate(problem.x0(inputs))


def solve(
    function: Function,
    plan: Plan,
    arrays: list[ArrayLike],
    numbers: list[ArrayLike],
    checks: tuple[bool, bool],
) -> Result:
    """Solve the problems one after another, under `jax.disable_jit`."""
    inputs = _inputs(plan, arrays)
    size, problem = inputs.size(), _problem(function, plan, _row(inputs, 0), checks)
    progress = Progress(size) if plan.progress else None
    recorder = Recorder(
        plan.num_rows, Layout() if plan.with_params else None, None if size else progress
    )
    stages = Stages(problem, plan.method.fill)

    def run(inputs: SplitInputs, numbers: list[ArrayLike]) -> Result:
        solutions = []
        for index in range(size or 1):
            own = _row(inputs, index)
            like, alone = stages.start(numbers, own), SplitInputs([None] * len(own), own)
            mapping = Mapping(stages, like, Schedule(True), recorder, alone, numbers)
            solutions.append(mapping.solve(problem.like_solution(like)))
            if size and progress:
                progress.advance(1)
        return jax.tree.map(lambda *x: jnp.stack(x), *solutions) if size else solutions[0]

    solution = implicit.differentiable(problem, plan, run, {True: size or 1})(inputs, numbers)
    if progress:
        progress.finish()
    return solution
