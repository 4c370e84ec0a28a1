"""Symbolic analysis: the ordering, and where the Cholesky factor has entries."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels import kernel
from .._typing import Array
from .ordering import nested_dissection
from .pattern import Pattern

_WIDTHS = np.array([8, 24, 64])
"""The panel widths, in columns, that separate the allowances of `_ZEROS`."""
_ZEROS = np.array([0.6, 0.35, 0.12, 0.04])
"""The share of zeros that a panel may store, up to each of `_WIDTHS` and beyond the last.

Narrow panels may store more, since their cost is nearly all overhead.
"""


class Supernodes(NamedTuple):
    """Runs of columns of the factor that share their rows, children before parents.

    Supernode s has columns ``first[s]:first[s + 1]`` and rows ``rows[start[s]:start[s + 1]]``,
    its own columns first. Its values are a column-major panel from ``panel[s]`` on.
    """

    first: Array
    start: Array
    rows: Array
    panel: Array
    parent: Array
    relative: Array
    """For each entry of `rows` below a supernode's columns, its index among the parent's rows."""
    front: Array
    """Where each supernode's frontal matrix begins in the workspace; last, the total size."""


class Entries(NamedTuple):
    """The entries of a `Pattern`, sorted by their positions in the factor's panels."""

    slot: Array
    """Each entry's index in the pattern's flat array."""
    place: Array
    """Each entry's index in the panels."""
    start: Array
    """The index at which each supernode's entries begin."""

    @classmethod
    def at(cls, positions: Array, nodes: Supernodes) -> "Entries":
        slot = np.argsort(positions)
        return cls(slot, positions[slot], np.searchsorted(positions[slot], nodes.panel))


def analyse_pattern(pattern: Pattern, points: Array) -> tuple[Array, Supernodes]:
    """Give a fill-reducing order, keeping each point's unknowns together, and the supernodes."""
    order = _order(pattern, points)
    tree = _elimination_tree(*_permuted(pattern, order))
    order = order[_postorder(tree)]
    indptr, columns = _permuted(pattern, order)
    tree = _elimination_tree(indptr, columns)
    counts = _column_counts(indptr, columns, tree)
    first = _merge_columns(tree, counts)

    widths, last = np.diff(first), first[1:] - 1
    heights = widths + counts[last] - 1
    owner = np.repeat(np.arange(len(widths)), widths)
    parent = np.where(tree[last] < 0, -1, owner[tree[last]])
    start = np.concatenate([[0], np.cumsum(heights)])
    panel = np.concatenate([[0], np.cumsum(heights * widths)])
    rows, relative, front = _row_structure(indptr, columns, owner, parent, start)
    return order, Supernodes(first, start, rows, panel, parent, relative, front)


def panel_positions(nodes: Supernodes, rows: Array, columns: Array) -> Array:
    """Where entries of the permuted lower triangle lie in the panels; -1 if nowhere."""
    owner = np.repeat(np.arange(len(nodes.parent)), np.diff(nodes.first))
    return _positions(nodes, owner, rows.astype(np.int32), columns.astype(np.int32))


def permuted_entries(pattern: Pattern, order: Array) -> tuple[Array, Array]:
    """Row and column of each entry in the lower triangle of the reordered matrix."""
    rank = np.empty(pattern.n, np.int32)
    rank[order] = np.arange(pattern.n)
    rows, columns = rank[pattern.rows], rank[pattern.columns]
    return np.maximum(rows, columns), np.minimum(rows, columns)


def _order(pattern: Pattern, points: Array) -> Array:
    """A nested dissection order of the unknowns, in which those of each point stay together."""
    n, block = len(points), pattern.n // len(points)
    rows, columns = pattern.rows // block, pattern.columns // block
    edge = rows != columns
    graph = sparse.csr_array((np.ones(edge.sum(), bool), (rows[edge], columns[edge])), (n, n))
    graph.sum_duplicates()
    order = nested_dissection(graph + graph.T, points)
    return (order.astype(np.int64)[:, None] * block + np.arange(block)).ravel()


def _permuted(pattern: Pattern, order: Array) -> tuple[Array, Array]:
    """The lower triangle of the reordered matrix, by row."""
    rows, columns = permuted_entries(pattern, order)
    return _by_row(rows, columns, pattern.n)


@kernel
def _by_row(rows: Array, columns: Array, n: int) -> tuple[Array, Array]:
    """Group entries by row, as the index pointers and columns of a CSR matrix."""
    indptr, grouped = np.zeros(n + 2, np.int64), np.empty(len(rows), np.int32)
    for row in rows:
        indptr[row + 2] += 1
    for row in range(n):
        indptr[row + 2] += indptr[row + 1]
    for entry in range(len(rows)):
        grouped[indptr[rows[entry] + 1]] = columns[entry]
        indptr[rows[entry] + 1] += 1
    return indptr[:-1], grouped


