"""Data-parallel training, in which replicas of one model each hold a part of the data.

An optimizer that evaluates the loss itself must then average it over the replicas, or they drift
apart. It must not for independent models, whose searches differ in length.
"""

from collections.abc import Callable, Hashable

import jax
from jax.typing import ArrayLike

from aim_jax._base import internals, replicas
from aim_jax._base.internals import lineage
from aim_jax._base.trees import Tree


def _enclosing_axes() -> set[Hashable]:
    mesh = jax.sharding.get_abstract_mesh()
    return {axis for axis in mesh.manual_axes if mesh.shape[axis] > 1}


def _summed(grad: Tree, params: Tree) -> list[set[Hashable]]:
    """Return, for each leaf of the gradient, the axes along which all devices have the same."""
    axes, sources = _enclosing_axes(), jax.tree.leaves(params)
    return [
        axes & (replicas.agreeing([jax.typeof(leaf)], axes) | lineage.summed_over(leaf, sources))
        for leaf in jax.tree.leaves(grad)
        if leaf.size
    ]


def shared_axes(grad: Tree, params: Tree) -> tuple[Hashable, ...]:
    """Return the axes along which all devices have the same gradient."""
    found = _summed(grad, params) if _enclosing_axes() else []
    return tuple(sorted(set.intersection(*found), key=str)) if found else ()


def pooled_axes(
    loss: Callable[[Tree], ArrayLike], params: Tree, grad: Tree
) -> tuple[Hashable, ...]:
    """Return the axes over which the loss must be averaged, or refuse one that cannot be."""
    if not (axes := _enclosing_axes()):
        return ()
    graph, _ = internals.traced(loss, params)
    same_value = replicas.agreeing(map(internals.type_of, graph.outputs), axes)
    axes -= replicas.agreeing(graph.input_types(), same_value)  # JAX pools those itself
    summed = _summed(grad, params)
    shared = axes.intersection(*summed) if summed else set()
    if partly := axes & set().union(*summed) - shared:
        raise ValueError(
            f"Only a part of the gradient is averaged over {replicas.named(partly)}, but AIM takes "
            "one step size for all the parameters. Average it all, or give the shared parameters "
            "and each device's own an optimizer each."
        )
    if waiting := replicas.exchanged_axes(graph) & axes - (shared - same_value):
        name = replicas.named(waiting)
        raise ValueError(
            f"value_fn exchanges numbers over {name}, but nothing shows that those devices hold "
            "replicas of one model, so their searches could deadlock. Under pmap, pass grad = "
            f"jax.lax.pmean(grad, {name}), computed in the function that calls update. Under "
            "shard_map, give the parameters the spec P(). To shard them, use jax.jit instead."
        )
    return tuple(sorted(shared, key=str))


def mean(tree: Tree, axes: tuple[Hashable, ...]) -> Tree:
    """Return the tree averaged over these axes, of which there may be none."""
    return jax.lax.pmean(tree, axes) if axes else tree


def check_mean(grad: Tree, axes: tuple[Hashable, ...]) -> None:
    """Refuse a gradient that may not be that of the mean loss, as a line search needs."""
    leaves = (leaf for leaf in jax.tree.leaves(grad) if leaf.size)
    if axes and not all(lineage.is_mean(leaf, set(axes)) for leaf in leaves):
        name = replicas.named(set(axes))
        raise ValueError(
            f"grad is combined over {name}, but not plainly by jax.lax.pmean, so the line search "
            f"cannot tell which loss it belongs to. End value_fn with jax.lax.pmean(loss, {name}), "
            f"and put any weights in it. Under pmap, also pass grad=jax.lax.pmean(grad, {name})."
        )
