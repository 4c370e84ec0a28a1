"""Numeric kernels on supernodal panels.

Each supernode's panel is [L11; L21], with L11 its w x w lower triangle and L21 the r rows below;
h = w + r. A kernel works on a run of supernodes that is a subtree, or on a band of one supernode,
so that `tasks` can share them out. Inner loops cast their indices to unsigned, which spares the
test for negative indices and lets the compiler vectorise them.
"""

import numpy as np

from .._kernels import kernel
from .._typing import Array
from .blas import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    at,
    gemm,
    potrf,
    ref,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)
from .symbolic import Entries, Supernodes

_FIRST = np.int64(0)
"""Zero as a 64-bit integer. A literal zero would make numba compile a kernel a second time."""


@kernel
def scatter(
    nodes: Supernodes, begin: int, end: int, entries: Entries, values: Array, panels: Array
) -> None:
    """Fill the panels of supernodes `begin` to `end` with the matrix's `values`, and zeros."""
    for s in range(begin, end):
        for i in range(nodes.panel[s], nodes.panel[s + 1]):
            panels[np.uint64(i)] = 0.0
        for k in range(entries.start[s], entries.start[s + 1]):
            panels[np.uint64(entries.place[k])] = values[np.uint64(entries.slot[k])]


@kernel
def factorise(nodes: Supernodes, begin: int, end: int, panels: Array, work: Array) -> bool:
    """Overwrite a subtree's panels with their Cholesky factor; False unless positive definite.

    Multifrontal: each supernode passes the Schur complement -L21 L21' on to its parent. The last
    supernode's complement is left at the start of `work`.
    """
    begun, base = np.zeros(end - begin, np.int32), nodes.front[end - 1]
    for s in range(begin, end):
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        panel, update, p = panels[nodes.panel[s] :], work[nodes.front[s] - base :], nodes.parent[s]
        if not pivot(panel, w, h):
            return False
        if h == w:
            continue
        solve_rows(panel, w, h, _FIRST, h - w)
        update_columns(panel, w, h, _FIRST, h - w, 1.0 * begun[s - begin], update)
        if p < end:
            pw, ph = nodes.first[p + 1] - nodes.first[p], nodes.start[p + 1] - nodes.start[p]
            parents = work[nodes.front[p] - base :]
            if not begun[p - begin]:
                begun[p - begin] = 1
                for i in range((ph - pw) ** 2):
                    parents[np.uint64(i)] = 0.0
            places = nodes.relative[nodes.start[s] + w : nodes.start[s + 1]]
            extend_add(update, places, panels[nodes.panel[p] :], pw, ph, parents)
    return True


@kernel
def pivot(panel: Array, w: int, h: int) -> bool:
    """Overwrite a panel's top block with its factor L11; False unless it is positive definite."""
    status = np.zeros(1, np.int64)
    potrf(ref(LOWER), ref(w), at(panel, 0), ref(h), at(status, 0))
    return status[0] == 0


@kernel
def solve_rows(panel: Array, w: int, h: int, a: int, b: int) -> None:
    """Compute rows a to b of L21 = Q21 L11^-T, in place in the panel."""
    l11, l21, ld = at(panel, 0), at(panel, w + a), ref(h)
    trsm(
        ref(RIGHT),
        ref(LOWER),
        ref(TRANSPOSED),
        ref(PLAIN),
        ref(b - a),
        ref(w),
        ref(1.0),
        l11,
        ld,
        l21,
        ld,
    )


@kernel
def update_columns(
    panel: Array, w: int, h: int, a: int, b: int, keep: float, update: Array
) -> None:
    """Compute columns a to b of a supernode's Schur update, an r x r lower triangle.

    They become `keep` times their value in `update`, less L21 L21'.
    """
    r, band, ld, minus = h - w, at(panel, w + a), ref(h), ref(-1.0)
    plain, width = ref(PLAIN), ref(b - a)
    syrk(
        ref(LOWER), plain, width, ref(w), minus, band, ld, ref(keep), at(update, a * r + a), ref(r)
    )
    if b < r:
        rest, below = at(panel, w + b), at(update, a * r + b)
        gemm(
            plain,
            ref(TRANSPOSED),
            ref(r - b),
            width,
            ref(w),
            minus,
            rest,
            ld,
            band,
            ld,
            ref(keep),
            below,
            ref(r),
        )


@kernel
def extend_add(update: Array, places: Array, panel: Array, w: int, h: int, parents: Array) -> None:
    """Add a child's update to its parent's panel and update, in which its rows have `places`."""
    r = len(places)
    for j in range(r):
        if places[j] < w:
            start = places[j] * h
            for i in range(j, r):
                panel[np.uint64(start + places[np.uint64(i)])] += update[np.uint64(j * r + i)]
        else:
            start = (places[j] - w) * (h - w) - w
            for i in range(j, r):
                parents[np.uint64(start + places[np.uint64(i)])] += update[np.uint64(j * r + i)]


@kernel
def invert(
    nodes: Supernodes,
    begin: int,
    end: int,
    panels: Array,
    work: Array,
    entries: Entries,
    out: Array,
) -> None:
    """Write to `out` a subtree's `entries` of the inverse S, given its root's S22 in `work`.

    From the root down, with U = L21 L11^-1 and S22 taken from the parent (Takahashi's equations):
    S21 = -S22 U and S11 = L11^-T L11^-1 - U' S21. Each supernode's h x h front holds the three.
    """
    largest, base = 0, nodes.front[end - 1]
    for s in range(begin, end):
        largest = max(largest, nodes.panel[s + 1] - nodes.panel[s])
    copy = np.empty(largest)
    for s in range(end - 1, begin - 1, -1):
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        front, p = work[nodes.front[s] - base :], nodes.parent[s]
        if 0 <= p < end:
            places = nodes.relative[nodes.start[s] + w : nodes.start[s + 1]]
            gather(
                work[nodes.front[p] - base :], nodes.start[p + 1] - nodes.start[p], places, front, w
            )
        invert_pivot(panels[nodes.panel[s] :], w, h, copy)
        scale_rows(copy, w, h, _FIRST, h - w)
        invert_columns(copy, w, h, _FIRST, w, front)
        for k in range(entries.start[s], entries.start[s + 1]):
            out[entries.slot[k]] = front[entries.place[k] - nodes.panel[s]]


