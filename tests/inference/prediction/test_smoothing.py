"""Spreads that do not show the mesh."""

import pickle

import numpy as np
import pytest
import reference
from fields import surface, survey
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg._inference.prediction import sparse_predictor
from sklearn_typeg._mesh import Elements, Mesher
from sklearn_typeg._mesh.rings import Rings


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_rings_keep_the_nodes_values_and_beat_linear_interpolation(dimension):
    rng = np.random.default_rng(0)
    mesh = Mesher(rng.random((300, dimension)) - 0.5, False).lattice(0.12)
    rings, truth = Rings(mesh, Elements(mesh).pattern), surface(0, [0.5] * dimension, nu=20)
    values = truth(mesh.points)

    def kriged(points):
        location, around = mesh.locate(points), rings.around(np.arange(mesh.n_nodes))
        return rings.interpolate(
            points, location.weights, around, values[around, None], location.nodes
        )[:, 0]

    inner = np.abs(mesh.points).max(axis=1) < 0.5
    assert_allclose(kriged(mesh.points[inner]), values[inner], atol=1e-8)
    new = 0.8 * (rng.random((500, dimension)) - 0.5)
    linear = mesh.locate(new).projector(mesh.n_nodes) @ values
    assert np.std(kriged(new) - truth(new)) < 0.7 * np.std(linear - truth(new))


def roughness(std):
    """The typical change of slope along a line, which the edges of cells dominate."""
    return np.sqrt(np.mean(np.diff(std, 2) ** 2))


def unsmoothed(model, monkeypatch):
    """The same model with the interpolant's own variance, which sags within the cells."""
    monkeypatch.setattr(sparse_predictor, "Smoothed", lambda inner, *_: inner)
    return pickle.loads(pickle.dumps(model))


LINE = np.linspace([0.1, 0.23], [0.9, 0.81], 2000)


def test_in_space_it_has_the_shape_of_exact_kriging_and_has_few_kinks(monkeypatch):
    X, y, _, _ = survey(3, n=100)
    model = MaternSPDERegressor(nu=1, long_range=False).fit(X, y)
    std = model.predict(LINE, True, include_noise=False)[1]
    sagging = unsmoothed(model, monkeypatch).predict(LINE, True, include_noise=False)[1]
    own, cross = (model.covariance(cdist(x, X).ravel()).reshape(len(x), -1) for x in (X, LINE))
    own += model.nugget_std_**2 * np.eye(len(X))
    prior, ones = model.sigma_**2 * np.eye(len(LINE)), np.ones((len(LINE), 1))
    exact = np.sqrt(np.diag(reference.krige(own, y, ones[: len(X)], cross, prior, ones)[3]))
    assert np.corrcoef(std, exact)[0, 1] > 0.95
    assert roughness(std) < 0.5 * roughness(sagging)


@pytest.mark.parametrize("time", [2, 2.5, 7], ids=["on a step", "between two", "ahead"])
@pytest.mark.slow
def test_so_it_has_in_time_where_draws_and_covariances_still_agree_with_it(time, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.tile(rng.random((25, 2)), (6, 1)), np.repeat(np.arange(6), 25)])
    y = surface(0, [0.3, 0.3, 3], nu=1)(X) + 0.1 * rng.standard_normal(len(X))
    model = MaternSPDERegressor(time=2, mesh=230).fit(X, y)
    line = np.c_[LINE, np.full(len(LINE), time)]
    std = model.predict(line, True)[1]
    assert_allclose(np.diag(model.predict(line[::200], return_cov=True)[1]), std[::200] ** 2)
    assert_allclose(model.sample_y(line[::200], 4000, 0).std(axis=1), std[::200], rtol=0.06)
    assert roughness(std) < 0.5 * roughness(unsmoothed(model, monkeypatch).predict(line, True)[1])
