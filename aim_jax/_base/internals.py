"""Everything that depends on JAX's internals or on its version.

Other modules read a traced function as a `Graph` of `Equation`s. `tests/test_internals.py` checks
that, and each piece here, so that a new JAX fails there first.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval

CONFIG: Any = jax.config  # its settings are attributes that JAX adds as it runs

# These are names of primitives.
CALL, LOOP, SCAN, BRANCH, CHECKPOINT = "jit", "while", "scan", "cond", "remat2"
PRODUCT, LABEL, LINEAR_SOLVE = "dot_general", "name", "custom_linear_solve"
BODIES = {CALL: "jaxpr", SCAN: "jaxpr", BRANCH: "branches", LOOP: "body_jaxpr", CHECKPOINT: "jaxpr"}
REVERSE_RULE = "custom_vjp_call"
RULES = {"custom_jvp_call", REVERSE_RULE}

# The lists below only save time. What they leave out is measured, or runs a little slower.
LINEAR = frozenset(
    """broadcast_in_dim concatenate dot_general dynamic_slice iota jit reduce_sum reshape rev slice
    split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)
ELEMENTWISE = frozenset(
    """abs add and asinh atan cbrt complex conj convert_element_type cos div eq erf erfc exp expm1
    floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    real reduce_precision rsqrt select_n shift_left sign sin sinh sqrt square sub tanh
    """.split()  # noqa: SIM905
)
# These are prefixes of names. `UNFUSED` primitives end up in a library or a kernel of their own, so
# XLA cannot make one kernel of a loop that holds them.
LAPACK = "cholesky", "triangular_solve", "lu", "qr", "geqrf", "eig", "svd", "schur", "tridiagonal"
CALLBACKS = "pure_callback", "io_callback", "debug_"
LIBRARIES = *LAPACK, "fft", "conv_", "bcoo", "bcsr", "ffi_call"
UNFUSED = *CALLBACKS, *LIBRARIES, "sort", "top_k"

# Each of these settings has a context of the same name, which holds for one thread alone.
THREAD_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
)


@jax.jit
def _marker() -> None:
    """JAX traces this once for each state of the settings that can change a program."""


JITTED = type(_marker)


def settings() -> Hashable:
    """Return a key for JAX's settings, which is equal only where `jax.jit` would reuse a trace."""
    return _marker.trace().jaxpr


