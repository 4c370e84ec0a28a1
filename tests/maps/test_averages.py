import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
from fields import surface, survey
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_typeg as st
from sklearn_typeg._data.quadrature import Quadrature
from sklearn_typeg.maps import block_average

X, y, _, _ = survey(n=80)
RING = shapely.Point(0.6, 0.4).buffer(0.25).difference(shapely.Point(0.6, 0.45).buffer(0.1))
ISLANDS = shapely.box(0.1, 0.1, 0.2, 0.2).union(shapely.box(0.8, 0.8, 0.95, 0.9))
SHAPES = [shapely.box(0.3, 0.6, 0.4, 0.7), RING, ISLANDS, shapely.box(0, 0, 1, 1)]


def pixels(shape, count=1500):
    """About so many centres of a fine grid, within a shape."""
    step, (west, south, east, north) = np.sqrt(shape.area / count), shape.bounds
    axes = (np.arange(a + step / 2, b, step) for a, b in ((west, east), (south, north)))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return grid[shapely.contains_xy(shape, *grid.T)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(hs.integers(0, 10**6), hs.floats(1e-4, 0.2))
def test_the_rule_has_the_area_and_the_centroid_of_any_shape(seed, width):
    path = shapely.LineString(np.random.default_rng(seed).random((5, 2))).buffer(width)
    shapes = np.array(
        [path, RING, shapely.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])]
    )
    rule = Quadrature.of(shapes, np.full(3, 20), np.array([1, 0.3]))
    assert_allclose(np.bincount(rule.polygon, rule.area), shapely.area(shapes))
    centroids = shapely.get_coordinates(shapely.centroid(shapes))
    assert_allclose(rule.weights(False) @ rule.places, centroids)
    assert 20 <= np.bincount(rule.polygon).min() <= np.bincount(rule.polygon).max() < 200


@pytest.mark.slow
def test_against_ordinary_block_kriging():
    model = st.MultivariateMaternRegressor(nu=1).fit(X, y)
    found = block_average(model, SHAPES)

    def covariance(a, b):
        return model.sigma_**2 * reference.matern(cdist(a, b), np.sqrt(8) / model.range_, 1)

    system = np.ones((81, 81))
    system[:80, :80], system[80, 80] = covariance(X, X) + model.nugget_std_**2 * np.eye(80), 0
    for shape, mean, std in zip(SHAPES, found.mean(), found.std()):
        inside = pixels(shape)
        load = np.append(covariance(X, inside).mean(axis=1), 1)
        weights = np.linalg.solve(system, load)
        expected = np.sqrt(covariance(inside, inside).mean() - weights @ load)
        assert abs(mean - weights[:80] @ y) < 0.15 * expected
        assert std == pytest.approx(expected, rel=0.04)


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("arguments", [{}, reference.PLAIN], ids=["default", "plain"])
@pytest.mark.slow
def test_against_the_covariance_with_covariates_replicates_and_outputs(arguments):
    frame = pd.DataFrame(X, columns=["x", "y"]).assign(year=[1, 2] * 40, slope=np.arange(80) % 7)
    Y = np.column_stack([y + frame.slope, y + np.sin(5 * X[:, 0])])
    model = st.MaternSPDERegressor(replicate="year", nu=1, **arguments).fit(frame, Y)
    shapes = [*SHAPES[:3], shapely.box(0.9, 0, 3, 1)]
    polygons = gpd.GeoDataFrame({"slope": [0, 9, 2, 1], "year": [2, 1, 3, 1]}, geometry=shapes)
    found = block_average(model, polygons)
    for k, one in enumerate(polygons.itertuples()):
        rows = pd.DataFrame(pixels(one.geometry, 700), columns=["x", "y"])
        rows = rows.assign(year=one.year, slope=one.slope)
        mean, covariance = model.predict(rows, return_cov=True, include_noise=False)
        std = np.sqrt(covariance.mean(axis=(0, 1)))
        assert (np.abs(found.mean()[k] - mean.mean(axis=0)) < 0.15 * std).all()
        assert_allclose(found.std()[k], std, rtol=0.04)


@pytest.mark.slow
def test_the_true_means_of_known_fields_are_within_the_spread():
    squares = [
        shapely.box(a, b, a + 0.2, b + 0.2) for a, b in np.indices((5, 5)).reshape(2, -1).T / 5
    ]
    inside, errors = np.vstack([pixels(one, 100) for one in squares]), []
    for seed in range(6):
        truth = surface(seed, [0.2, 0.2], nu=1)
        noisy = truth(X) + np.random.default_rng(seed).normal(0, 0.1, len(X))
        found = block_average(st.MaternSPDERegressor(nu=1).fit(X, noisy), squares)
        errors.append((found.mean() - truth(inside).reshape(25, -1).mean(axis=1)) / found.std())
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.2)


