"""JAX's settings, and whether it is tracing."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend import core

from aim_jax._base.annotations import Value

CONFIG: Any = jax.config  # its settings are attributes that JAX adds as it runs

# Each of these settings has a context of the same name, which holds for one thread alone.
THREAD_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "default_prng_impl",
    "threefry_partitionable",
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


class ThreadSettings:
    """This thread's settings of JAX, for another thread or process to take on."""

    def __init__(self) -> None:
        self.values = {name: getattr(CONFIG, f"jax_{name}") for name in THREAD_SETTINGS}

    def __getstate__(self) -> dict[str, object]:
        """Leave out the default device, since another process has devices of its own."""
        return {"values": {k: x for k, x in self.values.items() if k != "default_device"}}

    def around(self, function: Callable[..., Value]) -> Callable[..., Value]:
        """Return `function` as it runs under these settings."""

        def run(*args: object, **options: object) -> Value:
            with contextlib.ExitStack() as stack:
                for name, value in self.values.items():
                    stack.enter_context(getattr(jax, name)(value))
                stack.enter_context(own_transfers())
                return function(*args, **options)

        return run


def own_transfers() -> AbstractContextManager[object]:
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


def nan_checks() -> tuple[bool, bool]:
    """Return whether `jax_debug_nans` and `jax_debug_infs` are on."""
    return CONFIG.jax_debug_nans, CONFIG.jax_debug_infs


@contextlib.contextmanager
def checking_nans(checks: tuple[bool, bool]) -> Iterator[None]:
    """Set those two. We make inf and NaN on purpose, so they are for the user's code alone."""
    with contextlib.ExitStack() as stack:
        if nan_checks() != checks:
            stack.enter_context(jax.debug_nans(checks[0]))
            stack.enter_context(jax.debug_infs(checks[1]))
        yield


def is_tracer(value: object) -> bool:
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


def plain_type(array: object) -> ShapedArray:
    """Return `jax.typeof(array)`, several times faster. It is valid only where no mesh is set."""
    return getattr(array, "aval", None) or jax.typeof(array)


def varying_axes(kind: ShapedArray) -> set[Hashable]:
    """The axes of an enclosing `shard_map` along which an array of this type differs."""
    return set(kind.manual_axis_type.varying)