def with_current_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that another thread runs it under this thread's JAX settings."""
    values = {name: getattr(CONFIG, f"jax_{name}") for name in THREAD_SETTINGS}

    def run(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(own_transfers())
            return function(*args)

    return run


def own_transfers() -> Any:
    """Return a context that lifts the user's transfer guard.

    The guard is meant for the user's transfers, whereas a solve must send its settings and read its
    statuses.
    """
    guards = CONFIG.jax_transfer_guard_host_to_device, CONFIG.jax_transfer_guard_device_to_host
    is_guarded = any(guards) or CONFIG.jax_transfer_guard_device_to_device
    return jax.transfer_guard("allow") if is_guarded else contextlib.nullcontext()


@contextlib.contextmanager
def promotion(rule: str = "standard") -> Iterator[None]:
    """Set JAX's rule for promoting dtypes. Our own arithmetic is written for the standard one."""
    with contextlib.ExitStack() as stack:
        if CONFIG.jax_numpy_dtype_promotion != rule:
            stack.enter_context(jax.numpy_dtype_promotion(rule))
        yield


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_transformed() -> bool:
    """Return whether this code is being traced, as by `jit`, `grad` or `vmap`."""
    return type(core.find_top_trace(())).__name__ != "EvalTrace"


def is_eager() -> bool:
    """Return whether operations run now. Under `jit`, even those on concrete arrays do not."""
    return not is_transformed() and jax.sharding.get_abstract_mesh().empty


def runs_as_python() -> bool:
    """Return whether the user's code sees numbers here, which tracing it would take away."""
    return is_eager() or CONFIG.jax_disable_jit


def plain_type(array: Any) -> Any:
    """Return `jax.typeof(array)`, several times faster. It is valid only where no mesh is set."""
    return getattr(array, "aval", None) or jax.typeof(array)


def varying_axes(kind: Any) -> set[Any]:
    """The axes of an enclosing `shard_map` along which an array of this type differs."""
    return set(kind.manual_axis_type.varying)


def type_of(variable: Any) -> Any:
    """Return the type of an operand or a result of an `Equation`."""
    return variable.aval


def is_ref(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def literal(operand: Any) -> Any:
    """Return the value of an operand that is written in the program, or else None."""
    return operand.val if isinstance(operand, core.Literal) else None


class Equation:
    """One use of a primitive. Its `operands` and `results` are opaque variables."""

    __slots__ = ("_eqn", "name", "operands", "results")

    def __init__(self, eqn: Any) -> None:
        self._eqn, self.name = eqn, eqn.primitive.name
        self.operands, self.results = eqn.invars, eqn.outvars

    def bind(self, inputs: Sequence[Any]) -> list[Any]:
        """Apply it to new inputs."""
        eqn = self._eqn
        with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
            outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        return outputs if eqn.primitive.multiple_results else [outputs]

    def identity(self) -> tuple[Hashable, Any]:
        """Return its primitive with the context that it was traced in, and its settings.

        JAX wraps a custom rule afresh in each trace, so of such a call only the body is returned.
        """
        eqn = self._eqn
        settings = eqn.params["call_jaxpr"] if self.name in RULES else sorted(eqn.params.items())
        return (eqn.primitive, eqn.ctx), settings

    def settings(self) -> list[Any]:
        return jax.tree.leaves(self._eqn.params)

    def has_effects(self) -> bool:
        return bool(self._eqn.effects)

    def graphs(self) -> Iterator["Graph"]:
        """Yield the functions that it holds, such as the body of a loop."""
        return filter(None, map(as_graph, self.settings()))

    def callee(self) -> "Graph | None":
        """Return the function of a jitted call, or None for any other equation."""
        return Graph(self._eqn.params["jaxpr"]) if self.name == CALL else None

    def exponent(self) -> int | None:
        return self._eqn.params["y"] if self.name == "integer_pow" else None

    def summed_axes(self) -> tuple[int, ...] | None:
        return self._eqn.params["axes"] if self.name == "reduce_sum" else None

    def label(self) -> str | None:
        """Return the name that `checkpoint_name` gives, or None for any other equation."""
        return self._eqn.params["name"] if self.name == LABEL else None

    def num_terms(self) -> int:
        """Return how many terms a matrix product sums for each entry, or else 1."""
        summed = self._eqn.params["dimension_numbers"][0][0] if self.name == PRODUCT else ()
        return math.prod(self.operands[0].aval.shape[axis] for axis in summed)

    def num_turns(self) -> int:
        """Return the length of a scan, or else 1."""
        return self._eqn.params["length"] if self.name == SCAN else 1

    def with_bodies(self, change: Callable[["Graph"], Callable[..., Any] | None]) -> "Equation":
        """Return it with each of its `BODIES` traced from `change(body)`, unless that is None."""

        def changed(old: Any) -> Any:
            if isinstance(old, tuple):
                return tuple(map(changed, old))
            if (function := change(body := Graph(old))) is None:
                return old
            new = jax.make_jaxpr(function)(*body.input_types())
            return new if isinstance(old, core.ClosedJaxpr) else _opened(new)

        key, params = BODIES[self.name], self._eqn.params
        return Equation(self._eqn.replace(params=params | {key: changed(params[key])}))

    def bind_summing(
        self, inputs: list[Any], run: Callable[["Graph", list[Any]], tuple[list[Any], Any]]
    ) -> tuple[list[Any], Any]:
        """Apply a loop, a branch or a call, with `run(graph, inputs)` for each function it runs.

        That returns the function's outputs and a count. This returns the outputs and their sum.
        """
        params, zero = self._eqn.params, jax.numpy.int32(0)
        if self.name == BRANCH:
            branches = [lambda given, x=x: run(Graph(x), given) for x in params["branches"]]
            return jax.lax.switch(inputs[0], branches, inputs[1:])
        if self.name == SCAN:
            groups = params["ft_in"].unpack() if "ft_in" in params else None
            sizes = map(len, groups[:2]) if groups else (params["num_consts"], params["num_carry"])
            constants, first, rows = _split(inputs, *sizes)

            def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
                outputs, count = run(Graph(params["jaxpr"]), constants + carry + row)
                return outputs[: len(first)], (outputs[len(first) :], count)

            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            last, (stacked, counts) = jax.lax.scan(step, first, rows, **options)
            return last + stacked, counts.sum(dtype="int32")
        if self.name == LOOP:
            for_test, for_body, first = _split(
                inputs, params["cond_nconsts"], params["body_nconsts"]
            )

            def tested(carry: list[Any], total: Any) -> tuple[list[Any], Any, Any]:
                (goes_on,), count = run(Graph(params["cond_jaxpr"]), for_test + carry)
                return carry, total + count, goes_on

            def turn(now: tuple[list[Any], Any, Any]) -> tuple[list[Any], Any, Any]:
                carry, count = run(Graph(params["body_jaxpr"]), for_body + now[0])
                return tested(carry, now[1] + count)

            return jax.lax.while_loop(lambda now: now[2].any(), turn, tested(first, zero))[:2]
        if self.name == LINEAR_SOLVE:
            _, _, constants, _, rhs = _split(inputs, *params["const_lengths"])
            return run(Graph(params["jaxprs"].solve), constants + rhs)
        return run(next(self.graphs()), inputs)


def _split(items: list[Any], *sizes: int) -> Iterator[list[Any]]:
    """Yield runs of these sizes, and then the rest."""
    for size in sizes:
        yield items[:size]
        items = items[size:]
    yield items


def _opened(jaxpr: Any) -> Any:
    """Return the bare jaxpr. Before jax 0.12, one with constants was a wrapper around that."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


class Graph:
    """A traced function, with the `constants` that it closes over.

    `inputs` are the variables of those constants and then of the arguments. Graphs of one trace
    have the same `key`.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.key, self.constants = _opened(jaxpr), list(getattr(jaxpr, "consts", ()))
        self.inputs, self.outputs = [*self.key.constvars, *self.key.invars], self.key.outvars

    def equations(self) -> Iterator[Equation]:
        return map(Equation, self.key.eqns)

    def input_types(self) -> list[Any]:
        """Return the types of the arguments."""
        return [x.aval for x in self.key.invars]

    def __call__(self, *inputs: Any) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.key, self.constants))(*inputs)

    def pruned(self) -> "Graph":
        """Return it without the equations that nothing needs. It must have no constants."""
        return Graph(partial_eval.dce_jaxpr(self.key, [True] * len(self.outputs), True)[0])

    def with_settings_changed(self, change: Callable[[str, Any], Any]) -> "Graph":
        """Return it with `change(name, value)` for each setting of an equation, at any depth."""

        def changed(eqn: Any) -> Any:
            return _with_params(eqn, {name: change(name, x) for name, x in eqn.params.items()})

        return self._rewritten(changed, ())

    def with_scalar_tests(self) -> "Graph":
        """Return it with one test for all the lanes of each batched loop, as `checkify` needs.

        JAX lowers such a loop in this way anyway.
        """
        return self._rewritten(_with_scalar_test, (LINEAR_SOLVE, "shard_map"))

    def _rewritten(self, change: Callable[[Any], Any], skipped: Collection[str]) -> "Graph":
        """Return it with `change(eqn)` for each equation, except inside those that are `skipped`.

        A graph in which nothing changes is returned itself.
        """
        known: dict[int, Any] = {}  # so that a jaxpr with several callers is still lowered once

        def of_equation(eqn: Any) -> Any:
            if eqn.primitive.name in skipped:
                return eqn
            return change(_with_params(eqn, {name: of_value(x) for name, x in eqn.params.items()}))

        def of_jaxpr(old: Any) -> Any:
            if (bare := _opened(old)) is not old:
                return old if (new := of_value(bare)) is bare else old.replace(jaxpr=new)
            eqns = list(map(of_equation, old.eqns))
            return old if all(map(operator.is_, eqns, old.eqns)) else old.replace(eqns=eqns)

        def of_value(value: Any) -> Any:
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                if id(value) not in known:
                    known[id(value)] = of_jaxpr(value)
                return known[id(value)]
            if not isinstance(value, tuple):
                return value
            parts = list(map(of_value, value))
            is_same = all(map(operator.is_, parts, value))
            return value if is_same else getattr(value, "_make", tuple)(parts)

        new = of_value(self.key)
        return self if new is self.key else Graph(core.ClosedJaxpr(new, self.constants))


