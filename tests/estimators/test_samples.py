"""Cokriging knows which rows are about one sample, and which are not."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from fields import rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg.diagnostics import pit_values

rng = np.random.default_rng(0)
UNIT, DOSE = rng.random((120, 2)), rng.normal(size=120)
X = pd.DataFrame(np.array([6e5, 52e5]) + 800 * UNIT, columns=["x", "y"]).assign(dose=DOSE)
SHARED = surface(0, [0.3, 0.3])(UNIT) + 0.5 * rng.standard_normal(120) + 2 * DOSE
Y = SHARED[:, None] + rng.normal(0, 0.05, (120, 2))
GAPS = np.arange(120) % 3 == 0
BLIND = np.where(np.outer(GAPS, [1, 0]), np.nan, Y)
FIELD = st.MaternSPDERegressor(dependence="conditional", mesh=150, nu=1, long_range=False)
WRAPPERS = pytest.mark.parametrize(
    "model",
    [
        FIELD,
        st.RegressionKriging(LinearRegression(), FIELD),
        st.RegressionKriging(LinearRegression(), st.MovingWindowRegressor(FIELD, window=900)),
    ],
    ids=["field", "kriging", "kriging in windows"],
)


def error_in_gaps(model, rows):
    """It is over 0.5 unless the other output of the sample is used."""
    return rmse(model.predict(rows)[GAPS, 0], Y[GAPS, 0])


@WRAPPERS
def test_rounding_keeps_a_sample_and_another_place_or_dose_does_not(model):
    model = pickle.loads(pickle.dumps(clone(model).fit(X, BLIND)))
    assert error_in_gaps(model, X.astype("float32")) < 0.12
    assert error_in_gaps(model, X.assign(x=X.x + 3)) > 0.4
    change = model.predict(X.assign(dose=DOSE + 1)) - model.predict(X)
    assert_allclose(change[GAPS].mean(axis=0), 2, atol=0.3)


def test_sites_are_known_in_another_crs_and_convention_of_longitude():
    points = gpd.GeoDataFrame(X[["dose"]], geometry=gpd.points_from_xy(X.x, X.y, crs=32610))
    assert error_in_gaps(clone(FIELD).fit(points, BLIND), points.to_crs(4326)) < 0.12
    lonlat = np.c_[points.to_crs(4326).get_coordinates(), DOSE]
    model = clone(FIELD).set_params(geometry="lonlat").fit(lonlat, BLIND)
    assert error_in_gaps(model, lonlat + np.array([360, 0, 0])) < 0.12


def stacked():
    """A row for each value, in any order; and the sample and the output of each row."""
    sample, output = (
        x[np.random.default_rng(1).permutation(200)] for x in np.nonzero(~np.isnan(BLIND))
    )
    y = np.full((200, 2), np.nan)
    y[np.arange(200), output] = BLIND[sample, output]
    return X.iloc[sample], y, sample, output


@pytest.mark.parametrize(
    "arguments", [{}, {"dependence": None}, {"dependence": "triangular", "nugget": "correlated"}]
)
def test_outputs_in_separate_rows_are_fitted_as_if_they_shared_one(arguments):
    rows, y, sample, output = stacked()
    wide, long = (clone(FIELD).set_params(**arguments).fit(*x) for x in ((X, BLIND), (rows, y)))
    long = pickle.loads(pickle.dumps(long))
    assert_allclose(long.predict(X, return_std=True), wide.predict(X, return_std=True), atol=0.01)
    for by in ("site", "value"):
        found, expected = long.loo_distribution(by).crps(y), wide.loo_distribution(by).crps(BLIND)
        assert_array_equal(np.isnan(found), np.isnan(y))
        assert_allclose(found[np.arange(200), output], expected[sample, output], atol=0.01)
    assert_array_equal(np.isnan(pit_values(long)), np.isnan(y))


def test_stacked_rows_that_cannot_be_paired_are_named():
    rows, y, _, _ = stacked()
    with pytest.warns(UserWarning, match="unknown which belong to one sample"):
        clone(FIELD).fit(pd.concat([rows, rows]), np.vstack([y, y + rng.normal(0, 0.1, y.shape)]))
