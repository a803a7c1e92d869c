"""Tracing a user's function into a `Trace`, which equals any other that computes the same thing.

What the function closes over becomes arguments, so new data needs no new program.
"""

import collections
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from aim_jax._base import internals
from aim_jax._traces import constants, jaxprs, quotients, rules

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

    def get_or_make(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Threads that ask together get the same object, and so compile it once."""
        if (found := self.get(key)) is not None:
            return found
        with _making:
            return self.get(key) or self.put(key, make())

    def put(self, key: Hashable, value: Any) -> Any:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > CACHE_SIZE:
                self._entries.popitem(last=False)
        return value


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A traced function. Equal traces are one object, so a trace can be its own cache key."""

    jaxpr: Any  # it takes the inputs and then the constants, and has our derivative rules
    plain: Any  # the same, closed, as the user wrote it
    num_params: int
    outputs: Any  # their shapes, in the function's own structure

    def input_types(self) -> list[Any]:
        return [var.aval for var in self.jaxpr.invars]

    def varying_axes(self) -> set[Any]:
        return internals.varying_axes(self.jaxpr.outvars[0].aval)

    def num_equations(self) -> int:
        """Return how many equations it has, at any depth."""
        equations: list[Any] = []
        jaxprs.contains(self.jaxpr, equations.append)
        return len(equations)

    def has_loop(self) -> bool:
        """Whether it has a loop of unknown length."""
        return jaxprs.contains(self.jaxpr, lambda eqn: eqn.primitive.name == internals.LOOP)

    @functools.cached_property
    def has_mesh(self) -> bool:
        """Whether it spreads its own work over devices, wherever its inputs lie."""

        def names_mesh(eqn: Any) -> bool:
            meshes = (getattr(x, "mesh", x) for x in jax.tree.leaves(eqn.params))
            return any(isinstance(x, Mesh | AbstractMesh) and x.size > 1 for x in meshes)

        return jaxprs.contains(self.plain.jaxpr, names_mesh)

    def pinned(self, inputs: Sequence[Any]) -> Any:
        """Return where the first output is the same for any parameters."""
        return constants.follow(self.plain, inputs, range(self.num_params))[1][0]

    def suits_numpy(self) -> bool:
        """Whether NumPy can hold its inputs and outputs, as it cannot hold random keys."""
        ends = *self.jaxpr.invars, *self.jaxpr.outvars
        return all(isinstance(var.aval.dtype, np.dtype) for var in ends)

    def is_elementary(self) -> bool:
        """Whether it is sure to have derivatives of every order, in both modes."""
        known = internals.ELEMENTWISE | internals.MOVES | internals.LINEAR
        return not jaxprs.contains(self.plain.jaxpr, lambda eqn: eqn.primitive.name not in known)

    @functools.cached_property
    def _evaluate(self) -> Callable[..., Any]:
        """Jitted, so that JAX differentiates and batches it once for all its uses."""
        return jax.jit(functools.partial(jax.core.eval_jaxpr, self.jaxpr, ()))

    def __call__(self, inputs: Sequence[Any]) -> Any:
        results = self._evaluate(*inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), map(jnp.asarray, results))


@dataclasses.dataclass(frozen=True)
class _Known:
    trace: Trace
    numbers: list[bytes | None]  # its floats; None for those that have become arguments


_traces, _rules = LruCache(), LruCache()


def _hides_constants(eqn: Any) -> bool:
    inner = eqn.params["jaxpr"] if eqn.primitive.name == internals.CALL else None
    return inner is not None and bool(inner.consts or any(map(_hides_constants, inner.eqns)))


def _with_arguments(jaxpr: Any, numbers: dict[int, Any], types: Sequence[Any]) -> Any:
    """Return the jaxpr with its constants, and these float literals, as further inputs.

    `numbers` maps the position of a literal among all the float literals to that literal.
    """

    def replay(inputs: list[Any], closed_over: list[Any], values: list[Any]) -> list[Any]:
        order, new = itertools.count(), dict(zip(numbers, values, strict=True))

        def apply(eqn: Any, given: list[Any]) -> list[Any]:
            pairs = zip(eqn.invars, given, strict=True)
            given = [new.get(next(order), x) if jaxprs.is_number(var) else x for var, x in pairs]
            return internals.bind(eqn, given)

        return jaxprs.replay(jaxpr, [*closed_over, *inputs], apply)

    closed_over = [var.aval for var in jaxpr.constvars]
    return jax.make_jaxpr(replay)(list(types), closed_over, [x.aval for x in numbers.values()])


