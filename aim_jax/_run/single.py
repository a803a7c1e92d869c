"""One problem in a plain call on a CPU. The careful test is compiled only if it is wanted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from aim_jax._base import trees
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING, State
from aim_jax._results.solution import Solution
from aim_jax._run import threads
from aim_jax._run.packing import Packing
from aim_jax._run.pool import ENDED, PACKED_ENTRIES
from aim_jax._run.stages import FUSED_OPERANDS, One

QUICK = RUNNING, CERTIFYING, ENDED


class Single:
    """`one(arrays, numbers)` gives the problem.

    Apart, the quick stages compile side by side, for the soonest first answer. If they are
    `fused`, each later call is quicker.
    """

    def __init__(
        self, one: Callable[..., One], like: State, options: dict[str, Any], fused: bool, home: Any
    ) -> None:
        self._one, self._options = one, options
        self._groups = [QUICK] if fused else [(code,) for code in QUICK]
        # Each array that crosses to the host takes time, and each repacking takes a kernel.
        self._packing = Packing(like, PACKED_ENTRIES) if fused else Packing(like, 1, FUSED_OPERANDS)
        shapes = jax.eval_shape(self._packing.pack, like)
        self._blank = jax.device_put([np.zeros(x.shape, x.dtype) for x in shapes], home)
        self._compiler = threads.Compiler()

    def _lower(self, codes: tuple[int, ...], *call: Any) -> Any:
        def aim_stages(arrays: list[Any], numbers: list[Any], packed: list[Any]) -> Any:
            one, state = self._one(arrays, numbers), self._packing.unpack(packed)
            if RUNNING in codes:
                state = trees.where(state.num_evals == 0, one.start(), state)
            if codes == (ENDED,):
                return one.finish(state), None, None
            if codes == (CERTIFYING,):
                state = one.judge(CERTIFYING, state)
            else:
                state, _ = one.play(tuple(code for code in codes if code != ENDED), (state, None))
            return (
                one.finish(state) if ENDED in codes else None,
                state.status,
                self._packing.pack(state),
            )

        return jax.jit(aim_stages).lower(*call, self._blank)

    def _program(self, codes: tuple[int, ...], *call: Any) -> Any:
        return self._compiler.get(
            codes, functools.partial(self._lower, codes, *call), self._options
        )

    def __call__(self, arrays: list[Any], numbers: list[Any]) -> Solution:
        for codes in self._groups:
            self._program(codes, arrays, numbers)
        code, packed = RUNNING, self._blank
        while True:
            codes = next((x for x in self._groups if code in x), (TESTING,))
            program = self._program(codes, arrays, numbers).result()
            solution, status, packed = program(arrays, numbers, packed)
            code = ENDED if status is None else min(int(np.asarray(status)), ENDED)
            if code == ENDED and solution is not None:
                return solution
