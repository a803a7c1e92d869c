"""Reading and checking the arguments that an optax chain hands to `update`."""

import contextlib
import difflib
import functools
import operator
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from aim_jax._base import prefixes, replicas, trees
from aim_jax._base.checks import parameters_of
from aim_jax._base.layout import Layout
from aim_jax._base.trees import Tree
from aim_jax._optax import pooling
from aim_jax._step.feasible import Feasible, feasible_set
from aim_jax._step.trial import Point

# By difflib's measure, "tmep" is 0.75 like "temp", and "loss_scale" is 0.67 like "scale".
LEAST_LIKENESS = 0.7


class Constraints(NamedTuple):
    """The bounds and the L1 weights, as the user gave them."""

    lower: object = None
    upper: object = None
    l1: object = None

    def feasible(self, params: Tree, layout: Layout) -> Feasible | None:
        """Return the limits, for the vectors that `layout` makes of the parameters."""
        if all(side is None for side in self):
            return None
        leaves = jax.tree.leaves(params)
        columns = (prefixes.by_leaf(i, x, params, "params", leaves) for i, x in enumerate(self))
        triples = list(zip(*columns, strict=True))
        for name, triple in zip(prefixes.leaf_names(params, "params"), triples, strict=True):
            prefixes.check_values(name, triple)
        found = feasible_set(triples, params)
        return found and found.joined(layout, params)


def checked_constraints(bounds: object, l1: object) -> Constraints:
    if not prefixes.is_function(bounds):
        constraints = Constraints(*prefixes.as_pair(bounds), l1)
        if not any(map(prefixes.is_function, constraints)):
            return constraints
    raise TypeError(
        "In aim(), bounds and l1 must be numbers or pytrees; only solve takes functions. To vary "
        "l1 along a run, use optax.inject_hyperparams."
    )


def _is_trained(leaf: object) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def as_arrays(params: Tree) -> Tree:
    """Return the parameters as arrays, with None for the leaves that can have no gradient.

    Those given only as shapes become zeros, since a restore target is often built from shapes.
    """

    def as_array(leaf: object) -> object:
        if not _is_trained(leaf):
            return None
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf)

    return jax.tree.map(as_array, params)


def _is_none(node: object) -> bool:
    return node is None


