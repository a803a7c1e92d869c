"""Pytrees as real vector spaces.

These differ from `optax.tree` where an optimizer without a learning rate needs it: arithmetic
is at least float32, each leaf keeps its own dtype, and norms neither overflow nor underflow.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import internals
from aim_jax._base.annotations import Flag, Value

Tree = Any

FUSED_SUM_LIMIT = 32  # XLA splits a sum of more entries into several kernels, but not a product


def static() -> Any:
    """Return a dataclass field that is static under `jit`. Other fields may be traced."""
    return dataclasses.field(metadata={"static": True})


def register_for_export(*kinds: type) -> None:
    """Let `jax.export` serialize programs that take or return these named tuples."""
    for kind in kinds:
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"aim_jax.{kind.__name__}"
        )


def wide_dtype(leaf: ArrayLike) -> np.dtype:
    """The dtype in which we compute with this leaf."""
    dtype = jnp.result_type(leaf)
    return dtype if dtype.itemsize >= 4 else np.dtype("float32")


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of inner products of this tree."""
    reals = (jnp.finfo(wide_dtype(leaf)).dtype for leaf in jax.tree.leaves(tree))
    return max(reals, key=lambda dtype: dtype.itemsize, default=np.dtype("float32"))


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)] or [np.dtype("float32")]
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def num_bytes(tree: Tree) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in arrays)


def widen(tree: Tree) -> Tree:
    """Return the tree with every leaf in at least float32."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(wide_dtype(leaf)), tree)


def zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, wide_dtype(leaf)), tree)


def zeros_of(like: Any) -> Array:
    """Return zeros with the shape, the dtype and any explicit sharding of this type."""
    is_sharded = any(getattr(like.sharding, "spec", ()))
    return jnp.zeros(like.shape, like.dtype, out_sharding=like.sharding if is_sharded else None)


def blank_rows(like: Tree, size: int) -> Tree:
    """Return zeros for a batch of `size` trees with the shapes and dtypes of `like`."""
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)


def round_like(tree: Tree, like: Tree) -> Tree:
    """Return the tree cast to the dtypes of `like`."""

    def cast(leaf: Array, target: Array) -> Array:
        dtype = jnp.result_type(target)
        if dtype.itemsize < 4:  # XLA may skip a plain cast, and the search must see real steps
            leaf = lax.reduce_precision(leaf, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
        return leaf.astype(dtype)

    return jax.tree.map(cast, tree, like)


def widen_like(tree: Tree, like: Tree) -> Tree:
    """Return the tree in the dtypes in which we compute with `like`."""
    return jax.tree.map(lambda x, own: jnp.asarray(x).astype(wide_dtype(own)), tree, like)


def conj(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf, tree)


def sub(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(operator.sub, widen(left), widen(right))


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor).astype(leaf.dtype) * leaf, widen(tree))


def add_scaled(tree: Tree, factor: ArrayLike, other: Tree) -> Tree:
    return jax.tree.map(operator.add, widen(tree), scale(factor, other))


def multiply(left: Tree, right: Tree) -> Tree:
    """The elementwise product, in the dtypes of `right`."""
    return jax.tree.map(lambda a, b: a.astype(b.dtype) * b, left, widen(right))


def where(condition: ArrayLike, left: Tree, right: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), left, right)


def _combine(reduce: Callable[..., Array], join: Callable[..., Array], *trees: Tree) -> Array:
    """Reduce each group of corresponding leaves with `reduce`, and fold the results with `join`."""
    dtype = scalar_dtype(trees)
    groups = zip(*map(jax.tree.leaves, trees), strict=True)
    parts = [reduce(*leaves).astype(dtype) for leaves in groups if leaves[0].size]
    return functools.reduce(join, parts) if parts else jnp.zeros((), dtype)


def max_abs(tree: Tree) -> Array:
    return _combine(lambda leaf: jnp.max(abs(leaf)), jnp.maximum, widen(tree))


def is_explicitly_sharded(leaf: Array) -> bool:
    """Return whether the array's type is sharded, in which case JAX refuses a plain product."""
    return any(jax.typeof(leaf).sharding.spec)


