"""Telling from shapes which axes of y are one curve, and which leaves of x are each curve's own."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from aim_jax._base import leaves
from aim_jax._base.annotations import Data
from aim_jax._base.checks import warn_the_caller
from aim_jax._base.trees import Tree


class Reading(NamedTuple):
    """One way to read the data."""

    rank: int  # the axes of one curve
    has_own_x: bool  # the leaves of x that have y's whole shape are split among the curves


def _candidates(x: Tree, y: Data, told: int | None) -> Iterator[Reading]:
    """Yield the readings that the shapes allow, with the likeliest first."""
    is_whole = [np.shape(leaf) == y.shape for leaf in jax.tree.leaves(x)]
    ranks = list(range(1, y.ndim + 1))
    if isinstance(x, list | tuple) and all(is_whole) and len(is_whole) in ranks:
        ranks.insert(0, len(is_whole))  # one array for each axis, as `meshgrid` gives
    for rank in dict.fromkeys(ranks) if told is None else [told]:
        yield Reading(rank, True)
        if rank < y.ndim and any(is_whole):
            yield Reading(rank, False)  # there may be as many predictors as curves


def _output(predict: Callable[[Tree, Array], object], x: Tree, y: Data, reading: Reading) -> object:
    """Return the shapes of what the model gives for one curve."""
    shape, (arrays, skeleton) = y.shape[-reading.rank :], leaves.split(x)
    types = [
        leaves.type_of(leaf, shape if reading.has_own_x and np.shape(leaf) == y.shape else None)
        for leaf in arrays
    ]
    return jax.eval_shape(
        lambda x, y: predict(skeleton.fill(x), y), types, leaves.type_of(y, shape)
    )


def _suitable(
    predict: Callable[[Tree, Array], object], x: Tree, y: Data, told: int | None
) -> Iterator[Reading]:
    """Yield the readings in which the model gives the curve's shape.

    If there are none, yield those in which it gives one number, as a constant model does.
    """
    constant, failure, has_match = [], None, False
    for reading in _candidates(x, y, told):
        try:
            found = _output(predict, x, y, reading)
        except (TypeError, ValueError, IndexError) as error:
            failure = failure or error
            continue
        shape = getattr(found, "shape", None)
        if shape == y.shape[-reading.rank :]:
            has_match = True
            yield reading
        elif shape == ():
            constant.append(reading)
        elif reading.has_own_x:
            failure = ValueError(
                f"model(p0, x) has the shape {jax.tree.map(np.shape, found)}, but y has {y.shape}. "
                "One curve must lie along y's last axes: transpose y, or pass an x that matches."
            )
    if not has_match and not constant:
        assert failure is not None
        raise failure
    yield from () if has_match else constant


def choose(
    predict: Callable[[Tree, Array], object],
    num_needed: Callable[[], int],
    x: Tree,
    y: Data,
    told: int | None,
) -> Reading:
    """Return the first reading that suits `predict(x, y)` and leaves a curve enough points.

    `num_needed()` says how many are enough, and is called only after `predict`. `told` is the
    user's `curve_ndim`.
    """
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(f"y has the shape {y.shape}: its last axis must hold a curve's points.")
    if told is not None and told not in range(1, y.ndim + 1):
        raise ValueError(f"curve_ndim must be from 1 to y's {y.ndim} axes, but got {told!r}.")
    most = 0
    for reading in _suitable(predict, x, y, told):
        num_points = math.prod(y.shape[-reading.rank :]) * (2 if y.dtype.kind == "c" else 1)
        if told is not None or num_points >= num_needed():
            return reading
        most = max(most, num_points)
    message = (
        f"y has the shape {y.shape}, which leaves a curve {most} points for {num_needed()} "
        "parameters. One curve must lie along y's last axes, so drop or transpose a column's. If "
        "so few points are meant, pass curve_ndim, the number of axes that one curve has."
    )
    if y.ndim > 1:
        raise ValueError(message)
    warn_the_caller(message)  # a vector has no other reading, so its fit is the one that was meant
    return reading
