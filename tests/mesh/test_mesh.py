import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import finite_elements, grid_mesh, projector
from scipy.spatial import KDTree

from sklearn_typeg import MaternSPDERegressor, Mesh
from sklearn_typeg._mesh import Elements, Triangulation
from sklearn_typeg._mesh.frame import to_lonlat, to_vectors
from sklearn_typeg._windows.tiling import Boxes


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_matrices_and_location_match_a_direct_computation(dimension):
    rng = np.random.default_rng(dimension)
    mesh = Mesh.from_points(rng.random((20, dimension)), n_nodes=200)
    inner = Triangulation(mesh.nodes, mesh.cells)
    elements, (h, G) = Elements(inner), finite_elements(mesh.nodes, mesh.cells)
    slopes, volumes = elements.gradient()
    assert_allclose(elements.h, h)
    assert_allclose(elements.stiffness.toarray(), G, atol=1e-8)
    assert_allclose((slopes.T * volumes @ slopes).toarray(), G, atol=1e-8)
    points = rng.uniform(-2, 3, (300, dimension))
    assert_allclose(
        inner.locate(points).projector(mesh.n_nodes).toarray(), projector(mesh, points), atol=1e-9
    )


def test_location_respects_holes():
    whole = grid_mesh(9, 0, 8)
    cells = whole.cells[np.abs(whole.nodes[whole.cells].mean(axis=1) - 4).max(axis=1) > 2]
    inside = (
        Triangulation(whole.nodes, cells)
        .locate(np.array([[4.0, 4], [1, 1], [2, 4], [9, 9]]))
        .inside
    )
    assert inside.tolist() == [False, True, True, False]


def test_sites_are_nodes_and_the_mesh_extends_beyond_them(weather):
    X = weather[0]
    mesh = Mesh.from_points(X)
    assert np.mean(KDTree(mesh.nodes).query(X)[0] < 1e-9) > 0.85
    assert (np.ptp(mesh.nodes, axis=0) > 2 * np.ptp(X, axis=0)).all()
    assert mesh.n_nodes < 1500
    assert_allclose(Mesh.from_points(X[::-1]).nodes, mesh.nodes)


@pytest.mark.parametrize("n_nodes", [300, 3000])
def test_node_count_is_met_roughly(weather, n_nodes):
    assert Mesh.from_points(weather[0], n_nodes=n_nodes).n_nodes == pytest.approx(n_nodes, rel=0.2)


def test_global_mesh_has_the_area_and_eigenvalues_of_the_sphere():
    sites = to_lonlat(np.random.default_rng(0).normal(size=(300, 3)))
    mesh = Mesh.from_points(sites, geometry="lonlat", n_nodes=1000)
    inner = Triangulation(to_vectors(mesh.nodes), mesh.cells)
    elements = Elements(inner)
    assert inner.closed
    assert inner.locate(to_vectors(np.array([[0.0, 90], [0, -90], [180, 0]]))).inside.all()
    assert_allclose(elements.h.sum(), 4 * np.pi, rtol=0.01)
    scaled = elements.stiffness.toarray() / np.sqrt(np.outer(elements.h, elements.h))
    assert_allclose(np.linalg.eigvalsh(scaled)[:9], [0] + [2] * 3 + [6] * 5, rtol=0.02, atol=1e-9)


def test_harmless_defects_are_mended():
    clean = grid_mesh(4)
    nodes, cells = clean.nodes, clean.cells
    for mesh in (
        Mesh(nodes, cells + 1),
        Mesh(nodes.tolist(), cells.astype(float)),
        Mesh(np.column_stack([nodes, np.zeros(16)]), cells),
        Mesh(np.vstack([nodes, [9, 9]]), cells),
        Mesh(nodes, np.vstack([cells, [0, 1, 2], cells[0, ::-1]])),
    ):
        assert_array_equal(mesh.nodes, nodes)
        assert_array_equal(mesh.cells, cells)


@pytest.mark.parametrize(
    ("nodes", "cells", "message"),
    [
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "NaN"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1, 5]], "there are 3 nodes"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1]], "cells of 3"),
        ([[0, 0], [1, 0], [0, 1]], [[0, 1, 1.5]], "whole"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "flat"),
    ],
)
def test_other_defects_are_named(nodes, cells, message):
    with pytest.raises(ValueError, match=message):
        Mesh(nodes, cells)


def test_boxes_tile_the_sphere_with_equal_areas_and_measure_true_distances():
    points = to_lonlat(np.random.default_rng(0).normal(size=(20_000, 3)))
    boxes = Boxes.covering(points, 2000, True)
    heights = np.sin(np.radians(boxes.upper[:, 1])) - np.sin(np.radians(boxes.lower[:, 1]))
    assert_allclose(
        6371**2 * heights * np.radians(boxes.upper - boxes.lower)[:, 0], 2000**2, rtol=0.1
    )
    own = [rows for rows, _ in boxes.near(points, 0)]
    assert_array_equal(np.sort(np.concatenate(own)), np.arange(len(points)))
    for box, (rows, distance) in list(enumerate(boxes.near(points, 1000)))[::9]:
        fill = np.stack(np.meshgrid(*np.linspace(boxes.lower[box], boxes.upper[box], 150).T), -1)
        chord = KDTree(to_vectors(fill.reshape(-1, 2))).query(
            to_vectors(points), distance_upper_bound=0.3
        )[0]
        assert_allclose(distance, 6371 * chord[rows], atol=30)
        assert set(np.flatnonzero(6371 * chord < 970)) <= set(rows)


@pytest.mark.slow
def test_a_large_mesh_works_where_the_default_integer_has_32_bits(monkeypatch):
    def narrow(*arguments, dtype=None, arange=np.arange):
        numbers = arange(*arguments, dtype=dtype)
        return numbers.astype(np.int32) if dtype is None and numbers.dtype == np.int64 else numbers

    mesh, points = grid_mesh(230, 0, 1), np.random.default_rng(0).random((500, 2))
    fixed = {"kappa": 5, "sigma": 1, "nugget_std": 0.1}
    model = MaternSPDERegressor(mesh=mesh, fixed=fixed)
    expected = model.fit(points, points[:, 0]).predict(points)
    monkeypatch.setattr(np, "arange", narrow)
    assert_allclose(model.fit(points, points[:, 0]).predict(points), expected)
