"""The time of a factorisation in our own order, over that in METIS's.

Usage: python benchmarks/ordering.py
"""

import time
from unittest import mock

import numpy as np
import pymetis
from common import show
from threadpoolctl import threadpool_limits

from sklearn_typeg._linalg import analyse, symbolic
from sklearn_typeg._mesh import Elements, Mesher
from sklearn_typeg._model.matern_block import MaternBlock
from sklearn_typeg._terms.matern import MaternOperator


def operators():
    rng = np.random.default_rng(0)

    def block(points, alpha=(2,), spherical=False):
        mesher = Mesher(points if spherical else points - points.mean(axis=0), spherical)
        wanted, budget = mesher.wanted(mesher.extent / 8, 1), mesher.budget(len(points), len(alpha))
        mesh = mesher.triangulate(mesher.affordable(wanted, np.inf, budget).nodes)
        return [MaternBlock(Elements(mesh), np.array(alpha) / 2 - 1, "triangular")], mesher

    for n in (150, 5000, 80_000):
        yield f"plane, {n} sites", MaternOperator(block(rng.random((n, 2)))[0])
    grid = np.indices((250, 150)).reshape(2, -1).T / 300
    yield "plane, grid", MaternOperator(block(grid)[0])
    clusters = rng.random((30, 1, 2)) + rng.normal(size=(30, 500, 2)) * rng.random((30, 1, 1)) / 20
    yield "plane, clusters", MaternOperator(block(clusters.reshape(-1, 2))[0])
    yield "plane, nu = 3", MaternOperator(block(rng.random((5000, 2)), alpha=(4,))[0])
    yield "plane, two outputs", MaternOperator(block(rng.random((5000, 2)), alpha=(2, 2))[0])
    fine, mesher = block(rng.random((20_000, 2)))
    coarse = MaternBlock(Elements(mesher.lattice(mesher.extent / 60)), np.zeros(1), "diagonal")
    yield "plane, two fields", MaternOperator([*fine, coarse])
    for n in (2000, 30_000):
        points = rng.normal(size=(n, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        yield f"sphere, {n} sites", MaternOperator(block(points, spherical=True)[0])
    for n in (300, 5000):
        yield f"cube, {n} sites", MaternOperator(block(rng.random((n, 3)))[0])
    holes = np.c_[np.repeat(rng.random((60, 2)), 30, axis=0), np.tile(np.arange(30) / 100, 60)]
    yield "boreholes", MaternOperator(block(holes)[0])


def metis(graph, points):
    graph = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(graph)[0])


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def compare(operator):
    pattern = operator.pattern
    values = np.where(pattern.rows == pattern.columns, 1e4, 1.0)
    ours, our_analysis = timed(analyse, pattern, operator.points)
    with mock.patch.object(symbolic, "nested_dissection", metis):
        theirs, their_analysis = timed(analyse, pattern, operator.points)
    runs = [[timed(one.factor, values)[1] for one in (ours, theirs)] for _ in range(7)]
    ours_best, theirs_best = np.min(runs, axis=0)
    return {
        "unknowns": pattern.n,
        "METIS ms": 1e3 * theirs_best,
        "factorisation": ours_best / theirs_best,
        "entries": ours.nodes.panel[-1] / theirs.nodes.panel[-1],
        "analysis": our_analysis / their_analysis,
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        compare(next(operators())[1])  # Compiles the kernels.
        show("Ours over METIS's", {name: compare(operator) for name, operator in operators()})
