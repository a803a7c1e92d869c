"""A sparse matrix whose products, forward and transposed, are one fused gather."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_CHUNK = 12  # entries; wider chunks waste padding, narrower ones leave more to scatter
CACHED_COLUMNS = 8192  # chunks are grouped by runs of columns, whose entries then stay in cache
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Chunks(NamedTuple):
    """Rows cut into zero-padded chunks of one width."""

    rows: Array  # [chunks]
    columns: Array  # [chunks, width]
    values: Array  # [chunks, width]

    def times(self, vector: Array, num_rows: int) -> Array:
        # This scatter adds nothing. Without it, XLA fuses whatever made the vector into the gather,
        # and so computes each entry once for every use, which is five times slower.
        vector = vector.at[self.columns[:1, 0]].add(0)
        # Unrolled, because XLA would write the whole gather to memory before a reduction.
        sums = sum(
            vector.at[self.columns[:, k]].get(**_IN_BOUNDS) * self.values[:, k]
            for k in range(self.columns.shape[1])
        )
        return jnp.zeros(num_rows, vector.dtype).at[self.rows].add(sums, **_IN_BOUNDS)


def _cut(csr: Any) -> _Chunks:
    """Return the rows of a CSR matrix, cut into chunks of about the mean row's length."""
    lengths = np.diff(csr.indptr)
    width = int(np.clip(csr.nnz // max(np.count_nonzero(lengths), 1), 1, MAX_CHUNK))
    counts = -(-lengths // width)
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    ranks = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = csr.indptr[rows] + width * ranks
    order = np.argsort(csr.indices[starts] // CACHED_COLUMNS, kind="stable")
    rows, starts = rows[order], starts[order, None]
    positions = starts + np.arange(width)
    is_real = positions < csr.indptr[1:][rows, None]
    positions = np.where(is_real, positions, starts)
    columns = csr.indices[positions].astype(np.uint16 if csr.shape[1] < 2**16 else np.int32)
    return _Chunks(*map(jnp.asarray, (rows, columns, np.where(is_real, csr.data[positions], 0))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Supports `matrix @ vector` and `matrix.T`, under every JAX transformation."""

    by_row: _Chunks
    by_column: _Chunks
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        return cls(_cut(matrix.tocsr()), _cut(matrix.T.tocsr()), matrix.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.by_row.values.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.by_column, self.by_row, self.shape[::-1])

    @jax.jit  # or each trace of a loss around it would take a tenth of a second
    def __matmul__(self, vector: Array) -> Array:
        num_rows, num_columns = self.shape
        if jnp.shape(vector) != (num_columns,):
            raise ValueError(
                f"This matrix multiplies vectors of shape ({num_columns},), not "
                f"{jnp.shape(vector)}. Use jax.vmap for several."
            )
        vector = jnp.asarray(vector, jnp.result_type(vector, self.dtype))

        def add_product(z: Array, sign: int) -> Array:
            head, tail = z[:num_columns], z[num_columns:]
            return jnp.concatenate([head, tail + sign * self.by_row.times(head, num_rows)])

        def add_transposed_product(z: Array) -> Array:
            head, tail = z[:num_columns], z[num_columns:]
            return jnp.concatenate([head + self.by_column.times(tail, num_columns), tail])

        # (v, A v) solves [[I, 0], [-A, I]] z = (v, 0). Posing it so is the public way to give a
        # linear map its transpose and keep forward mode, which custom_vjp would lose.
        return lax.custom_linear_solve(
            lambda z: add_product(z, -1),
            jnp.pad(vector, (0, num_rows)),
            solve=lambda _, z: add_product(z, 1),
            transpose_solve=lambda _, z: add_transposed_product(z),
        )[num_columns:]