def _dot_leaves(left: Array, right: Array) -> Array:
    if left.size <= FUSED_SUM_LIMIT or is_explicitly_sharded(left) or is_explicitly_sharded(right):
        return jnp.sum((left * right).real)
    return jnp.dot(left.ravel(), right.ravel(), precision="highest").real


def dot(left: Tree, right: Tree) -> Array:
    """The real inner product, never at an accelerator's reduced precision."""
    return _combine(_dot_leaves, jnp.add, conj(widen(left)), widen(right))


def extent(left: Tree, right: Tree) -> Array:
    """Return sum |left_i| |right_i|, the inner product of the magnitudes."""
    return dot(*jax.tree.map(jnp.abs, widen((left, right))))


def sum_abs(tree: Tree) -> Array:
    return extent(tree, jax.tree.map(jnp.ones_like, tree))


def reciprocal(size: Array) -> Array:
    """Return 1 / size, or 0 where the size is 0, subnormal or NaN.

    A CPU flushes a subnormal number to zero. A GPU keeps it, and its reciprocal can overflow.
    """
    return jnp.where(size > float(jnp.finfo(scalar_dtype(size)).tiny), 1 / size, 0)


def root(square: Array) -> Array:
    """Return the square root, with a forward derivative of zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(square))


def norm(tree: Tree) -> Array:
    """The 2-norm, right even where its square is out of range."""
    tiny = float(jnp.finfo(scalar_dtype(tree)).tiny)
    bound = jnp.clip(sum_abs(tree), tiny, 1 / tiny)
    scaled = scale(1 / bound, tree)
    return bound * jnp.sqrt(dot(scaled, scaled))


def normalize(tree: Tree) -> Tree:
    """The unit vector along `tree`; zero stays zero."""
    return scale(reciprocal(norm(tree)), tree)


def descends(direction: Tree, grad: Tree) -> Array:
    """Whether a step against `direction` goes downhill, at any scale of the gradient."""
    slope = dot(direction, normalize(grad))
    return (slope > 0) & jnp.isfinite(slope)


def every(flags: Tree) -> Array:
    """Return whether all entries of all leaves are true."""
    parts = [jnp.all(leaf) for leaf in jax.tree.leaves(flags)]
    return functools.reduce(operator.and_, parts, jnp.asarray(True))


def are_equal(left: Tree, right: Tree) -> Array:
    return every(jax.tree.map(jnp.equal, left, right))


def varying_axes(tree: Tree) -> set[Hashable]:
    """The axes of an enclosing `shard_map` along which any leaf differs."""
    return {axis for x in jax.tree.leaves(tree) for axis in internals.varying_axes(jax.typeof(x))}


def vary(tree: Tree, axes: set[Hashable]) -> Tree:
    """Mark every leaf as differing along these `shard_map` axes."""

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(
    keep_going: Callable[[Value], Flag], body: Callable[[Value], Value], carry: Value
) -> Value:
    """Run `lax.while_loop`, with a carry that may start from constants even inside `shard_map`."""
    axes = varying_axes(carry)
    return lax.while_loop(keep_going, lambda state: vary(body(state), axes), vary(carry, axes))


def only_if(wanted: Array, compute: Callable[[], Value], otherwise: Value) -> Value:
    """Return `compute()` if it is `wanted`, and else `otherwise`.

    Under `vmap`, a loop is skipped if no lane wants it, whereas a branch would always run.
    """
    return while_loop(lambda now: now[0], lambda now: (~now[0], compute()), (wanted, otherwise))[1]


def branch(wanted: Array, compute: Callable[[], Value], otherwise: Value) -> Value:
    """Return what `only_if` does, by a branch. That copies no long vector, but `vmap` takes it."""
    axes = varying_axes((wanted, otherwise))
    return lax.cond(wanted, lambda: vary(compute(), axes), lambda: vary(otherwise, axes))


def count_loop(
    count: Array | int, body: Callable[[tuple[Array, Value]], tuple[Array, Value]], carry: Value
) -> Value:
    """Run `body` `count` times, and return the carry. It maps `(k, carry)` to `(k + 1, carry)`."""
    axes = varying_axes(carry)

    def step(now: tuple[Array, Value]) -> tuple[Array, Value]:
        k, carry = body(now)
        return k, vary(carry, axes)

    return lax.while_loop(lambda now: now[0] < count, step, (jnp.int32(0), vary(carry, axes)))[1]
