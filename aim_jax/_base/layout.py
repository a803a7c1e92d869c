"""The parameters as one vector for each dtype, on which the solver's own arithmetic runs.

Done leaf by leaf, that arithmetic costs dozens of kernels for each leaf.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType

from aim_jax._base.annotations import Value
from aim_jax._base.internals import ShapedArray
from aim_jax._base.trees import Tree


def _may_be_sharded(kind: ShapedArray) -> bool:
    return any(axis != AxisType.Manual for axis in kind.sharding.mesh.axis_types)


class Layout:
    """Converts trees to vectors, and back. `types` is a tree of the parameters' types.

    `Layout()` leaves trees as they are. So does one whose leaves may be sharded, since joining
    them would move them between devices.

    If it `keeps_order`, `flatten` must give the same for the vectors as for the tree, as the rows
    of a matrix need. Then leaves of several dtypes, or complex ones, stay apart too.
    """

    def __init__(self, types: Tree = None, keeps_order: bool = False) -> None:
        leaves, self._structure = jax.tree.flatten(types)
        self._shapes = [leaf.shape for leaf in leaves]
        groups: dict[np.dtype, list[int]] = {}
        for index, leaf in enumerate(leaves):
            groups.setdefault(leaf.dtype, []).append(index)
        is_reordered = len(groups) > 1 or any(dtype.kind == "c" for dtype in groups)
        is_joined = len(leaves) > 1 or any(len(shape) > 1 for shape in self._shapes)
        is_joined &= not (keeps_order and is_reordered) and not any(map(_may_be_sharded, leaves))
        self._groups = list(groups.values()) if is_joined else None

    def keeps_leaves(self) -> bool:
        return self._groups is None

    def grouped(self, per_leaf: Sequence[Value]) -> list[list[Value]]:
        """Return the items of `per_leaf` that belong to each vector."""
        return [[per_leaf[k] for k in group] for group in self._groups or ()]

    def join(self, tree: Tree) -> Tree:
        """Return the tree as a list of vectors."""
        if self._groups is None or tree is None:
            return tree
        groups = self.grouped(jax.tree.leaves(tree))
        return [jnp.concatenate(list(map(jnp.ravel, group))) for group in groups]

    def split(self, vectors: Tree) -> Tree:
        """Return the tree that these vectors hold. Any leading axes of theirs are kept."""
        if self._groups is None or vectors is None:
            return vectors
        leaves = {}
        for group, vector in zip(self._groups, vectors, strict=True):
            sizes = [math.prod(self._shapes[k]) for k in group]
            for k, part in zip(group, lax.split(vector, sizes, vector.ndim - 1), strict=True):
                leaves[k] = part.reshape(vector.shape[:-1] + self._shapes[k])
        return jax.tree.unflatten(self._structure, [leaves[k] for k in range(len(leaves))])
