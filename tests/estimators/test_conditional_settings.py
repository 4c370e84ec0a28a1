"""Conditional outputs inside wrappers, with every kind of X, and at the edges."""

import io
import pickle

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fields import rmse, surface
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg import diagnostics, plotting

SMALL = {"dependence": "conditional", "mesh": 200, "nu": 1}
rng = np.random.default_rng(0)
X = rng.random((160, 2))
FIRST = surface(0, [0.3, 0.3])(X) + 0.5 * rng.standard_normal(160)
Y = np.column_stack([FIRST + 0.3 * surface(1, [0.3, 0.3])(X) + rng.normal(0, 0.1, 160), FIRST])
GAPS = np.arange(160) % 3 == 0
BLIND = np.where(np.outer(GAPS, [1, 0]), np.nan, Y)


def error_in_gaps(model, rows):
    """It is over 0.5 unless the other output of the row is used."""
    return rmse(model.predict(rows)[GAPS, 0], Y[GAPS, 0])


@pytest.mark.parametrize("wrapper", ["windows", "regressor", "regressor and curves"])
@pytest.mark.slow
def test_wrappers_fill_gaps_too(wrapper):
    field = st.MaternSPDERegressor(**SMALL, effects="auto" if "curves" in wrapper else "linear")
    model = st.RegressionKriging(LinearRegression(), field)
    model = st.MovingWindowRegressor(field, window=0.7) if wrapper == "windows" else model
    rows = np.c_[X, np.random.default_rng(1).random(160)]
    model = pickle.loads(pickle.dumps(model.fit(rows, BLIND)))
    assert error_in_gaps(model, rows) < 0.2
    errors = model.loo_distribution("value").mean() - Y
    assert rmse(errors[~GAPS], 0) < 0.2


@pytest.mark.slow
def test_points_dates_and_categories_survive_a_pickle_of_plain_data():
    class PublicOnly(pickle.Unpickler):
        def find_class(self, module, name):
            assert module == "sklearn_typeg" or module.split(".")[0] == "numpy", (module, name)
            return super().find_class(module, name)

    columns = {"kit": pd.Categorical(np.arange(160) % 2), "year": pd.Timestamp("2020-05-01")}
    rows = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(*X.T), crs=4326)
    values = pd.DataFrame(BLIND, columns=["dear", "cheap"])
    model = st.TypeGFieldRegressor(**SMALL, replicate="year", n_draws=10, tol=5, random_state=0)
    model = PublicOnly(io.BytesIO(pickle.dumps(model.fit(rows, values)))).load()
    assert error_in_gaps(model, rows) < 0.2 and error_in_gaps(model.gaussian_, rows) < 0.2
    assert "The effect of the output cheap is" in model.summary(standard_errors=False)
    assert np.isnan(model.coef_).all() and model.coef_.shape == (2, 1)
    assert plotting.plot_trace(model, "sigma").has_data()
    plt.close("all")


def test_plots_and_diagnostics_describe_the_whole_outputs():
    model = st.MaternSPDERegressor(**SMALL).fit(X, BLIND)
    ax = plotting.plot_variogram(model, output=0)
    lag, empirical = np.asarray(ax.collections[0].get_offsets()).T
    assert 0.7 < np.median(empirical / np.interp(lag, *ax.lines[0].get_data())) < 1.4
    assert_allclose(np.polyfit(*plotting.plot_effects(model)[0].lines[0].get_data(), 1)[0], 1, 0.1)
    plt.close("all")
    envelope = diagnostics.qq_envelope(model, random_state=0)
    assert np.mean((envelope.lower < 0) & (envelope.upper > 0)) > 0.8
    assert np.nanstd(diagnostics.pit_values(model)) == pytest.approx(12**-0.5, abs=0.03)
    drawn = model.simulate(X[:1], 4000, 0)[0]
    whole = model.covariance([0])[0] + model.nugget_correlation_ * np.outer(
        *[model.nugget_std_] * 2
    )
    assert_allclose(np.cov(drawn), whole, rtol=0.15)


def test_samples_at_one_place_are_told_apart_by_their_covariates_or_not_at_all():
    rows = np.c_[X, np.zeros(160)]
    rows[3] = *rows[0, :2], 1
    model = st.MaternSPDERegressor(**SMALL, fixed={"coef": 0})
    assert (model.fit(rows, BLIND).predict(rows[[0, 3, 6]], True)[1][:, 0] < 0.3).all()
    rows[3, 2] = 0
    std = model.fit(rows, BLIND).predict(rows[[0, 3, 6]], True)[1][:, 0]
    assert (std[:2] > 0.4).all() and std[2] < 0.3


def test_without_an_intercept_there_is_none():
    model = st.MaternSPDERegressor(**SMALL, fit_intercept=False).fit(X, BLIND)
    assert_allclose(model.intercept_, 0, atol=1e-9)
    assert error_in_gaps(model, X) < 0.2


@pytest.mark.filterwarnings("ignore:In output 2. The mesh is too coarse")
@pytest.mark.parametrize("estimator", [st.MaternSPDERegressor, st.TypeGFieldRegressor])
@pytest.mark.parametrize("extra", ["a copy", "a constant", "three values"])
@pytest.mark.slow
def test_a_degenerate_output_spoils_no_other(estimator, extra):
    third = {
        "a copy": np.where(np.arange(160) % 7, FIRST, np.nan),
        "a constant": np.where(np.arange(160) % 7, 2.0, np.nan),
        "three values": np.where(np.arange(160) < 3, -FIRST, np.nan),
    }[extra]
    model = estimator(**SMALL, random_state=0).fit(X, np.c_[BLIND, third])
    assert error_in_gaps(model, X) < 0.2
    if extra != "three values":
        assert_allclose(
            model.predict(X[::7])[:, 2], FIRST[::7] if "copy" in extra else 2, atol=0.05
        )


def test_known_errors_and_a_warm_start_are_used():
    errors = np.where(np.outer(np.arange(160) % 2, [1, 0]), 1.0, 0.0)
    noisy = BLIND + errors * np.random.default_rng(2).standard_normal(BLIND.shape)
    model = st.MaternSPDERegressor(**SMALL, long_range=False, warm_start=True).fit(X, noisy, errors)
    assert error_in_gaps(model, X) < 0.25
    first = clone(model).fit(X, BLIND).n_iter_
    assert model.fit(X, BLIND).fit(X, BLIND).n_iter_ < first
