"""Why a solve ended, or that it has not."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The reason that a solve ended. `str(status)` says what to do next.

    Example:
        >>> import aim_jax
        >>> print(aim_jax.Status(0))
        CONVERGED: the stopping test passed.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    DIVERGED = 4
    RUNNING = -1  # only `iterate` gives this

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        # Lets Status(solution.status) work: Python 3.13 does not look up an array.
        return cls(value.item()) if getattr(value, "shape", None) == () else None

    def __str__(self) -> str:
        return f"{self.name}: {_ADVICE[self]}"


_ADVICE = {
    Status.CONVERGED: "the stopping test passed.",
    Status.MAX_STEPS: "out of steps. Raise max_steps, or solve again from solution.params.",
    Status.STALLED: (
        "nothing lower was found, but the stopping test fails. Most likely rounding hides the rest "
        "of the way: centre and scale the data. Loosen gtol or leave it None. Otherwise, start "
        "where the objective is not flat, and check that it is smooth and that its data hold a "
        "signal."
    ),
    Status.NONFINITE: (
        "the start, or its value or gradient, is inf or NaN. Check the data, the bounds and l1, "
        "and start inside the objective's domain."
    ),
    Status.DIVERGED: (
        "the objective seems unbounded below, or has no minimiser. Check its sign, or add bounds "
        "or a regularizer."
    ),
    Status.RUNNING: "not finished. Go on with the iterator that gave this solution.",
}