def _with_params(eqn: Any, params: dict[str, Any]) -> Any:
    is_same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if is_same else eqn.replace(params=params)


def _with_scalar_test(eqn: Any) -> Any:
    """Return a batched loop as one that goes on while any lane does, and any other as it is."""
    if eqn.primitive.name != LOOP or not eqn.params["cond_jaxpr"].out_avals[0].shape:
        return eqn
    test, body = Graph(eqn.params["cond_jaxpr"]), Graph(eqn.params["body_jaxpr"])
    sizes = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

    def turn(*inputs: Any) -> list[Any]:
        for_test, for_body, carry = _split(list(inputs), *sizes)
        (goes_on,) = test(*for_test, *carry)
        return [
            jax.lax.select(_along(goes_on, old), new, old)
            for new, old in zip(body(*for_body, *carry), carry, strict=True)
        ]

    with eqn.ctx.manager:
        changes = {
            "cond_jaxpr": jax.make_jaxpr(lambda *x: test(*x)[0].any())(*test.input_types()),
            "body_jaxpr": jax.make_jaxpr(turn)(
                *test.input_types()[: sizes[0]], *body.input_types()
            ),
            "body_nconsts": sum(sizes),
        }
    return eqn.replace(invars=[*eqn.invars[: sizes[0]], *eqn.invars], params=eqn.params | changes)


def _along(flags: Any, array: Any) -> Any:
    """Return the flags, which are those of the array's leading axes, for each of its entries."""
    sharding = jax.typeof(array).sharding
    given = {} if sharding.mesh.empty else {"out_sharding": sharding}
    return jax.lax.broadcast_in_dim(flags, array.shape, range(flags.ndim), **given)


def as_graph(value: Any) -> Graph | None:
    """Return a setting of an equation as a graph, or None if it is not a function."""
    return Graph(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else None


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Graph, Any]:
    """Return the graph of `function` on arguments of these types, and the shapes of its outputs."""
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return Graph(jaxpr), outputs