def _with_rules(plain: Any, num_params: int) -> Any:
    """Return the jaxpr with the derivatives of `quotients` and `constants` in place of JAX's."""

    def replay(*inputs: Any) -> list[Any]:
        if jaxprs.contains(plain.jaxpr, lambda eqn: eqn.primitive.name in constants.ROOTS):
            return constants.follow(plain, inputs, range(num_params), quotients.apply)[0]
        return jaxprs.replay(plain.jaxpr, inputs, quotients.apply)

    return jax.make_jaxpr(replay)(*plain.in_avals).jaxpr


def _own_copy(constant: Any) -> Any:
    """Return a constant as an array of our own.

    While JAX's float32 copy of a NumPy array lives, JAX reuses it even after x64 is turned on.
    """
    if isinstance(constant, np.ndarray):
        with jax.ensure_compile_time_eval():
            return jnp.array(constant)
    return constant


def _of_rules(
    traced: Any, key: Hashable, literals: list[Any], num_params: int, is_traced: bool
) -> tuple[Hashable, bool]:
    """Return a key for the trace's custom rules, and whether they may have read a stale array.

    A call that `is_traced` may itself be differentiated, in any of its inputs.
    """
    holders = rules.holders(traced.jaxpr)
    if holders == [] or num_params == 0:
        return None, False

    def measure() -> tuple[Hashable, bool]:
        plain = _with_arguments(traced.jaxpr, dict(enumerate(literals)), traced.in_avals)
        count = len(plain.in_avals) - len(literals) if is_traced else num_params
        moving = [k for k in range(count) if jnp.issubdtype(plain.in_avals[k].dtype, jnp.inexact)]
        found = rules.derivatives(plain, moving, 3 if is_traced else 2)
        # A compiled program holds the copies that its rules have read.
        may_be_stale = holders is None and any(list(map(jaxprs.forget_copies, found)))
        return jaxprs.of_value(found) if found else object(), may_be_stale

    return measure() if holders is None else _rules.get_or_make((key, is_traced, *holders), measure)


def _full_precision() -> Any:
    """Return a context in which matrix products keep every digit, unless the user chose otherwise.

    By default, a GPU or TPU multiplies float32 matrices to about three digits, and `vmap` makes
    such a product of any matrix times a vector. The stopping test needs the dtype's own rounding.
    """
    return jax.default_matmul_precision(internals.CONFIG.jax_default_matmul_precision or "highest")


def _opened(function: Callable[..., Any], types: Sequence[Any]) -> tuple[Any, Any]:
    """Return the closed jaxpr, with no constant hidden in a jitted call, and its output shapes."""
    with _full_precision():
        traced, outputs = jax.make_jaxpr(lambda x: function(x), return_shape=True)(list(types))
    jaxprs.forget_copies(traced)
    if any(map(_hides_constants, traced.eqns)):
        nested = traced
        traced = jax.make_jaxpr(lambda x: jaxprs.interpret(nested, x, internals.bind))(list(types))
    return traced, outputs


def trace(
    function: Callable[..., Any],
    types: Sequence[Any],
    num_params: int,
    is_traced: bool = False,
    settings: Hashable = None,
) -> tuple[Trace, list[Any]]:
    """Trace `function(inputs)`. Returns the trace, and the constants that follow its inputs.

    Floats stay written in the program, where the compiler can fold them, until two traces are
    seen to differ in them. From then on those floats are arguments too. A caller that has
    read `internals.settings()` passes them on.
    """
    for _ in range(2):
        traced, outputs = _opened(function, types)
        literals: list[Any] = [x for eqn in traced.eqns for x in eqn.invars if jaxprs.is_number(x)]
        key: Any = jaxprs.fingerprint(traced.jaxpr, with_numbers=False), jax.tree.structure(outputs)
        key += num_params, settings or internals.settings()
        is_traced |= any(isinstance(x, jax.core.Tracer) for x in traced.consts)
        of_rules, may_be_stale = _of_rules(traced, key, literals, num_params, is_traced)
        if not may_be_stale:
            break
    key = key, of_rules
    numbers: list[Any] = [np.asarray(var.val, var.aval.dtype).tobytes() for var in literals]
    with _making:
        known = _traces.get(key)
        if known is not None:
            numbers = [
                x if x == old else None for x, old in zip(numbers, known.numbers, strict=True)
            ]
        changing = {index: var for index, var in enumerate(literals) if numbers[index] is None}
        if known is None or known.numbers != numbers:
            plain = _with_arguments(traced.jaxpr, changing, types)
            found = Trace(_with_rules(plain, num_params), plain, num_params, outputs)
            known = _traces.put(key, _Known(found, numbers))
    return known.trace, [*map(_own_copy, traced.consts), *(x.val for x in changing.values())]
