"""The paper's two problem families. Each is a `(fun, x0, args)`, so `solve(*problem)` works."""

from aim_jax.problems._families import l2_lp, logistic_regression
from aim_jax.problems._libsvm import load_libsvm

__all__ = ["l2_lp", "load_libsvm", "logistic_regression"]
