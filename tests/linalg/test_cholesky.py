import os
import sys
from contextlib import closing
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg._linalg import Gram, Pattern, analyse, solvers, symbolic, tasks
from sklearn_typeg._runtime import single_threaded_blas
from sklearn_typeg._threads import Team, own

needs_cholmod = pytest.mark.skipif(
    not (find_spec("sksparse") or os.environ.get("SKLEARN_TYPEG_REQUIRE_CHOLMOD")),
    reason="scikit-sparse is not installed",
)
each_solver = pytest.mark.parametrize(
    "solver", ["builtin", pytest.param("cholmod", marks=needs_cholmod)]
)


def random_root(n, density, seed):
    rng = np.random.default_rng(seed)
    return sparse.csr_array(
        rng.normal(size=(n, n)) * (rng.random((n, n)) < density) + 4 * np.eye(n)
    )


@each_solver
@pytest.mark.parametrize(("n", "density"), [(1, 0), (7, 0), (40, 1), (90, 0.01), (300, 0.01)])
@pytest.mark.parametrize("block", [1, 3])
def test_matches_dense_algebra(solver, n, density, block):
    root = random_root(n, density, n)
    matrix = sparse.kron(root.T @ root, np.eye(block) + 0.3, "csr")
    dense, pattern = matrix.toarray(), Pattern(matrix)
    factor, inverse = (
        analyse(pattern, np.random.default_rng(0).random((n, block)), solver).factor(
            pattern.values(matrix)
        ),
        np.linalg.inv(dense),
    )
    assert_allclose(factor.log_det, np.linalg.slogdet(dense)[1])
    assert_allclose(factor.solve(np.eye(len(dense))), inverse, atol=1e-10)
    assert_allclose(factor.solve(dense[0]), np.eye(len(dense))[0], atol=1e-10)
    assert_allclose(factor.selected_inverse(), inverse[pattern.rows, pattern.columns], atol=1e-10)
    draws = factor.draw(np.eye(len(dense)))
    assert_allclose(draws @ draws.T, inverse, atol=1e-10)
    rows = matrix[[0, len(dense) // 2]]
    assert_allclose(factor.covariance_of(rows), rows @ inverse @ rows.T, atol=1e-8)


@each_solver
def test_indefinite_matrix_is_an_error(solver):
    matrix = sparse.csr_array([[1.0, 2], [2, 1]])
    with pytest.raises(np.linalg.LinAlgError):
        analyse(Pattern(matrix), np.eye(2), solver).factor(Pattern(matrix).values(matrix))


def test_gram_products():
    K, weights = random_root(50, 0.05, 0), np.linspace(1, 2, 50)
    pattern = Pattern(abs(K).T @ abs(K))
    gram, dense = Gram(K, pattern), K.toarray()
    S = dense.T * weights @ dense
    assert_allclose(pattern.matrix(gram.product(K.data, weights)).toarray(), S, atol=1e-12)
    product, diagonal = gram.times(K.data, S[pattern.rows, pattern.columns])
    assert_allclose(product, (dense @ S)[K.nonzero()])
    assert_allclose(diagonal, np.diag(dense @ S @ dense.T))


@needs_cholmod
@pytest.mark.slow
def test_both_solvers_give_the_same_fit(weather):
    ours, theirs = (
        MaternSPDERegressor(solver=name).fit(*weather) for name in ("builtin", "cholmod")
    )
    assert_allclose(ours.log_likelihood_, theirs.log_likelihood_, rtol=1e-9)
    assert_allclose(ours.predict(weather[0], True), theirs.predict(weather[0], True), rtol=1e-6)


@needs_cholmod
@pytest.mark.slow
def test_so_they_do_on_data_without_noise():
    """The diagonal of this precision spans so many orders that it passes for nearly singular."""
    X = np.random.default_rng(0).random((150, 2))
    y, arguments = np.sin(3 * X[:, 0]) + X[:, 1] ** 2, {"nu": 3, "fixed": {"nugget_std": 0}}
    model = MaternSPDERegressor(solver="cholmod", **arguments).fit(X[:100], y[:100])
    assert_allclose(model.predict(X[100:]), y[100:], atol=0.01)


def test_missing_cholmod_names_the_remedy(weather, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(ImportError, match="solver='builtin'"):
        MaternSPDERegressor(solver="cholmod").fit(*weather)
    assert MaternSPDERegressor().fit(*weather).converged_


@needs_cholmod
def test_unknown_cholmod_version_is_refused(weather, monkeypatch):
    monkeypatch.setattr(solvers.metadata, "version", lambda _: "0.6.0")
    with pytest.raises(ImportError, match=r"not 0\.6\.0"):
        MaternSPDERegressor(solver="cholmod").fit(*weather)


@pytest.mark.parametrize("shape", [(127, 127), (15, 15, 15)])
def test_the_order_fills_in_no_more_than_a_grids_own_nested_dissection(shape):
    def halves(box):
        axis = int(np.argmax(box.shape))
        if box.size < 3:
            return box.ravel().tolist()
        left, middle, right = np.split(box, box.shape[axis] // 2 + np.array([0, 1]), axis)
        return halves(left) + halves(right) + middle.ravel().tolist()

    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    tree = KDTree(points)
    pattern = Pattern(
        tree.sparse_distance_matrix(tree, 1.1, output_type="coo_matrix") + sparse.eye(len(points))
    )
    ours = analyse(pattern, points)
    assert sorted(ours.order) == list(range(len(points)))
    textbook = np.array(halves(np.arange(len(points)).reshape(shape)))
    with mock.patch.object(symbolic, "nested_dissection", return_value=textbook):
        assert ours.nodes.panel[-1] < 1.1 * analyse(pattern, points).nodes.panel[-1]


def test_a_line_does_not_fill_in():
    shuffled = np.random.default_rng(0).permutation(500)
    path = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(500, 500), format="csr")
    nodes = analyse(Pattern(path[shuffled][:, shuffled]), 1.0 * shuffled[:, None]).nodes
    assert (np.diff(nodes.start) - np.diff(nodes.first)).max() == 1


def lattice(shape):
    """A matrix with the stencil of a precision, and its points."""
    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    tree = KDTree(points)
    near = tree.sparse_distance_matrix(tree, 1.1, output_type="coo_matrix")
    root = sparse.csr_array(near) * -1.0 + sparse.diags_array(np.linspace(6.1, 7, len(points)))
    return sparse.csr_array(root @ root), points


def everything(matrix, points, n_threads):
    pattern, rhs = Pattern(matrix), np.random.default_rng(0).normal(size=(len(points), 3))
    team = Team(n_threads, single_threaded_blas)
    with mock.patch.object(own, "team", team), closing(team):
        factor = analyse(pattern, points).factor(pattern.values(matrix))
        return factor.log_det, factor.solve(rhs), factor.draw(rhs), factor.selected_inverse()


@pytest.mark.parametrize("shape", [(30, 40), (9, 10, 11)])
@pytest.mark.parametrize("copies", [1, 2])
def test_tasks_and_bands_equal_dense_algebra_on_any_number_of_threads(shape, copies, monkeypatch):
    for name, small in {"_GRAIN": 2e4, "_BAND": 16, "_LONG_SOLVE": 0}.items():
        monkeypatch.setattr(tasks, name, small)
    matrix, points = lattice(shape)
    matrix = sparse.csr_array(sparse.block_diag([matrix] * copies))
    points = np.vstack([points + 99 * k for k in range(copies)])
    pattern, inverse = Pattern(matrix), np.linalg.inv(matrix.toarray())
    assert all(root.children for root in analyse(pattern, points).schedule._roots)

    log_det, solved, drawn, selected = alone = everything(matrix, points, 1)
    rhs = np.random.default_rng(0).normal(size=(len(points), 3))
    assert_allclose(log_det, -np.linalg.slogdet(inverse)[1])
    assert_allclose(solved, inverse @ rhs, atol=1e-10)
    assert_allclose(drawn.T @ matrix @ drawn, rhs.T @ rhs)
    assert_allclose(selected, inverse[pattern.rows, pattern.columns], atol=1e-10)
    for n_threads in (2, 5):
        assert all(map(np.array_equal, everything(matrix, points, n_threads), alone))
    with pytest.raises(np.linalg.LinAlgError):
        everything(matrix - 3 * sparse.eye_array(len(points)) * matrix.max(), points, 3)