def trained_part(model: Tree, like: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """Return the model with None where `like` has it, and a function that fills those in again.

    Equinox gives None as the gradient of a model's functions, counters and frozen arrays.
    """

    def whole(params: Tree) -> Tree:
        return jax.tree.map(
            lambda new, old: old if new is None else new, params, model, is_leaf=_is_none
        )

    if len({jax.tree.structure(model), jax.tree.structure(like)}) == 1:
        return model, lambda params: params
    try:
        kept = jax.tree.map(lambda x, own: x if x is None else own, like, model, is_leaf=_is_none)
    except ValueError:  # `check_matching` says why
        return model, lambda params: params
    return kept, whole


def require(**arguments: object) -> None:
    """Raise an error that shows the right call if any of these arguments is None."""
    missing = [name for name, value in arguments.items() if value is None]
    if missing:
        raise TypeError(
            f"AIM's update is missing {', '.join(missing)}. Call it as "
            "optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss). "
            "If something between does not pass these on, as with optax.lookahead or "
            "TrainState.apply_gradients, call update yourself."
        )


def _outline(tree: Tree) -> Any:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def check_matching(params: Tree, updates: Tree, grad: Tree) -> None:
    if not _outline(params) == _outline(updates) == _outline(grad):
        raise ValueError(
            "The updates, params and grad given to AIM differ in structure or shape. "
            "optax.masked, partition, selective_transform and flatten cause this: they reshape "
            "the parameters, but not grad and value_fn, and the search needs the whole "
            "objective. To freeze parameters use optax.chain(optax.freeze(mask), aim_jax.aim()). "
            "Any pytree works without flatten."
        )


@contextlib.contextmanager
def explaining_masks(params: Tree, grad: Tree) -> Iterator[None]:
    """Name the remedy if `value_fn` fails on parameters that a wrapper has masked or reshaped.

    That is not refused beforehand, because a `value_fn` may be written for the masked parameters.
    """
    try:
        yield
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        is_masked = any(isinstance(node, optax.MaskedNode) for node in nodes)
        if not is_masked and (grad is None or _outline(grad) == _outline(params)):
            raise
        raise ValueError(
            "aim_minibatch needs all the parameters to evaluate value_fn, but optax.masked, "
            "partition, selective_transform or flatten has hidden or reshaped them. To freeze "
            "parameters use optax.chain(optax.freeze(mask), aim_jax.aim_minibatch()). To slow a "
            "group use optax.chain(aim_jax.aim_minibatch(), optax.masked(optax.scale(0.1), mask)). "
            "Any pytree works without flatten."
        ) from error


def _refuse_misspelt(extra: Collection[str], names: Collection[str]) -> None:
    """Refuse a keyword that nearly matches a parameter of `value_fn` that is not given.

    Any other may be for another member of the chain, which cannot be seen from here.
    """
    left_out = {name.lower(): name for name in names if name not in extra}
    for keyword in set(extra) - set(names):
        for match in difflib.get_close_matches(keyword.lower(), left_out, 1, LEAST_LIKENESS):
            raise TypeError(
                f"update got the keyword {keyword!r}, which value_fn does not take. Did you mean "
                f"{left_out[match]!r}? If {keyword!r} is for another member of the chain, pass "
                f"{left_out[match]!r} as well."
            )


def _bind_extras(
    value_fn: Callable[..., Array], extra: dict[str, object]
) -> Callable[[Tree], Array]:
    """Give `value_fn` the keywords that it can take; the others are for our neighbours."""
    parameters = parameters_of(value_fn)
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        names = {each.name for each in parameters[1:] if each.kind is not each.POSITIONAL_ONLY}
        _refuse_misspelt(extra, names)
        extra = {name: value for name, value in extra.items() if name in names}
    bound = functools.partial(value_fn, **extra)

    def scalar_fn(params: Tree) -> Array:
        value = bound(params)
        if isinstance(value, tuple) or jnp.shape(value) != ():
            raise TypeError(
                "value_fn must return one scalar, but returned the shape "
                f"{jax.tree.map(jnp.shape, value)}. Sum it, and leave out any auxiliary output."
            )
        return value

    return scalar_fn


class Given(NamedTuple):
    """The arguments of one `update`, but for the updates and the state."""

    params: Tree  # those that are trained
    value: Any
    grad: Tree
    loss: Callable[[Tree], Array] | None  # it has its keywords
    axes: tuple[Hashable, ...]  # of the replicas over which it is averaged

    def objective(self, layout: Layout) -> Callable[[Tree], Point]:
        """Return a function from parameters in this layout to their `Point`."""
        require(value_fn=self.loss)
        evaluate = jax.value_and_grad(self.loss)  # type: ignore[arg-type]

        def objective(params: Tree) -> Point:
            # JAX would sum the gradient over any axis along which the parameters do not vary.
            own = trees.vary(params, replicas.typed(self.axes) | trees.varying_axes(self.grad))
            value, grad = evaluate(layout.split(own))
            found = jnp.asarray(value), trees.widen(trees.conj(layout.join(grad)))
            return Point(params, *pooling.mean(found, self.axes))

        return objective


def read(
    updates: Tree,
    params: Tree,
    /,
    *,
    value: Any = None,
    grad: Tree = None,
    value_fn: Callable[..., Array] | None = None,
    **extra: object,
) -> Given:
    """Return what `update` was given, with the loss as a function of the trained parameters."""
    require(params=params)
    params, whole = trained_part(params, updates)
    if value_fn is None:
        return Given(params, value, grad, None, ())
    bound = _bind_extras(value_fn, extra)

    def loss(params: Tree) -> Array:
        return bound(whole(params))

    with explaining_masks(params, grad):
        axes = pooling.pooled_axes(loss, params, updates if grad is None else grad)
    return Given(params, pooling.mean(value, axes), grad, loss, axes)


def free_entries(updates: Tree, grad: Tree, layout: Layout) -> Callable[[Tree], Tree]:
    """Return a function that zeroes the entries that an earlier transformation has frozen.

    It takes a tree in this layout.
    """
    if all(map(operator.is_, *map(jax.tree.leaves, (updates, grad)))):
        return lambda tree: tree

    def is_frozen(update: Any, gradient: Any) -> Any:
        return (update == 0) & ((gradient != 0) | jnp.all(update == 0)) & (update is not gradient)

    frozen = layout.join(jax.tree.map(is_frozen, updates, grad))
    return lambda tree: jax.tree.map(lambda mask, x: jnp.where(mask, 0, x), frozen, tree)
