"""Sharing a factorisation, its selected inverse and its solves among threads.

Subtrees of the supernodes are independent. Small ones are one task each, and a supernode above
them is a task of its own, whose large products are cut into bands. The cuts follow from the
pattern alone, so the rounding is the same on any number of threads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from .._threads import in_parallel
from .._typing import Array
from . import supernodal
from .symbolic import Entries, Supernodes

_SHARE = 1 / 24
"""The least share of all the work for which a subtree is worth a task."""
_GRAIN = 1.5e7
"""The fewest arithmetic operations for which a subtree or a band is worth a task."""
_PER_ENTRY = 30
"""The cost of moving one entry of a frontal matrix, in arithmetic operations."""
_PER_SUPERNODE = 5e4
"""The cost of calling BLAS for one supernode, in arithmetic operations."""
_BAND = 160
"""The rows or columns in a band of a large product. Narrower bands would slow BLAS down."""
_LONG_SOLVE = 2e6
"""The entries read by a solve below which it is over before another thread could wake."""


@dataclass(frozen=True)
class Subtrees:
    """Supernodes `begin` to `end`: whole subtrees, or one supernode above its `children`."""

    begin: int
    end: int
    children: list["Subtrees"]
    columns: slice
    rows: Array
    """The indices of the task's columns, and then of the last supernode's rows below them."""
    places: Array
    """The position among the parent's rows of each of the `rows` below the task's columns."""
    workspace: int

    @property
    def width(self) -> int:
        return len(self.rows) - len(self.places)


class Schedule:
    """The tree of tasks for one pattern, which factorises, inverts and solves in parallel."""

    def __init__(self, nodes: Supernodes, entries: Entries) -> None:
        self._nodes, self._entries = nodes, entries
        widths, heights = np.diff(nodes.first), np.diff(nodes.start)
        work = (1.0 * widths + _PER_ENTRY) * heights * (heights - widths / 2) + _PER_SUPERNODE
        self._tops = nodes.front[:-1] + heights**2
        self._local_rows = nodes.rows.copy()
        self._whole = self._task(0, len(work), [])
        self._roots = [self._whole]
        if work.sum() > 4 * _GRAIN:
            self._roots = self._split(work, max(_SHARE * work.sum(), _GRAIN))

    def factorise(self, values: Array) -> Array:
        """The panels of the Cholesky factor. Raises `LinAlgError` unless positive definite."""
        panels = np.empty(self._nodes.panel[-1])
        in_parallel(partial(self._factorise, values, panels), self._roots)
        return panels

    def invert(self, panels: Array) -> Array:
        """The selected inverse: the inverse's entries on the pattern, from a factor's panels."""
        out = np.empty(len(self._entries.slot))
        in_parallel(partial(self._invert, panels, out, None), self._roots)
        return out

    def substitute(self, panels: Array, x: Array, transposed: bool) -> None:
        """Overwrite each row of x with L^-1 x, or with L^-T x."""
        if len(panels) * len(x) < _LONG_SOLVE or self._roots[0] is self._whole:
            nodes = self._nodes
            supernodal.substitute(nodes, 0, len(nodes.parent), nodes.rows, panels, x, transposed)
        else:
            in_parallel(
                partial(self._backward if transposed else self._forward, panels, x), self._roots
            )

    def _factorise(self, values: Array, panels: Array, task: Subtrees) -> Array:
        """Factorise a task after its children, and return the Schur update for its parent."""
        nodes = self._nodes
        updates = in_parallel(partial(self._factorise, values, panels), task.children)
        supernodal.scatter(nodes, task.begin, task.end, self._entries, values, panels)
        if not updates:
            work = np.empty(task.workspace)
            _check(supernodal.factorise(nodes, task.begin, task.end, panels, work))
            return work
        w, h, update = task.width, len(task.rows), np.zeros(len(task.places) ** 2)
        panel = self._panels_of(task, panels)
        for child in task.children:
            supernodal.extend_add(updates.pop(0), child.places, panel, w, h, update)
        _check(supernodal.pivot(panel, w, h))
        _in_bands(lambda a, b: supernodal.solve_rows(panel, w, h, a, b), h - w, w * w)
        _in_bands(
            lambda a, b: supernodal.update_columns(panel, w, h, a, b, 1.0, update),
            h - w,
            w * (h - w),
        )
        return update

    def _invert(
        self, panels: Array, out: Array, above: tuple[Array, int] | None, task: Subtrees
    ) -> None:
        """Write a task's entries of the selected inverse to `out`, and then its children's.

        `above` is the parent's frontal matrix and its height, or None at a root.
        """
        nodes, entries, s = self._nodes, self._entries, task.end - 1
        w, h = int(nodes.first[s + 1] - nodes.first[s]), int(nodes.start[s + 1] - nodes.start[s])
        front = np.empty(task.workspace)
        if above:
            supernodal.gather(*above, task.places, front, w)
        if not task.children:
            supernodal.invert(nodes, task.begin, task.end, panels, front, entries, out)
            return
        copy, span = np.empty(w * h), slice(*entries.start[[s, s + 1]])
        supernodal.invert_pivot(self._panels_of(task, panels), w, h, copy)
        _in_bands(lambda a, b: supernodal.scale_rows(copy, w, h, a, b), h - w, w * w)
        _in_bands(lambda a, b: supernodal.invert_columns(copy, w, h, a, b, front), w, h * h)
        out[entries.slot[span]] = front[entries.place[span] - nodes.panel[s]]
        in_parallel(partial(self._invert, panels, out, (front, h)), task.children)

    def _forward(self, panels: Array, x: Array, task: Subtrees) -> Array:
        """Solve with L for a task after its children; return what to add to the rows below it."""
        local = np.zeros((len(x), len(task.rows)))
        local[:, : task.width] = x[:, task.columns]
        spills = in_parallel(partial(self._forward, panels, x), task.children)
        for child, spill in zip(task.children, spills):
            local[:, child.places] += spill
        return self._substitute(panels, x, task, local, False)

    def _backward(self, panels: Array, x: Array, task: Subtrees) -> None:
        """Solve with L' for a task, and then for its children."""
        self._substitute(panels, x, task, x.take(task.rows, axis=1), True)
        in_parallel(partial(self._backward, panels, x), task.children)

    def _substitute(
        self, panels: Array, x: Array, task: Subtrees, local: Array, transposed: bool
    ) -> Array:
        """Solve in `local`, which is x at the task's rows, and copy the task's columns to x.

        Returns the part of `local` for the rows below those columns.
        """
        rows = self._local_rows
        supernodal.substitute(self._nodes, task.begin, task.end, rows, panels, local, transposed)
        x[:, task.columns] = local[:, : task.width]
        return local[:, task.width :]

    def _panels_of(self, task: Subtrees, panels: Array) -> Array:
        return panels[self._nodes.panel[task.begin] : self._nodes.panel[task.end]]

    def _split(self, work: Array, grain: float) -> list[Subtrees]:
        """The tasks at the roots of the elimination tree.

        A subtree is split if it forks anywhere into two subtrees of more work than `grain` each.
        """
        count = len(work)
        begins, totals = list(range(count)), np.append(0, np.cumsum(work)).tolist()
        children: list[list[int]] = [[] for _ in range(count + 1)]  # The last has the roots.
        forks = [False] * count
        for s, parent in enumerate(self._nodes.parent.tolist()):
            if subtrees := children[s]:
                begins[s] = begins[subtrees[0]]
                heavy = sum(totals[k + 1] - totals[begins[k]] > grain for k in subtrees)
                forks[s] = heavy > 1 or any(forks[k] for k in subtrees)
            children[parent].append(s)

        def task(s: int) -> Subtrees:
            if forks[s]:
                return self._task(s, s + 1, [task(child) for child in children[s]])
            return self._task(begins[s], s + 1, [])

        return [task(root) for root in children[-1]]

    def _task(self, begin: int, end: int, children: list[Subtrees]) -> Subtrees:
        nodes = self._nodes
        columns, span = slice(*nodes.first[[begin, end]]), slice(*nodes.start[[begin, end]])
        below = slice(nodes.start[end - 1] + nodes.first[end] - nodes.first[end - 1], span.stop)
        rows = np.append(np.arange(columns.start, columns.stop), nodes.rows[below])
        self._local_rows[span] = np.searchsorted(rows, nodes.rows[span])
        workspace = int(self._tops[begin:end].max() - nodes.front[end - 1])
        return Subtrees(begin, end, children, columns, rows, nodes.relative[below], workspace)


def _in_bands(work: Callable[[int, int], None], length: int, cost: int) -> None:
    """Run `work` on bands of rows or columns, each of which takes `cost` operations."""
    count = min(-(-length // _BAND), int(length * cost / _GRAIN) + 1)
    cuts = [length * k // count for k in range(count + 1)] if length else []
    in_parallel(lambda band: work(*band), pairwise(cuts))


def _check(succeeded: bool) -> None:
    if not succeeded:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