@kernel
def gather(parents: Array, height: int, places: Array, front: Array, w: int) -> None:
    """Copy the block S22 of the inverse from the parent's front into a supernode's `front`."""
    r = len(places)
    for j in range(r):
        source, target = places[j] * height, (w + j) * (w + r) + w
        for i in range(j, r):
            front[np.uint64(target + i)] = parents[np.uint64(source + places[np.uint64(i)])]


@kernel
def invert_pivot(panel: Array, w: int, h: int, copy: Array) -> None:
    """Copy a panel, with L11^-1 in place of L11."""
    for i in range(w * h):
        copy[np.uint64(i)] = panel[np.uint64(i)]
    trtri(ref(LOWER), ref(PLAIN), ref(w), at(copy, 0), ref(h), ref(0))


@kernel
def scale_rows(copy: Array, w: int, h: int, a: int, b: int) -> None:
    """Overwrite rows a to b of L21 with U = L21 L11^-1, in a copy from `invert_pivot`."""
    plain, inverse, u, ld = ref(PLAIN), at(copy, 0), at(copy, w + a), ref(h)
    trmm(ref(RIGHT), ref(LOWER), plain, plain, ref(b - a), ref(w), ref(1.0), inverse, ld, u, ld)


@kernel
def invert_columns(copy: Array, w: int, h: int, a: int, b: int, front: Array) -> None:
    """Compute columns a to b of the inverse in `front`: S21, and S11 from the diagonal down."""
    plain, flip, one, zero, minus = ref(PLAIN), ref(TRANSPOSED), ref(1.0), ref(0.0), ref(-1.0)
    inverse, u, ld, r = at(copy, a * h + a), at(copy, a * h + w), ref(h), ref(h - w)
    s11, s21, s22 = at(front, a * h + a), at(front, a * h + w), at(front, w * h + w)
    rows, columns = ref(w - a), ref(b - a)
    gemm(flip, plain, rows, columns, rows, one, inverse, ld, inverse, ld, zero, s11, ld)
    if h > w:
        symm(ref(LEFT), ref(LOWER), r, columns, minus, s22, ld, u, ld, zero, s21, ld)
        gemm(flip, plain, rows, columns, r, minus, u, ld, s21, ld, one, s11, ld)


@kernel
def substitute(
    nodes: Supernodes, begin: int, end: int, rows: Array, panels: Array, x: Array, transposed: bool
) -> None:
    """Overwrite each row of x with L^-1 x, or with L^-T x, for the supernodes of one subtree.

    `rows` is laid out like `Supernodes.rows`, but holds indices into a row of x.
    """
    local = np.empty(x.shape[1])
    for step in range(end - begin):
        s = end - 1 - step if transposed else begin + step
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        start, top = nodes.start[s], nodes.panel[s]
        for k in range(len(x)):
            for i in range(h):
                local[i] = x[k, np.uint32(rows[np.uint64(start + i)])]
            if transposed:
                for j in range(w - 1, -1, -1):
                    diagonal, total = top + j * h + j, 0.0
                    for i in range(1, h - j):
                        total += panels[np.uint64(diagonal + i)] * local[np.uint64(j + i)]
                    local[j] = (local[j] - total) / panels[diagonal]
            else:
                for j in range(w):
                    diagonal = top + j * h + j
                    solved = local[j] = local[j] / panels[diagonal]
                    for i in range(1, h - j):
                        local[np.uint64(j + i)] -= panels[np.uint64(diagonal + i)] * solved
            for i in range(w if transposed else h):
                x[k, np.uint32(rows[np.uint64(start + i)])] = local[i]


@kernel
def solve_columns(nodes: Supernodes, panels: Array, x: Array, order: Array, forward: bool) -> None:
    """Overwrite the columns of x with L^-1 or L^-T times them. BLAS sees x as its transpose.

    Only the supernodes in `order` are visited.
    """
    (n, count), flat = x.shape, x.reshape(-1)
    below = np.empty(n * count)
    right, lower, one, ld = ref(RIGHT), ref(LOWER), ref(1.0), ref(count)
    plain, flip, zero, rest = ref(PLAIN), ref(TRANSPOSED), ref(0.0), at(below, 0)
    for s in order:
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        rows = nodes.rows[nodes.start[s] + w : nodes.start[s + 1]]
        l11, l21 = at(panels, nodes.panel[s]), at(panels, nodes.panel[s] + w)
        block, width, height, depth = at(flat, nodes.first[s] * count), ref(w), ref(h), ref(h - w)
        if forward:
            trsm(right, lower, flip, plain, ld, width, one, l11, height, block, ld)
            gemm(plain, flip, ld, depth, width, one, block, ld, l21, height, zero, rest, ld)
            for i in range(h - w):
                for k in range(count):
                    flat[np.uint64(rows[i] * count + k)] -= below[np.uint64(i * count + k)]
        else:
            for i in range(h - w):
                for k in range(count):
                    below[np.uint64(i * count + k)] = flat[np.uint64(rows[i] * count + k)]
            gemm(plain, plain, ld, width, depth, ref(-1.0), rest, ld, l21, height, one, block, ld)
            trsm(right, lower, plain, plain, ld, width, one, l11, height, block, ld)
