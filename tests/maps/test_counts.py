"""Maps and block averages of counts and classes."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_typeg import MaternSPDEClassifier, MaternSPDERegressor
from sklearn_typeg.maps import block_average, predict_grid

SQUARE, CENTRES = shapely.box(0.2, 0.2, 0.6, 0.6), np.linspace(0.21, 0.59, 20)
PLACES = pd.DataFrame({"x": np.tile(CENTRES, 20), "y": CENTRES.repeat(20)})


def sites(n=200):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    return X, np.sin(6 * X.x) + np.cos(5 * X.y), rng


@cache
def counts(family):
    X, m, rng = sites()
    X["effort"] = rng.integers(5, 30, len(X))
    y = {
        "poisson": rng.poisson(X.effort * np.exp(m - 2)),
        "binomial": rng.binomial(X.effort, special.expit(m - 2 + rng.normal(0, 0.8, len(X)))),
        "count": np.rint(X.effort * (3 + m + rng.normal(0, 0.05, len(X)))),
    }[family]
    return MaternSPDERegressor(family=family, exposure="effort", nu=1).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("family", ["poisson", "binomial", "count"])
def test_block_averages_are_those_of_the_expected_counts(family, noisy):
    model, rows = counts(family), PLACES.assign(effort=10)
    found = block_average(
        model, gpd.GeoDataFrame({"effort": [10]}, geometry=[SQUARE]), include_noise=noisy
    )
    assert_allclose(found.mean(), model.predict(rows, include_noise=noisy).mean(), rtol=0.01)
    draws = model.sample_y(rows, 1000, random_state=0, include_noise=False).mean(axis=0)
    assert_allclose(found.std() / found.mean(), draws.std() / draws.mean(), rtol=0.15)


def test_a_map_has_the_given_exposure_or_else_is_of_the_rate():
    model, like = counts("poisson"), xr.Dataset({"effort": 10}, {"x": CENTRES, "y": CENTRES})
    grid = predict_grid(model, like, quantiles=[0.9])
    expected = model.predict_distribution(PLACES.assign(effort=10))
    assert_allclose(grid["mean"].values.ravel(), expected.mean())
    assert_allclose(grid["quantile_0.9"].values.ravel(), expected.ppf(0.9))
    assert_allclose(predict_grid(model, like.drop_vars("effort"))["mean"], grid["mean"] / 10)
    assert_allclose(block_average(model, SQUARE).mean(), expected.mean().mean() / 10, rtol=0.01)


@pytest.mark.parametrize("family", ["poisson", "binomial", "count"])
def test_a_map_without_an_exposure_gives_the_true_rate_within_its_interval(family):
    m = np.sin(6 * PLACES.x) + np.cos(5 * PLACES.y)
    nugget = 0.8 * special.ndtri((np.arange(200)[:, None] + 0.5) / 200)
    prevalence = special.expit(m.to_numpy() - 2 + nugget).mean(axis=0)
    truth = {"poisson": np.exp(m - 2), "binomial": prevalence, "count": 3 + m}[family]
    like = xr.Dataset(coords={"x": CENTRES, "y": CENTRES})
    grid = predict_grid(counts(family), like, quantiles=[0.025, 0.975])
    mean, std, lower, upper = (layer.values.ravel() for layer in grid.values())
    assert_allclose(mean.mean(), truth.mean(), rtol=0.15)
    assert np.mean((lower < truth) & (truth < upper)) > 0.85
    assert_allclose(upper - lower, 2 * 1.96 * std, rtol=0.05)
    assert (lower > 0).all() and (family != "binomial" or (upper < 1).all())
    assert_allclose(block_average(counts(family), SQUARE).mean(), mean.mean(), rtol=0.01)


def test_a_rounded_model_does_not_depend_on_the_unit_of_its_exposure():
    X, m, rng = sites()
    X["area"] = rng.uniform(1, 2, len(X))
    y, model = np.rint(X.area * (20 + 4 * m) + rng.normal(0, 1, len(X))), clone(counts("count"))
    found = []
    for unit in (1, 1000):
        model.set_params(exposure="area").fit(X.assign(area=unit * X.area), y)
        grid, average = predict_grid(model, spacing=0.2), block_average(model, SQUARE)
        rates = np.r_[grid["mean"].values.ravel(), grid["std"].values.ravel(), average.mean()]
        found.append([model.log_likelihood_, *(unit * rates)])
        assert model.family_ == "rounded"
    assert_allclose(*found, rtol=1e-3)


def test_presence_is_mapped_as_a_probability_and_several_outputs_side_by_side():
    X, m, rng = sites()
    present = 1.0 * (rng.random((len(X), 2)) < special.expit(2 * m.to_numpy()[:, None]))
    model = MaternSPDERegressor(family="binomial", nu=1).fit(X, present)
    grid = predict_grid(model, xr.Dataset(coords={"x": CENTRES, "y": CENTRES}), quantiles=[0.9])
    chance = model.predict_distribution(PLACES, include_noise=False)
    for name, expected in zip(grid, (chance.mean(), chance.std(), chance.ppf(0.9))):
        assert_allclose(grid[name].values.reshape(2, -1).T, expected, rtol=1e-4)
    assert_allclose(block_average(model, SQUARE).mean()[0], chance.mean().mean(axis=0), rtol=0.01)


def test_a_layer_that_may_be_the_exposure_is_named():
    like = xr.Dataset({"Effort": 10}, {"x": CENTRES, "y": CENTRES})
    with pytest.warns(UserWarning, match=r"\['Effort'\] of like.*'effort'"):
        predict_grid(counts("poisson"), like)
    with pytest.warns(UserWarning, match=r"\['hours'\] of the polygons"):
        block_average(counts("poisson"), gpd.GeoDataFrame({"hours": [2]}, geometry=[SQUARE]))


@pytest.mark.parametrize("edges", [[0], [-0.5, 0.5]])
def test_a_classifier_maps_its_probabilities(edges):
    X, m, rng = sites()
    y = 10 * np.digitize(m + rng.normal(0, 0.3, len(X)), edges)
    model = make_pipeline(StandardScaler(), MaternSPDEClassifier(nu=1)).fit(X, y)
    grid = predict_grid(model, xr.Dataset(coords={"x": CENTRES, "y": CENTRES}), quantiles=[0.05])
    expected = model.predict_proba(PLACES).T.reshape(-1, 20, 20)
    expected = expected[1] if len(edges) == 1 else expected
    assert_allclose(grid["mean"], expected, atol=1e-9)
    assert (grid["quantile_0.05"] < grid["mean"]).all() and (grid["std"] < 0.5).all()
    assert len(edges) == 1 or grid["output"].values.tolist() == [0, 10, 20]
    assert_allclose(block_average(model, SQUARE).mean()[0], expected.mean(axis=(-1, -2)), atol=0.01)
