"""Everything that depends on JAX's internals or on its version.

`tests/test_internals.py` checks each piece, so that a new JAX fails there first.
"""

import contextlib
import operator
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util

CONFIG: Any = jax.config  # its settings are attributes that JAX adds as it runs

# These are names of primitives.
CALL, LOOP, SCAN, PRODUCT, CHECKPOINT = "jit", "while", "scan", "dot_general", "remat2"
BODIES = {CALL: "jaxpr", SCAN: "jaxpr", "cond": "branches", LOOP: "body_jaxpr", CHECKPOINT: "jaxpr"}
REVERSE_RULE = "custom_vjp_call"
RULES = {"custom_jvp_call", REVERSE_RULE}
MOVES = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "transpose"}
LINEAR = {CALL, "dot_general", "dynamic_slice", "iota", "reduce_sum", "split"}
# These are prefixes of names. `UNFUSED` primitives end up in a library or a kernel of their own, so
# XLA cannot make one kernel of a loop that holds them.
LAPACK = "cholesky", "triangular_solve", "lu", "qr", "geqrf", "eig", "svd", "schur", "tridiagonal"
CALLBACKS = "pure_callback", "io_callback", "debug_"
LIBRARIES = *LAPACK, "fft", "conv_", "bcoo", "bcsr", "ffi_call"
UNFUSED = *CALLBACKS, *LIBRARIES, "sort", "top_k"
ELEMENTWISE = frozenset(
    """abs add and asinh atan cbrt complex conj convert_element_type cos div eq erf erfc exp expm1
    floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    real reduce_precision rsqrt select_n shift_left sign sin sinh sqrt square sub tanh
    """.split()  # noqa: SIM905
)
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


def is_eager() -> bool:
    """Return whether operations run now. Under `jit`, even those on concrete arrays do not."""
    is_untraced = type(core.find_top_trace(())).__name__ == "EvalTrace"
    return is_untraced and jax.sharding.get_abstract_mesh().empty


def plain_type(array: Any) -> Any:
    """Return `jax.typeof(array)`, several times faster. It is valid only where no mesh is set."""
    return getattr(array, "aval", None) or jax.typeof(array)


def varying_axes(kind: Any) -> set[Any]:
    """The axes of an enclosing `shard_map` along which an array of this type differs."""
    return set(kind.manual_axis_type.varying)


def forget_copy(constant: Any) -> bool:
    """Make JAX read the NumPy array behind a trace's constant again, and say if there is one.

    JAX converts such an array to float32 once, and uses that copy for as long as anything holds it,
    though the array may have changed. JAX's cache drops the copy when a weak reference calls back,
    so this makes that call.
    """
    if not isinstance(constant, np.ndarray):
        return False
    references = [x for x in weakref.getweakrefs(constant) if x.__callback__ is not None]
    for reference in references:
        reference.__callback__(reference)
    return bool(references)


def context_of(eqn: Any) -> Hashable:
    """Return the settings under which an equation was traced. Equal settings are one object."""
    return eqn.ctx


def bind(eqn: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one equation to new inputs."""
    with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    """Yield the jaxprs that an equation holds, such as the body of a loop."""
    for value in jax.tree.leaves(eqn.params):
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            yield getattr(value, "jaxpr", value)


def with_settings_changed(jaxpr: Any, change: Callable[[str, Any], Any]) -> Any:
    """Return the jaxpr with `change(name, value)` for each setting of an equation, at any depth.

    Nothing is traced again. A jaxpr in which nothing changes is returned itself.
    """
    known: dict[int, Any] = {}  # so that a jaxpr with several callers is still lowered once

    def of_equation(eqn: Any) -> Any:
        params = {name: of_value(change(name, value)) for name, value in eqn.params.items()}
        is_same = all(params[name] is value for name, value in eqn.params.items())
        return eqn if is_same else eqn.replace(params=params)

    def of_jaxpr(old: Any) -> Any:
        if not isinstance(old, core.Jaxpr):  # it is closed, in a JAX that tells the two apart
            inner = of_value(old.jaxpr)
            return old if inner is old.jaxpr else old.replace(jaxpr=inner)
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

    return of_value(jaxpr)
