"""Tracing a user's function into a `Trace`, which equals any other that computes the same thing.

What the function closes over becomes arguments, so new data needs no new program.
"""

import collections
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike

from aim_jax._base import graphs, internals
from aim_jax._base.annotations import Flag, Value
from aim_jax._base.internals import Atom, Equation, Graph, ShapedArray, is_tracer, type_of
from aim_jax._traces import closures, constants, jaxprs, quotients, rules

CACHE_SIZE = 32  # the entries of each cache, which bounds the memory held for old calls


_making = threading.RLock()


class LruCache:
    """A dictionary that keeps its most recently used entries, safely across threads."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def get_or_make(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Threads that ask together get the same object, and so compile it once."""
        if (found := self.get(key)) is not None:
            return found
        with _making:
            return self.get(key) or self.put(key, make())

    def put(self, key: Hashable, value: Value) -> Value:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > CACHE_SIZE:
                self._entries.popitem(last=False)
        return value


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A traced function. Equal traces are one object, so a trace can be its own cache key."""

    ruled: Graph  # it takes the inputs and then the constants, and has our derivative rules
    plain: Graph  # the same, as the user wrote it
    num_params: int
    outputs: Any  # their shapes, in the function's own structure

    def input_types(self) -> list[ShapedArray]:
        return self.ruled.input_types()

    def varying_axes(self) -> set[Hashable]:
        return internals.varying_axes(type_of(self.ruled.outputs[0]))

    def num_equations(self) -> int:
        """Return how many equations it has, at any depth."""
        return graphs.size(self.ruled)

    def has_loop(self) -> bool:
        """Whether it has a loop of unknown length."""
        return graphs.contains(self.ruled, lambda eqn: eqn.name == internals.LOOP)

    @functools.cached_property
    def has_mesh(self) -> bool:
        """Whether it spreads its own work over devices, wherever its inputs lie."""

        def names_mesh(eqn: Equation) -> bool:
            meshes = (getattr(x, "mesh", x) for x in eqn.settings())
            return any(isinstance(x, Mesh | AbstractMesh) and x.size > 1 for x in meshes)

        return graphs.contains(self.plain, names_mesh)

    def pinned(self, inputs: Sequence[Array]) -> Flag:
        """Return where the first output is the same for any parameters."""
        return constants.where_pinned(self.plain, inputs, self.num_params)[0]

    def suits_numpy(self) -> bool:
        """Whether NumPy can hold its inputs and outputs, as it cannot hold random keys."""
        ends = *self.ruled.inputs, *self.ruled.outputs
        return all(isinstance(type_of(var).dtype, np.dtype) for var in ends)

    def is_elementary(self) -> bool:
        """Whether it is sure to have derivatives of every order, in both modes."""
        known = internals.ELEMENTWISE | internals.LINEAR
        return not graphs.contains(self.plain, lambda eqn: eqn.name not in known)

    @functools.cached_property
    def _evaluate(self) -> Callable[..., list[Array]]:
        """Jitted, so that JAX differentiates and batches it once for all its uses."""
        return jax.jit(self.ruled.__call__)

    def __call__(self, inputs: Sequence[ArrayLike]) -> Any:
        results = self._evaluate(*inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), map(jnp.asarray, results))


@dataclasses.dataclass(frozen=True)
class _Known:
    trace: Trace
    numbers: list[bytes | None]  # its floats; None for those that have become arguments


_traces, _rules = LruCache(), LruCache()


def _may_hold_copies(eqn: Equation) -> bool:
    """Return whether this is a rule, a loop or a branch, which may keep what it has read."""
    return rules.is_rule(eqn) or (eqn.name in internals.BODIES and eqn.name != internals.CALL)


def _hides_constants(eqn: Equation) -> bool:
    inner = eqn.callee()
    return bool(inner and (inner.constants or any(map(_hides_constants, inner.equations()))))


def _with_arguments(graph: Graph, numbers: dict[int, Atom], types: Sequence[ShapedArray]) -> Graph:
    """Return the graph with its constants, and these float literals, as further inputs.

    `numbers` maps the position of a literal among all the float literals to that literal.
    """

    def replay(inputs: list[Any], closed_over: list[Array], values: list[Array]) -> list[Array]:
        order, new = itertools.count(), dict(zip(numbers, values, strict=True))

        def apply(eqn: Equation, given: list[Array]) -> list[Array]:
            pairs = zip(eqn.operands, given, strict=True)
            return eqn.bind(
                [new.get(next(order), _own(x)) if jaxprs.is_number(var) else x for var, x in pairs]
            )

        return graphs.replay(graph, [*closed_over, *inputs], apply)

    closed_over = list(map(type_of, graph.inputs[: len(graph.constants)]))
    return internals.traced(replay, list(types), closed_over, [*map(type_of, numbers.values())])[0]


def _with_rules(plain: Graph, num_params: int) -> Graph:
    """Return the graph with the derivatives of `quotients` and `constants` in place of JAX's."""

    def replay(*inputs: Any) -> list[Array]:
        if has_roots:
            return constants.cut_at_poles(plain, inputs, num_params, quotients.apply)
        return graphs.replay(plain, inputs, quotients.apply)

    has_roots = graphs.contains(plain, lambda eqn: eqn.name in constants.ROOTS)
    ruled = internals.traced(replay, *plain.input_types())[0]
    return ruled.pruned() if has_roots else ruled


