"""Time and domains through maps, plots, windows, regression kriging and many outputs."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from fields import rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import sklearn_typeg as st
from sklearn_typeg import diagnostics, plotting
from sklearn_typeg.maps import block_average, predict_grid

BAY = shapely.box(0, 0, 1, 1).difference(shapely.box(0.4, -1, 0.6, 0.7))
RNG = np.random.default_rng(0)
SITES = np.array([one for one in RNG.random((40, 2)) if BAY.contains(shapely.Point(one))])
ROWS = np.array([[*site, t] for t in range(8) for site in SITES])
TRUTH = surface(0, [0.3, 0.3, 4])(ROWS)
y, DAYS = TRUTH + RNG.normal(0, 0.1, len(ROWS)), pd.date_range("2021-05-01", periods=8)
X = pd.DataFrame({"day": DAYS[ROWS[:, 2].astype(int)], "x": ROWS[:, 0], "y": ROWS[:, 1]})


def field():
    return st.MaternSPDERegressor(time="day", domain=BAY, anisotropy=False)


@pytest.fixture(scope="module")
def model():
    return field().fit(X, y)


def test_a_grid_takes_times_and_is_blank_on_land(model):
    grid = predict_grid(model, spacing=0.1, bounds=(0, 0, 1, 1), time=["2021-05-02", "2021-06-01"])
    assert grid["mean"].dims == ("time", "y", "x") and grid.time[0] == DAYS[1]
    cells = grid.to_dataframe().reset_index().rename(columns={"time": "day"})
    water = shapely.contains_xy(BAY, cells.x, cells.y)
    assert_array_equal(cells["std"].notna(), water)
    assert_allclose(cells["std"][water], model.predict(cells[water][X.columns], True)[1])
    single = predict_grid(model, grid["mean"].isel(time=0), time=DAYS[1].date())
    assert_allclose(single["mean"], grid["mean"][0])
    with pytest.raises(ValueError, match="a `time` too"):
        predict_grid(model)


def test_covariate_rasters_may_change_in_time():
    def heat(x, day):
        return np.cos(5 * x + day)

    frame = X.assign(heat=heat(ROWS[:, 0], ROWS[:, 2]))
    model = st.MaternSPDERegressor(time="day").fit(frame, y + 2 * frame.heat)
    like = xr.Dataset(coords={"x": [0.1, 0.2, 0.3], "y": [0.4, 0.5], "date": DAYS[:3]})
    like["heat"] = heat(like.x, xr.DataArray([0, 1, 2], dims="date")) + 0 * like.y
    like["heat"][0, 1, 0] = np.nan
    grid, cells = predict_grid(model, like), like.to_dataframe(["date", "y", "x"]).reset_index()
    known = cells.heat.notna()
    assert_array_equal(grid.time, DAYS[:3])
    assert_array_equal(grid["mean"].notnull().values.ravel(), known)
    expected = model.predict(cells[known].rename(columns={"date": "day"})[frame.columns])
    assert_allclose(grid["mean"].values.ravel()[known], expected)
    assert_allclose(predict_grid(model, like, time="2021-05-03")["mean"], grid["mean"][2])
    with pytest.raises(ValueError, match="no layer for the time 2021-05-04"):
        predict_grid(model, like, time="2021-05-04")


@pytest.mark.parametrize("kind", ["frame", "points", "array"])
def test_a_plot_takes_a_time(kind):
    points = gpd.GeoDataFrame(X[["day"]], geometry=gpd.points_from_xy(X.x, X.y))
    rows, column, time = (ROWS, 2, 3) if kind == "array" else (X, "day", "2021-05-04")
    rows = points if kind == "points" else rows
    model = st.MaternSPDERegressor(time=column, tol=1).fit(rows, y)
    from_then = np.roll(np.arange(len(y)), -3 * len(SITES))
    from_then = rows[from_then] if kind == "array" else rows.iloc[from_then]
    given, first = (
        plotting.plot_mean(model, own, resolution=5, time=when).collections[0].get_array()
        for own, when in ((rows, time), (from_then, None))
    )
    plotting.plt.close("all")
    assert_allclose(given, first)


def test_a_time_reaches_through_a_pipeline(model):
    columns = make_column_transformer(("passthrough", ["x", "y", "day"])).set_output(
        transform="pandas"
    )
    pipeline = make_pipeline(columns, field().set_params(time=2)).fit(X, y)
    grids = (predict_grid(one, spacing=0.2, time=DAYS[3])["mean"] for one in (pipeline, model))
    assert_allclose(*grids)


def test_a_block_average_is_over_the_water_at_its_time(model):
    box = shapely.box(0.2, 0.2, 0.6, 0.6)
    found = block_average(
        model, gpd.GeoDataFrame({"day": DAYS[[2]] + pd.Timedelta("12h")}, geometry=[box])
    )
    x, north = (np.indices((15, 30)).reshape(2, -1) + 0.5) / 75 + 0.2
    rows = pd.DataFrame({"day": DAYS[2] + pd.Timedelta("12h"), "x": x, "y": north})
    mean, covariance = model.predict(rows, return_cov=True, include_noise=False)
    assert_allclose(found.std(), np.sqrt(covariance.mean()), rtol=0.1)
    assert_allclose(found.mean(), mean.mean(), atol=0.1 * found.std()[0])
    with pytest.raises(ValueError, match="wholly outside"):
        block_average(
            model, gpd.GeoDataFrame({"day": DAYS[:1]}, geometry=[shapely.box(0.45, 0, 0.5, 0.5)])
        )


def test_plots_and_diagnostics(model):
    (image,) = plotting.plot_mean(model, X, resolution=20).collections
    assert 0.05 < np.ma.getmaskarray(image.get_array()).mean() < 0.25
    ax = plotting.plot_variogram(model)
    lag, empirical = np.asarray(ax.collections[0].get_offsets()).T
    assert 0.5 < np.median(empirical / np.interp(lag, *ax.lines[0].get_data())) < 2
    plotting.plt.close("all")
    assert 0.2 < diagnostics.pit_values(model).std() < 0.35
    assert np.isfinite(diagnostics.qq_envelope(model, random_state=0).lower).all()
    with pytest.raises(ValueError, match="in time has no such form"):
        diagnostics.marginal_density(model, [0])


@pytest.mark.parametrize(
    "composite",
    [st.MovingWindowRegressor(field()), st.RegressionKriging(LinearRegression(), field())],
    ids=["windows", "kriging"],
)
def test_composite_models(composite, model):
    later = X.assign(day=X.day + pd.Timedelta("12h"))
    assert rmse(composite.fit(X, y).predict(later), model.predict(later)) < 0.05
    assert predict_grid(composite, spacing=0.1, time=DAYS[0])["mean"].isnull().any()
    with pytest.raises(ValueError, match="held dates"):
        composite.predict(X.assign(day=1))


@pytest.mark.slow
def test_many_outputs():
    Y = TRUTH[:, None] + np.random.default_rng(1).normal(0, 0.2, (len(y), 9))
    model = st.MaternSPDERegressor(time="day", dependence="diagonal").fit(X, Y)
    assert model.site_std_.shape == model.time_range_.shape == (9,)
    assert rmse(model.predict(X), TRUTH[:, None]) < 0.17
