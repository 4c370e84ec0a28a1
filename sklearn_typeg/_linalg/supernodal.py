"""Numeric kernels on supernodal panels.

Each supernode's panel is [L11; L21], with L11 its w x w lower triangle and L21 the r rows below;
h = w + r. Inner loops cast their indices to unsigned, which spares the test for negative indices
and lets the compiler vectorise them.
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
from .symbolic import Supernodes


@kernel
def factorise(nodes: Supernodes, panels: Array, work: Array) -> bool:
    """Overwrite a matrix with its Cholesky factor; False if it is not positive definite.

    Multifrontal: each supernode passes the Schur complement -L21 L21' on to its parent.
    """
    info = np.zeros(1, np.int64)
    low, plain, flip = ref(LOWER), ref(PLAIN), ref(TRANSPOSED)
    begun = np.zeros(len(nodes.parent), np.int32)
    for s in range(len(nodes.parent)):
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        r, top, update = h - w, nodes.panel[s], nodes.front[s]
        l11, l21, ld = at(panels, top), at(panels, top + w), ref(h)
        potrf(low, ref(w), l11, ld, at(info, 0))
        if info[0] != 0:
            return False
        if r == 0:
            continue
        trsm(ref(RIGHT), low, flip, plain, ref(r), ref(w), ref(1.0), l11, ld, l21, ld)
        keep = ref(1.0 * begun[s])
        syrk(low, plain, ref(r), ref(w), ref(-1.0), l21, ld, keep, at(work, update), ref(r))

        p = nodes.parent[s]
        pw, ph = nodes.first[p + 1] - nodes.first[p], nodes.start[p + 1] - nodes.start[p]
        pr = ph - pw
        if not begun[p]:
            begun[p] = 1
            for i in range(pr * pr):
                work[np.uint64(nodes.front[p] + i)] = 0.0
        relative = nodes.start[s] + w
        for j in range(r):
            column = nodes.relative[relative + j]
            source = update + j * r
            if column < pw:
                target = nodes.panel[p] + column * ph
                for i in range(j, r):
                    place = target + nodes.relative[np.uint64(relative + i)]
                    panels[np.uint64(place)] += work[np.uint64(source + i)]
            else:
                target = nodes.front[p] + (column - pw) * pr - pw
                for i in range(j, r):
                    place = target + nodes.relative[np.uint64(relative + i)]
                    work[np.uint64(place)] += work[np.uint64(source + i)]
    return True


@kernel
def invert(nodes: Supernodes, panels: Array, work: Array) -> None:
    """Overwrite a Cholesky factor with the inverse S of its matrix, on the same panels.

    From the root down, with U = L21 L11^-1 and S22 taken from the parent (Takahashi's equations):
    S21 = -S22 U and S11 = L11^-T L11^-1 - U' S21.
    """
    info = np.zeros(1, np.int64)
    low, plain, flip = ref(LOWER), ref(PLAIN), ref(TRANSPOSED)
    one, zero, minus = ref(1.0), ref(0.0), ref(-1.0)
    for s in range(len(nodes.parent) - 1, -1, -1):
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        r, top, front = h - w, nodes.panel[s], nodes.front[s]
        l11, u, ld = at(panels, top), at(panels, top + w), ref(h)
        s11, s21, s22 = at(work, front), at(work, front + w), at(work, front + w * h + w)
        trtri(low, plain, ref(w), l11, ld, at(info, 0))
        gemm(flip, plain, ref(w), ref(w), ref(w), one, l11, ld, l11, ld, zero, s11, ld)
        if r > 0:
            p = nodes.parent[s]
            ph, relative = nodes.start[p + 1] - nodes.start[p], nodes.start[s] + w
            for j in range(r):
                source = nodes.front[p] + nodes.relative[relative + j] * ph
                target = front + (w + j) * h + w
                for i in range(j, r):
                    place = source + nodes.relative[np.uint64(relative + i)]
                    work[np.uint64(target + i)] = work[np.uint64(place)]
            trmm(ref(RIGHT), low, plain, plain, ref(r), ref(w), one, l11, ld, u, ld)
            symm(ref(LEFT), low, ref(r), ref(w), minus, s22, ld, u, ld, zero, s21, ld)
            gemm(flip, plain, ref(w), ref(w), ref(r), minus, u, ld, s21, ld, one, s11, ld)
        for i in range(w * h):
            panels[np.uint64(top + i)] = work[np.uint64(front + i)]


@kernel
def substitute(nodes: Supernodes, panels: Array, x: Array, transposed: bool) -> None:
    """Overwrite each row of x with L^-1 x, or with L^-T x."""
    n_nodes = len(nodes.parent)
    local = np.empty(x.shape[1])
    for step in range(n_nodes):
        s = n_nodes - 1 - step if transposed else step
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.start[s + 1] - nodes.start[s]
        start, top = nodes.start[s], nodes.panel[s]
        for k in range(len(x)):
            for i in range(h):
                local[i] = x[k, np.uint32(nodes.rows[np.uint64(start + i)])]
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
                x[k, np.uint32(nodes.rows[np.uint64(start + i)])] = local[i]