def _own(constant: ArrayLike) -> ArrayLike:
    """Return a copy of a NumPy constant, and any other as it is. `closures` says why."""
    return constant.copy() if isinstance(constant, np.ndarray) else constant


def _on_device(constant: ArrayLike) -> ArrayLike:
    """Return our own copy of a constant, on a device unless a mesh would decide where it lies."""
    if not isinstance(constant, np.ndarray) or not jax.sharding.get_abstract_mesh().empty:
        return _own(constant)
    with jax.ensure_compile_time_eval():
        return jnp.array(constant)


def _of_rules(
    graph: Graph, key: Hashable, literals: list[Atom], num_params: int, is_traced: bool
) -> Hashable:
    """Return a key for the graph's custom rules.

    A call that `is_traced` may itself be differentiated, in any of its inputs.
    """
    holders = rules.holders(graph)
    if holders == [] or num_params == 0:
        return None

    def measure() -> Hashable:
        plain = _with_arguments(graph, dict(enumerate(literals)), graph.input_types())
        types = plain.input_types()
        count = len(types) - len(literals) if is_traced else num_params
        moving = [k for k in range(count) if jnp.issubdtype(types[k].dtype, jnp.inexact)]
        found = rules.derivatives(plain, moving, 3 if is_traced else 2)
        return jaxprs.of_value(found) if found else object()

    return measure() if holders is None else _rules.get_or_make((key, is_traced, *holders), measure)


def _full_precision() -> AbstractContextManager[object]:
    """Return a context in which matrix products keep every digit, unless the user chose otherwise.

    By default, a GPU or TPU multiplies float32 matrices to about three digits, and `vmap` makes
    such a product of any matrix times a vector. The stopping test needs the dtype's own rounding.
    """
    return jax.default_matmul_precision(internals.CONFIG.jax_default_matmul_precision or "highest")


def _opened(function: Callable[..., object], types: Sequence[ShapedArray]) -> tuple[Graph, Any]:
    """Return the graph, with no constant hidden in a jitted call, and its output shapes."""
    with _full_precision():
        graph, outputs = internals.traced(lambda x: function(x), list(types))
    if any(map(_hides_constants, graph.equations())):
        nested = graph
        graph, _ = internals.traced(
            lambda x: graphs.interpret(nested, x, Equation.bind), list(types)
        )
    return graph, outputs


def trace(
    function: Callable[..., object],
    types: Sequence[ShapedArray],
    num_params: int,
    is_traced: bool = False,
    settings: Hashable = None,
    check: Callable[[Graph], None] = lambda _: None,
) -> tuple[Trace, list[ArrayLike]]:
    """Trace `function(inputs)`. Returns the trace, and the constants that follow its inputs.

    Floats stay written in the program, where the compiler can fold them, until two traces are
    seen to differ in them. From then on those floats are arguments too. A caller that has
    read `internals.settings()` passes them on. `check` sees the function as it was traced.
    """
    graph, outputs = _opened(function, types)
    if any(map(_may_hold_copies, graph.equations())) and closures.refresh(function):
        graph, outputs = _opened(function, types)
    check(graph)
    literals = [x for eqn in graph.equations() for x in eqn.operands if jaxprs.is_number(x)]
    values = list(map(internals.literal, literals))
    key: Any = (jaxprs.fingerprint(graph, with_numbers=False), jax.tree.structure(outputs))
    key += num_params, settings or internals.settings()
    is_traced |= any(map(is_tracer, graph.constants))
    key = key, _of_rules(graph, key, literals, num_params, is_traced)
    pairs = zip(values, literals, strict=True)
    numbers: list[bytes | None] = [np.asarray(x, type_of(var).dtype).tobytes() for x, var in pairs]
    with _making:
        known = _traces.get(key)
        if known is not None:
            numbers = [
                x if x == old else None for x, old in zip(numbers, known.numbers, strict=True)
            ]
        changing = {index: var for index, var in enumerate(literals) if numbers[index] is None}
        if known is None or known.numbers != numbers:
            plain = _with_arguments(graph, changing, types)
            found = Trace(_with_rules(plain, num_params), plain, num_params, outputs)
            known = _traces.put(key, _Known(found, numbers))
    return known.trace, [*map(_on_device, graph.constants), *(_own(values[k]) for k in changing)]