@kernel
def _elimination_tree(indptr: Array, columns: Array) -> Array:
    """The parent of each column in the elimination tree, or -1 for a root."""
    n = len(indptr) - 1
    parent, ancestor = np.empty(n, np.int64), np.empty(n, np.int64)
    for row in range(n):
        parent[row] = ancestor[row] = -1
        for entry in range(indptr[row], indptr[row + 1]):
            node = columns[entry]
            while node != -1 and node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == -1:
                    parent[node] = row
                node = above
    return parent


@kernel
def _postorder(parent: Array) -> Array:
    """A postorder of the tree, in which each subtree is a contiguous run with its root last."""
    n = len(parent)
    size, end, order = np.zeros(n + 1, np.int64), np.zeros(n + 1, np.int64), np.empty(n, np.int64)
    for node in range(n):
        size[node] += 1
        size[parent[node]] += size[node]
    end[-1] = n  # The roots' parent, -1, addresses this spare slot.
    for node in range(n - 1, -1, -1):
        end[node] = end[parent[node]] - 1
        end[parent[node]] -= size[node]
        order[end[node]] = node
    return order


@kernel
def _column_counts(indptr: Array, columns: Array, parent: Array) -> Array:
    """The number of entries in each column of the Cholesky factor, the diagonal included."""
    n = len(parent)
    counts, seen = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for row in range(n):
        counts[row], seen[row] = 1, row
        for entry in range(indptr[row], indptr[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                counts[node] += 1
                seen[node] = row
                node = parent[node]
    return counts


@kernel
def _merge_columns(parent: Array, counts: Array) -> Array:
    """Merge columns into supernodes, and return `Supernodes.first`.

    A column joins the run before it if that stores few zeros, since wide panels suit BLAS.
    """
    n = len(parent)
    first, n_runs, entries = np.zeros(n + 1, np.int64), 0, counts[0]
    column = 1
    while column < n:
        end, added = column + 1, counts[column]
        while end < n and parent[end - 1] == end and counts[end - 1] == counts[end] + 1:
            added += counts[end]
            end += 1
        width = end - first[n_runs]
        stored = width * (width - 1) // 2 + width * counts[end - 1]
        allowed = _ZEROS[(width > _WIDTHS[0]) + (width > _WIDTHS[1]) + (width > _WIDTHS[2])]
        if parent[column - 1] == column and stored - entries - added <= allowed * stored:
            entries += added
        else:
            n_runs += 1
            first[n_runs], entries = column, added
        column = end
    first[n_runs + 1] = n
    return first[: n_runs + 2]


@kernel
def _row_structure(
    indptr: Array, columns: Array, owner: Array, parent: Array, start: Array
) -> tuple[Array, Array, Array]:
    """Compute the arrays `rows`, `relative` and `front` of `Supernodes`."""
    n_nodes = len(parent)
    rows, relative = np.empty(start[-1], np.int32), np.zeros(start[-1], np.int32)
    length, front = np.zeros(n_nodes, np.int64), np.zeros(n_nodes + 1, np.int64)
    for row in range(len(owner)):
        rows[start[owner[row]] + length[owner[row]]] = row
        length[owner[row]] += 1
        for entry in range(indptr[row], indptr[row + 1]):
            node = owner[columns[entry]]
            while rows[start[node] + length[node] - 1] != row:
                above = parent[node]
                listed = rows[start[above] + length[above] - 1] == row
                rows[start[node] + length[node]] = row
                relative[start[node] + length[node]] = length[above] - listed
                length[node] += 1
                node = above
    # Only the frontal matrices on one path from a root are in use at any time.
    for node in range(n_nodes - 1, -1, -1):
        if parent[node] >= 0:
            front[node] = front[parent[node]] + length[parent[node]] ** 2
        front[-1] = max(front[-1], front[node] + length[node] ** 2)
    return rows, relative, front


@kernel
def _positions(nodes: Supernodes, owner: Array, rows: Array, columns: Array) -> Array:
    found = np.empty(len(rows), np.int64)
    for entry in range(len(rows)):
        s = owner[columns[entry]]
        low, high = nodes.start[s], nodes.start[s + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if nodes.rows[middle] < rows[entry]:
                low = middle + 1
            else:
                high = middle
        height = nodes.start[s + 1] - nodes.start[s]
        place = (columns[entry] - nodes.first[s]) * height + low - nodes.start[s]
        found[entry] = nodes.panel[s] + place if nodes.rows[low] == rows[entry] else -1
    return found
