"""The optimizer states. Users store them, so their layout must not change."""

from typing import NamedTuple

from jax import Array

from aim_jax._base.trees import Tree, register_for_export
from aim_jax._step.direction import Memory


class ScaleByInertiaState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name for it hides tuple.count
    previous_params: Tree
    previous_grad: Tree  # None for terms that do not need it
    memory: Memory


class ScaleByAimLinesearchState(NamedTuple):
    learning_rate: Array  # the step size just taken; 0 if the search failed
    value: Array  # at `point`
    grad: Tree  # at `point`, as `jax.grad` returns it
    point: Tree  # the parameters after the update
    next_step_size: Array
    peak_value: Array
    num_linesearch_steps: Array  # trials in the last search


class ScaleByMomentsState(NamedTuple):
    num_batches: Array
    mean: Tree  # a decaying mean of the gradients
    root_mean_square: Tree


class ScaleByCurvatureState(NamedTuple):
    count: Array  # type: ignore[assignment]
    learning_rate: Array
    num_hvps: Array
    slope: Array  # a decaying mean of g.d
    curvature: Array  # a decaying mean of |d.Hd|


class PullToAverageState(NamedTuple):
    num_averaged: Array
    lead: Tree  # the plain iterate less its running average


register_for_export(ScaleByMomentsState, ScaleByCurvatureState, PullToAverageState)
register_for_export(ScaleByInertiaState, ScaleByAimLinesearchState, Memory)
