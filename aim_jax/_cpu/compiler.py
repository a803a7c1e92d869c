"""Which loops XLA's CPU compiler makes into one kernel, and the options that we give it."""

from typing import Any

import jax

from aim_jax._base import graphs, internals
from aim_jax._cpu import kernels
from aim_jax._traces import jaxprs
from aim_jax._traces.tracing import Trace

CompilerOptions = dict[str, Any]  # JAX's own type for them has no integers

# Before jax 0.12, XLA makes one kernel only of a loop that touches under 1 KiB, and problems take
# far longer in turn than in lanes. jax 0.12.0 fails on a hint that it cannot follow.
FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
# Lanes read a shared matrix once for all, in one product, which repays them once it outgrows a
# core's cache. With 2,000 x 100 in float64 they are twice as quick.
SHARED_MATRIX_BYTES = 2**15
# A problem is tiny if it is small in all, or if its many equations are, as with many small leaves.
TINY_OPERATIONS, FEW_UNKNOWNS, TINY_ARRAY = 2000, 16, 8
LONG_EQUATIONS = 200  # compiling a longer trace takes more time than compiling the solver
LEVEL_IN_TURN = 1  # this optimization level runs about as fast as 3, and compiles a tenth sooner
# With few unknowns, the time goes to loops over the data, which gain from the widest registers.
# XLA would use half of those, and level 3 unrolls short loops before it has vectorized them.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
SHORT_SUM_BYTES = 2**13  # a longer sum that is not split would lose too many digits


def is_quick_in_turn(trace: Trace, shared_bytes: int, has_iterative_test: bool) -> bool:
    """Return whether this objective is best run with all the loops of a problem in one kernel."""
    has_products = graphs.contains(trace.plain, lambda eqn: eqn.name == internals.PRODUCT)
    if has_products and shared_bytes > SHARED_MATRIX_BYTES:
        return False
    # The iterative test stalls by chance on factorizations, and their rows of the scoreboard lose
    # answers to the rounding of a rewritten product. So these keep their lanes, though slower.
    if has_iterative_test and graphs.contains(trace.plain, kernels.is_small_product):
        return False
    return FUSES_LOOPS and not graphs.contains(trace.plain, kernels.splits_kernel)


def is_long(trace: Trace) -> bool:
    return trace.num_equations() > LONG_EQUATIONS


def options(is_descent_alone: bool = False) -> CompilerOptions:
    """Return the compiler's options for a program in lanes.

    The older kernel emitters, which jax 0.11 dropped, compile in half the time. But their kernels
    for a term's matrices are a third slower, which matters if the program `is_descent_alone`.
    """
    has_older_emitters = jax.__version_info__ < (0, 11) and not is_descent_alone
    return {"xla_cpu_use_fusion_emitters": False} if has_older_emitters else {}


def _whole_sums(cost: jaxprs.Cost) -> CompilerOptions:
    """Return the option that keeps XLA from splitting sums, if the objective's sums are short.

    XLA splits a sum of over 32 terms into several kernels. Left whole, it is fused with the work
    that feeds it and is vectorized, which saves a batch of 50-point curves a quarter of its time.
    """
    is_short = cost.largest_bytes <= SHORT_SUM_BYTES
    return {"xla_disable_hlo_passes": "tree_reduction_rewriter"} if is_short else {}


def options_in_turn(cost: jaxprs.Cost, num_unknowns: int) -> CompilerOptions:
    """The options for a batch in turn. A call to the YNN library would break the kernel up."""
    found = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": LEVEL_IN_TURN,
    }
    wide = WIDE_VECTORS if num_unknowns <= FEW_UNKNOWNS else {}
    return options() | found | _whole_sums(cost) | wide


def options_for_one(trace: Trace, cost: jaxprs.Cost, num_unknowns: int) -> CompilerOptions:
    """The options for a single problem.

    One whose arrays are all tiny spends its time between kernels. Optimizing those would only
    double the wait for its first call.
    """
    length = 0 if trace.has_loop() else trace.num_equations()
    is_tiny = cost.operations <= max(TINY_OPERATIONS, TINY_ARRAY * length)
    if is_tiny and num_unknowns <= max(FEW_UNKNOWNS, length):
        return options() | {"xla_backend_optimization_level": 0}
    return options() if is_long(trace) else {}


def compiled(lowered: jax.stages.Lowered, options: CompilerOptions) -> jax.stages.Compiled:
    """Return the compiled program. XLA may drop any option, so none is allowed to fail a solve."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
