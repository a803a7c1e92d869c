"""Immediate errors for mistakes in a call."""

import importlib
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any

import jax
import numpy as np

from aim_jax._base.internals import is_tracer

# The most that histories, or the memory asked of a term, may take on one host.
MEMORY_LIMIT_BYTES = 2 * 2**30


def check_number(name: str, value: Any, is_valid: Callable[[float], bool], wanted: str) -> None:
    """Refuse a concrete value that is not a valid real scalar. Tracers cannot be checked."""
    if type(value) not in (float, int):
        if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
            raise TypeError(f"{name} must be {wanted}, but got {value!r}.")
        if np.ndim(value) != 0:  # type: ignore[arg-type]
            raise ValueError(f"{name} must be {wanted}, not an array; map over it with jax.vmap.")
        if is_tracer(value):
            return
    if not is_valid(float(value)):
        raise ValueError(f"{name} must be {wanted}, but got {value}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    wanted = f"a whole number of at least {least}"
    check_number(name, value, lambda number: number >= least and number.is_integer(), wanted)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_call(caller: str, name: str, function: object, args: object) -> None:
    """Refuse a `function` that cannot be called, or `args` that are not a tuple.

    `caller` is the public function's name, and `name` is what it calls `function`.
    """
    if not callable(function):
        got = type(function).__name__
        raise TypeError(f"{name} must be a function, but got {got}: {caller}({name}, x0).")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, but got {type(args).__name__}. Write args=(data,).")


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return a function's parameters, or none if it has no signature."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        import annotationlib

        # Annotations would otherwise be evaluated, and may name what only a type checker imports.
        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return list(inspect.signature(function, **options).parameters.values())
    except (TypeError, ValueError):
        return []


def check_memory(what: str, num_bytes: int, remedy: str) -> None:
    """Refuse a need for more than `MEMORY_LIMIT_BYTES`, naming `what` needs it and the remedy."""
    if num_bytes > MEMORY_LIMIT_BYTES:
        raise ValueError(
            f"{what} would need {num_bytes / 2**30:,.1f} GiB, above the limit of "
            f"{MEMORY_LIMIT_BYTES // 2**30} GiB. {remedy}"
        )


def warn_the_caller(message: str) -> None:
    """Warn at the first line on the stack that is not this package's, or a decorator's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("aim_jax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra which provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, from aim_jax's '{extra}' extra: "
            f'run pip install ".[{extra}]" in a clone of aim_jax.'
        ) from error
