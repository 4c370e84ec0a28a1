import numpy as np
import pytest
from fields import surface, survey
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.linear_model import LinearRegression
from sklearn.metrics.pairwise import haversine_distances

import sklearn_typeg as st
from sklearn_typeg._fitted import variogram
from sklearn_typeg.plotting import plot_variogram


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def drawn(ax):
    """Each direction's empirical points, and the fitted curve at their lags."""
    for dots, line in zip(ax.collections, ax.lines):
        lag, empirical = np.asarray(dots.get_offsets()).T
        yield lag, empirical, np.interp(lag, *line.get_data())


@pytest.mark.parametrize("geometry", ["euclidean", "lonlat"])
def test_it_is_matheron_s_estimate_of_the_residuals_within_replicates(geometry):
    sites, y, _, _ = survey()
    year, slope = np.arange(150) % 2, np.arange(150) % 7
    sites, y = sites + np.array([179.5, 50]), np.exp(y + 0.3 * slope)
    model = st.MaternSPDERegressor(
        replicate=2, geometry=geometry, warp="log", anisotropy=False
    ).fit(np.column_stack([sites, year, slope]), y)
    distance, reach = pdist(sites), 0.5
    if geometry == "lonlat":
        arcs = haversine_distances(np.radians(sites[:, ::-1]))[np.triu_indices(150, 1)]
        distance, reach = 2 * 6371 * np.sin(arcs / 2), 40
    halves = pdist((model.warp_(y) - model.coef_ * slope)[:, None]) ** 2 / 2
    bins = np.where(pdist(year[:, None]) == 0, distance // (reach / 6), -1)
    ax = plot_variogram(model, max_lag=reach, bins=6)
    ((lag, empirical, fitted),) = drawn(ax)
    assert_allclose(lag, [distance[bins == k].mean() for k in range(6)])
    assert_allclose(empirical, [halves[bins == k].mean() for k in range(6)])
    expected = model.nugget_std_**2 + model.covariance(0) - model.covariance(lag)
    assert_allclose(fitted, expected, rtol=2e-3)
    assert "warped" in ax.get_ylabel()


def test_directions_follow_the_anisotropy_also_on_a_sample_of_the_pairs(monkeypatch):
    monkeypatch.setattr(variogram, "_MOST_PAIRS", 30_000)
    rng, turn = np.random.default_rng(0), np.radians(30)
    X = rng.random((1200, 2))
    along = X @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    y = surface(0, [0.12, 0.03], nu=1)(along) + rng.normal(0, 0.2, 1200)
    ax = plot_variogram(st.MaternSPDERegressor(nu=1, long_range=False).fit(X, y))
    angles = [int(text.get_text()[3:-1]) for text in ax.get_legend().get_texts()]
    assert_allclose(angles, [30, 120], atol=5)
    (long, *_), (short, *_) = each = list(drawn(ax))
    assert_allclose(long[-1] / short[-1], 4, rtol=0.25)
    for _, empirical, fitted in each:
        assert np.median(np.abs(empirical / fitted - 1)) < 0.2


@pytest.mark.slow
def test_other_models():
    X, y, _, _ = survey(n=80)
    dense = st.MultivariateMaternRegressor(nu=1)
    for model, output in [
        (st.TypeGFieldRegressor(n_draws=5, random_state=0).fit(X, np.maximum(y, 0)), 0),
        (st.RegressionKriging(LinearRegression(), dense).fit(X, y), 0),
        (st.SPDESystemRegressor().fit(X, np.column_stack([y**2, 100 * y])), 1),
        (dense.set_params(model="independent").fit(X, np.outer(y, 3.0 ** np.arange(9))), 8),
    ]:
        for _, empirical, fitted in drawn(plot_variogram(model, output=output)):
            assert 0.4 < np.median(empirical / fitted) < 2
    with pytest.raises(ValueError, match="no single field"):
        plot_variogram(st.MovingWindowRegressor(dense).fit(X, y))
    with pytest.raises(ValueError, match="No two sites"):
        plot_variogram(dense, max_lag=1e-6)
