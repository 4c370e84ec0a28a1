"""A fixed sparsity pattern, and precomputed maps that fill it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import ranges
from .._kernels import kernel
from .._typing import Array


class Pattern:
    """The entries of a symmetric matrix that may be non-zero.

    A matrix on this pattern is a flat array of the values in its lower triangle, row by row.
    """

    def __init__(self, structure: sparse.sparray) -> None:
        lower = sparse.csr_array(sparse.tril(structure))
        lower.sum_duplicates()
        self.n: int = lower.shape[0]
        self.size: int = lower.nnz
        self.indptr = lower.indptr.astype(np.int64)
        self.columns = lower.indices.astype(np.int32)

    @property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def multiplicity(self) -> Array:
        """How often each value occurs in the full matrix, so tr(A B) = sum(multiplicity a b)."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def slots(self, rows: Array, columns: Array) -> Array:
        """The index in the flat array of each entry, of either triangle; -1 if off the pattern."""
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        found = _slots(
            self.indptr, self.columns, high.ravel().astype(np.int32), low.ravel().astype(np.int32)
        )
        return found.reshape(high.shape)

    def values(self, matrix: sparse.sparray) -> Array:
        """The flat array of a symmetric matrix that fits the pattern."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.slots(lower.row, lower.col), lower.data, self.size)

    def outer(self, columns: Array) -> Array:
        """The flat array of ``columns @ columns.T``."""
        columns = np.ascontiguousarray(columns)
        return _outer(self.indptr, self.columns, columns, columns)

    def quadratic(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        """The linear map from a matrix S on the pattern to the diagonal of ``left @ S @ right.T``.

        An entry that is off the pattern has the column -1.
        """
        n_left, n_right = np.diff(left.indptr).astype(np.int64), np.diff(right.indptr)
        partners = np.repeat(n_right, n_left)
        first = np.repeat(np.arange(left.nnz), partners)
        second = ranges(np.repeat(right.indptr[:-1], n_left), partners)
        slots = self.slots(left.indices[first], right.indices[second])
        entries = (
            left.data[first] * right.data[second],
            slots,
            np.r_[0, (n_left * n_right).cumsum()],
        )
        return sparse.csr_array(entries, (left.shape[0], self.size))

    def matrix(self, values: Array) -> sparse.csr_array:
        """The symmetric matrix of a flat array."""
        lower = sparse.csr_array((values, self.columns, self.indptr), shape=(self.n, self.n))
        return lower + sparse.tril(lower, -1).T


class Gram:
    """Products with any matrix K of one CSR `structure`, whose K' K fits `pattern`.

    The methods take K as its `entries`, in the order of the structure.
    """

    def __init__(self, structure: sparse.csr_array, pattern: Pattern) -> None:
        self._indptr = structure.indptr.astype(np.int64)
        self._size = pattern.size
        lengths = np.diff(self._indptr)
        self._slots = np.empty((lengths * (lengths + 1) // 2).sum(), np.int32)
        columns = structure.indices.astype(np.int32)
        _pair_slots(self._indptr, columns, pattern.indptr, pattern.columns, self._slots)

    def product(self, entries: Array, weights: Array) -> Array:
        """K' diag(weights) K on the pattern."""
        out = np.zeros(self._size)
        _product(self._indptr, entries, weights, self._slots, out)
        return out

    def times(self, entries: Array, symmetric: Array) -> tuple[Array, Array]:
        """K S on the structure of K, and the diagonal of K S K', for S given on the pattern."""
        out, diagonal = np.zeros(len(entries)), np.zeros(len(self._indptr) - 1)
        _times(self._indptr, entries, symmetric, self._slots, out, diagonal)
        return out, diagonal


def outer_entries(structure: sparse.csr_array, left: Array, right: Array) -> Array:
    """The entries of ``left.T @ right`` at the stored positions of the sparse `structure`."""
    indptr, indices = structure.indptr.astype(np.int64), np.asarray(structure.indices, np.int32)
    return _outer(indptr, indices, np.ascontiguousarray(left.T), np.ascontiguousarray(right.T))


@kernel
def _slots(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array:
    found = np.empty(len(rows), np.int32)
    for entry in range(len(rows)):
        slot, end = indptr[rows[entry]], indptr[rows[entry] + 1]
        last = end
        while slot < last:
            middle = (slot + last) // 2
            slot, last = (middle + 1, last) if indices[middle] < columns[entry] else (slot, middle)
        found[entry] = slot if slot < end and indices[slot] == columns[entry] else -1
    return found


@kernel
def _outer(indptr: Array, indices: Array, left: Array, right: Array) -> Array:
    out = np.zeros(len(indices))
    for row in range(len(indptr) - 1):
        for slot in range(indptr[row], indptr[row + 1]):
            total, first, second = 0.0, left[row], right[indices[slot]]
            for k in range(len(first)):
                total += first[k] * second[k]
            out[slot] = total
    return out


@kernel
def _pair_slots(
    indptr: Array, columns: Array, pattern_indptr: Array, pattern_columns: Array, slots: Array
) -> None:
    """Fill `slots` with the pattern's index for each pair of entries within a row of K."""
    pair = 0
    for row in range(len(indptr) - 1):
        for a in range(indptr[row], indptr[row + 1]):
            slot = pattern_indptr[columns[a]]
            for b in range(indptr[row], a + 1):
                while pattern_columns[slot] != columns[b]:
                    slot += 1
                slots[pair] = slot
                pair += 1


@kernel
def _product(indptr: Array, entries: Array, weights: Array, slots: Array, out: Array) -> None:
    pair = 0
    for row in range(len(indptr) - 1):
        k = entries[indptr[row] : indptr[row + 1]]
        for a in range(len(k)):
            scaled = k[a] * weights[row]
            for b in range(a + 1):
                out[np.uint32(slots[np.uint64(pair + b)])] += scaled * k[b]
            pair += a + 1


@kernel
def _times(
    indptr: Array, entries: Array, symmetric: Array, slots: Array, out: Array, diagonal: Array
) -> None:
    pair = 0
    for row in range(len(indptr) - 1):
        k, ks = entries[indptr[row] : indptr[row + 1]], out[indptr[row] : indptr[row + 1]]
        for a in range(len(k)):
            total = k[a] * symmetric[slots[pair + a]]
            for b in range(a):
                s = symmetric[np.uint32(slots[np.uint64(pair + b)])]
                total += k[b] * s
                ks[b] += k[a] * s
            ks[a] = total
            pair += a + 1
        for a in range(len(k)):
            diagonal[row] += k[a] * ks[a]