def test_a_speck_is_a_point():
    model = st.MaternSPDERegressor().fit(X, y)
    found = block_average(model, shapely.Point(0.5, 0.5).buffer(1e-7))
    expected = model.predict([[0.5, 0.5]], return_std=True, include_noise=False)
    assert_allclose([found.mean(), found.std()], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit takes row")
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (st.MaternSPDERegressor(warp="log", nu=1), np.exp(1.5 * y)),
        (st.TypeGFieldRegressor(n_draws=20, nu=1, warp=False, random_state=0), np.exp(y)),
        (st.TypeGFieldRegressor(n_draws=20, nu=1, random_state=0), np.maximum(y - np.median(y), 0)),
    ],
    ids=["warped", "type G", "censored"],
)
def test_against_joint_draws(model, values):
    found = block_average(model.fit(X, values), SHAPES[:3])
    for k, shape in enumerate(SHAPES[:3]):
        draws = model.sample_y(pixels(shape, 500), 2000, 1, include_noise=False).mean(axis=0)
        assert abs(found.mean()[k] - draws.mean()) < 0.2 * draws.std() + 1e-3
        for q in (0.1, 0.5, 0.9):
            assert abs(found.ppf(q)[k] - np.quantile(draws, q)) < 0.25 * draws.std() + 1e-3
        assert found.std()[k] == pytest.approx(draws.std(), rel=0.15, abs=2e-3)
    assert model.warp is False or (found.ppf(1e-9) >= 0).all()


def test_on_the_sphere_cells_count_by_their_area_and_polygons_are_reprojected():
    lonlat = [170, 20] + [20, 50] * X
    sites = gpd.GeoSeries.from_xy(*lonlat.T, crs=4326)
    model = st.MultivariateMaternRegressor(nu=1).fit(sites, 3 * X[:, 1] + 0.2 * y)
    box = gpd.GeoSeries([shapely.box(175, 25, 185, 65)], crs=4326)
    inside = pixels(box[0], 4000)
    values = model.predict(gpd.GeoSeries.from_xy(*inside.T, crs=4326))
    expected = np.average(values, weights=np.cos(np.radians(inside[:, 1])))
    assert abs(expected - values.mean()) > 0.05
    for polygons in (box, box.segmentize(1).to_crs(3832), list(box)):
        assert_allclose(block_average(model, polygons).mean(), expected, atol=0.005)


def test_through_a_pipeline_many_outputs_and_regression_kriging():
    dense = st.MultivariateMaternRegressor(nu=1, anisotropy=False)
    for model in (
        make_pipeline(StandardScaler(), dense).fit(X, y),
        st.RegressionKriging(LinearRegression(), dense).fit(X, y),
        st.MultivariateMaternRegressor(model="independent", nu=1, anisotropy=False).fit(
            X, np.outer(y, np.arange(1, 10))
        ),
    ):
        mean, covariance = model.predict(pixels(RING, 600), return_cov=True, include_noise=False)
        found, std = block_average(model, RING), np.sqrt(covariance.mean(axis=(0, 1)))
        assert (np.abs(found.mean()[0] - mean.mean(axis=0)) < 0.15 * std).all()
        assert_allclose(found.std()[0], std, rtol=0.04)


def test_bad_polygons():
    model = st.MultivariateMaternRegressor(nu=1).fit(X, y)
    for polygons, message in [
        ([], "is empty"),
        ([RING, None], "number 1 is None"),
        (shapely.Point(0, 0), "give it an area"),
        (5, "must be a GeoDataFrame"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "Self-intersection.*make_valid"),
        (gpd.GeoSeries([RING], crs=32633), "fitted without one"),
    ]:
        with pytest.raises(ValueError, match=message):
            block_average(model, polygons)
    with pytest.warns(UserWarning, match="Check their units"):
        block_average(model, shapely.box(1000, 1000, 1000.1, 1000.1))
    with pytest.raises(ValueError, match="no joint distribution"):
        block_average(st.MovingWindowRegressor(model).fit(X, y), RING)
    with pytest.raises(ValueError, match="but polygons has none"):
        block_average(model.fit(gpd.GeoSeries.from_xy(*X.T, crs=32633), y), gpd.GeoSeries([RING]))


def test_the_mean_of_lognormal_measurements_includes_the_nugget_s_share():
    rng = np.random.default_rng(0)
    sites = rng.random((200, 2))
    values = np.exp(np.sin(5 * sites[:, 0]) + 0.7 * rng.standard_normal(200))
    model, parcel = (
        st.MaternSPDERegressor(warp="log").fit(sites, values),
        shapely.box(0, 0, 0.2, 0.2),
    )
    cells = np.mgrid[0.005:0.2:0.01, 0.005:0.2:0.01].reshape(2, -1).T
    centre, terms = np.median(values), model.predict_terms(cells)
    logs, spread = (
        (terms["intercept"].mean + terms["field"].mean) / centre - 1,
        model.nugget_std_ / centre,
    )
    without_noise = centre * np.exp(logs).mean()
    assert np.exp(spread**2 / 2) > 1.2
    for include_noise in (False, True):
        mean = block_average(model, parcel, include_noise=include_noise).mean()
        assert_allclose(mean, model.predict(cells).mean(), rtol=0.005)
        assert_allclose(mean, without_noise * np.exp(spread**2 / 2), rtol=0.05)


@pytest.mark.parametrize("kind", ["plain", "censored"])
@pytest.mark.slow
def test_the_mean_of_measurements_is_the_mean_of_the_map(kind):
    rng = np.random.default_rng(0)
    sites = rng.random((200, 2))
    values = np.sin(5 * sites[:, 0]) + np.exp(sites[:, 1]) * rng.standard_t(5, 200) / 2
    model = st.TypeGFieldRegressor(random_state=0, mesh=400, n_draws=30, local_scale=True)
    model.fit(sites, np.maximum(values, 0) if kind == "censored" else values)
    average = block_average(model, shapely.box(0.5, 0, 1, 1), include_noise=True)
    cells = (np.indices((20, 40)).reshape(2, -1).T + 0.5) / 40 + [0.5, 0]
    assert_allclose(average.mean(), model.predict(cells).mean(), atol=0.2 * average.std()[0])
