"""Putting a program's loops in the form that XLA's CPU compiler makes into one kernel each.

Between two kernels, XLA's runtime spends about as long as a small problem's whole iteration takes.
A hint asks for one kernel. XLA drops it for a loop that calls a library, or that has two
independent steps on long arrays, so those are avoided here. With `TF_CPP_MIN_LOG_LEVEL=0` and
`TF_CPP_VMODULE=thunk_emitter=3`, XLA logs why it has dropped one.
"""

import functools
import math
from collections.abc import Callable

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from aim_jax._base import graphs, internals
from aim_jax._base.internals import Equation, Graph, type_of
from aim_jax._base.internals.rewrites import with_replaced

LONG_BYTES = 2**16  # XLA counts a step as long from four times this, over all its arrays
LIBRARY_TERMS = 2**17  # a product of more terms repays a library, and the kernels around it


def _by_vectors(eqn: Equation, *operands: Array) -> Array:
    """Return a product of two matrices, by a loop over the vectors of the one that has fewer."""
    summed, counts, result = eqn.summed_in_product(), eqn.num_vectors(), type_of(eqn.results[0])
    few = int(counts[1] <= counts[0])
    free = [k for k in range(operands[few].ndim) if k not in summed[few]]
    vectors = operands[few].transpose(*free, *summed[few])
    axes = (summed[1 - few], range(len(summed[few]))), ((), ())
    precision = eqn.precision()

    def image(vector: Array) -> Array:
        return lax.dot_general(operands[1 - few], vector, axes, precision, result.dtype).ravel()

    images = lax.map(image, vectors.reshape(counts[few], *vectors.shape[len(free) :]))
    return (images.T if few else images).reshape(result.shape)


def _as_call(eqn: Equation, **hints: str) -> Callable[..., list[Array]]:
    """Return the equation as a call that XLA keeps apart.

    The hints go on the results of a jitted call, since `checkify` cannot see into any other kind.
    """
    call = jax.jit(lambda *inputs: eqn.bind(inputs))
    return lambda *inputs: set_xla_metadata(call(*inputs), inlineable="false", **hints)


def is_small_product(eqn: Equation) -> bool:
    """Return whether it multiplies two matrices, with no batch, and too few terms for a library."""
    if eqn.name != internals.PRODUCT:
        return False
    if any(type_of(x).sharding.mesh.explicit_axes for x in (*eqn.operands, *eqn.results)):
        return False  # JAX would have to be told how each vector's product is sharded
    size, counts = type_of(eqn.results[0]).size, eqn.num_vectors()
    return min(counts) > 1 and math.prod(counts) == size and size * eqn.num_terms() <= LIBRARY_TERMS


def splits_kernel(eqn: Equation) -> bool:
    """Return whether a loop that holds this equation is several kernels, even once rewritten."""
    if eqn.name != internals.PRODUCT:
        return eqn.name.startswith(internals.UNFUSED)
    is_matrix = sum(size > 1 for size in type_of(eqn.results[0]).shape) > 1
    return is_matrix and not is_small_product(eqn)


def _replacement(eqn: Equation) -> Callable[..., object] | None:
    if is_small_product(eqn):
        return functools.partial(_by_vectors, eqn)
    if eqn.name in internals.ROW_ACCESSES:
        # A step on one row counts as long as the whole array is, unless it is in a call.
        rows = type_of(eqn.operands[0])
        return _as_call(eqn) if rows.size * rows.dtype.itemsize > LONG_BYTES else None
    return None


def with_fused_loops(graph: Graph) -> Graph:
    """Return the graph with each of its outermost loops asking to be one kernel."""

    def apply(eqn: Equation, inputs: list[Array]) -> list[Array]:
        if eqn.name != internals.LOOP:
            return eqn.bind(inputs)
        return _as_call(eqn, xla_cpu_small_call="true")(*inputs)

    graph = with_replaced(graph, _replacement)
    return internals.traced(lambda: graphs.replay(graph, graph.constants, apply))[0]
