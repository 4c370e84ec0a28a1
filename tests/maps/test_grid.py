import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from fields import survey
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sklearn_typeg as st
from sklearn_typeg._maps import raster
from sklearn_typeg.maps import predict_grid

UTM, CORNER = 32633, np.array([4e5, 55e5])
unit, y, _, _ = survey(n=80)
XY = CORNER + [4000, 3000] * unit
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"height": RNG.integers(0, 50, 80), "north": XY[:, 1], "east": XY[:, 0]})
FRAME["soil"] = RNG.integers(0, 3, 80)
TRENDED = y + 0.1 * FRAME.height.to_numpy()


def field(**arguments):
    return st.MultivariateMaternRegressor(nu=1, **arguments)


def points(xy, crs=UTM, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.transpose(xy)), crs=crs)


def cells(grid):
    """A row for each cell, in the order of the flattened maps."""
    return grid.to_dataframe(["y", "x"]).reset_index()


@pytest.fixture(scope="module")
def model():
    return st.TypeGFieldRegressor(n_draws=8, random_state=0).fit(points(XY), np.exp(y))


@pytest.fixture
def rasters():
    coords = {"y": CORNER[1] + np.arange(2750, 0, -500), "x": CORNER[0] + np.arange(250, 4000, 500)}
    layers = {name: (("y", "x"), RNG.integers(0, 3, (6, 8))) for name in ("soil", "height")}
    return xr.Dataset(layers, coords)


def test_each_cell_holds_the_prediction_at_its_centre(model, monkeypatch):
    monkeypatch.setattr(raster, "_CELLS_AT_ONCE", 37)
    grid = predict_grid(model, spacing=(400, 250), quantiles=[0.05, 0.975], include_noise=False)
    assert list(grid) == ["mean", "std", "quantile_0.05", "quantile_0.975"]
    assert grid["mean"].dims == ("y", "x")
    west, south, east, north = grid.rio.bounds()
    assert_allclose([west, north], [XY[:, 0].min(), XY[:, 1].max()], rtol=0, atol=1e-6)
    assert 0 <= east - XY[:, 0].max() < 400 and 0 <= XY[:, 1].min() - south < 250
    table = cells(grid)
    expected = model.predict_distribution(points(table[["x", "y"]].values), include_noise=False)
    assert_allclose(table["mean"], expected.mean())
    assert_allclose(table["std"], expected.std())
    assert_allclose(table["quantile_0.975"], expected.ppf(0.975))
    assert "easting" in grid["mean"].plot().axes.get_xlabel().lower()
    plt.close("all")


@pytest.mark.parametrize("height", [3000, 100])
def test_a_geotiff_is_read_back_in_the_right_place(model, tmp_path, height):
    grid = predict_grid(model, spacing=100, bounds=[*CORNER, *(CORNER + np.array([4000, height]))])
    grid.rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.crs.to_epsg() == UTM and file.descriptions == ("mean", "std")
        assert_allclose(file.bounds, [*CORNER, CORNER[0] + 4000, CORNER[1] + height], atol=1e-6)
        places = CORNER + np.array([[50, 50], [3950, 50], [1250, height - 50]])
        expected = model.predict(points(places), return_std=True)
        assert_allclose(list(file.sample(places)), np.transpose(expected))


def test_a_covariate_file_in_another_crs_with_a_no_data_code(tmp_path):
    model = field().fit(points(XY, height=FRAME.height), TRENDED)
    west, south, east, north = points(XY).to_crs(4326).total_bounds
    heights = RNG.integers(0, 100, (5, 7)).astype("int16")
    heights[1, 2] = -9999
    transform = rasterio.transform.from_bounds(west, south, east, north, 7, 5)
    with rasterio.open(
        tmp_path / "dem.tif", "w", "GTiff", 7, 5, 1, "EPSG:4326", transform, "int16", -9999
    ) as file:
        file.write(heights, 1)
        file.scales = (0.5,)
        centres = np.transpose(file.xy(*np.indices((5, 7)).reshape(2, -1)))
    expected = model.predict(points(centres, 4326, height=heights.ravel() / 2)).reshape(5, 7)
    for decoded in (False, True):
        with rioxarray.open_rasterio(tmp_path / "dem.tif", mask_and_scale=decoded) as like:
            grid = predict_grid(model, like)
        assert_allclose(grid["mean"], np.where(heights < 0, np.nan, expected))
        assert grid.rio.crs.to_epsg() == 4326
        assert_allclose(grid.rio.transform(), transform)


def test_rasters_go_by_name_whatever_their_order_of_dimensions(rasters):
    X = FRAME.assign(year=np.array(["wet", "dry"] * 40))
    model = field(coords=["east", "north"], replicate="year").fit(X, TRENDED)
    like = rasters.assign(year="dry", unused=rasters.soil * np.nan).transpose("x", "y")
    like["height"] = like.height.where(like.height > 0)
    table = cells(like).rename(columns={"x": "east", "y": "north"})
    found, known = cells(predict_grid(model, like))["mean"], table.height.notna()
    assert_array_equal(found.notna(), known)
    assert_allclose(found[known], model.predict(table[known][X.columns]))
    cropped = predict_grid(model, like, bounds=[*CORNER, *(CORNER + 1000)])
    assert_allclose(cropped["mean"], found.to_numpy().reshape(6, 8)[-2:, :2])


def test_without_names_rasters_go_in_order_and_a_third_coordinate_is_one(rasters):
    X = FRAME[["east", "north", "soil", "height"]].to_numpy()
    model = field(coords=[0, 1, 2]).fit(X, TRENDED)
    expected = model.predict(cells(rasters)[["x", "y", "soil", "height"]].to_numpy())
    assert_allclose(predict_grid(model, rasters)["mean"].values.ravel(), expected)


def test_through_a_search_over_a_pipeline_that_reorders_encodes_and_drops(rasters):
    columns = make_column_transformer(
        ("passthrough", ["east", "north"]),
        (OneHotEncoder(drop="first"), ["soil"]),
        (StandardScaler(), ["height"]),
    )
    X = FRAME.assign(sampler="ab")
    options = {"multivariatematernregressor__nu": [0.5, 1]}
    search = GridSearchCV(make_pipeline(columns, field()), options, cv=2).fit(X, TRENDED)
    table = cells(rasters).rename(columns={"x": "east", "y": "north"}).assign(sampler="")
    assert_allclose(cells(predict_grid(search, rasters))["mean"], search.predict(table[X.columns]))


def test_through_a_pipeline_of_points(rasters):
    columns = make_column_transformer((StandardScaler(), ["height"]), remainder="passthrough")
    pipeline = make_pipeline(columns.set_output(transform="pandas"), field())
    pipeline.fit(points(XY, height=FRAME.height), TRENDED)
    table, grid = cells(rasters), predict_grid(pipeline, rasters)
    expected = pipeline.predict(points(table[["x", "y"]].values, height=table.height))
    assert_allclose(grid["mean"].values.ravel(), expected)
    assert grid.rio.crs.to_epsg() == UTM


def test_the_default_bounds_are_in_the_units_before_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), field()).fit(XY, y)
    grid = predict_grid(pipeline, spacing=500)
    assert_allclose([grid.x[0], grid.y[0]], [XY[:, 0].min() + 250, XY[:, 1].max() - 250], atol=0.01)
    assert_allclose(grid["mean"].values.ravel(), pipeline.predict(cells(grid)[["x", "y"]].values))
    with pytest.raises(ValueError, match="bends the coordinates"):
        predict_grid(make_pipeline(FunctionTransformer(np.log), field()).fit(1 + unit, y))


def test_several_outputs_across_the_date_line(tmp_path):
    lonlat = np.column_stack([(355 + 10 * unit[:, 0]) % 360 - 180, 10 * unit[:, 1]])
    Y = pd.DataFrame({"heat": y, "salt": y**2})
    model = st.MaternSPDERegressor(geometry="lonlat", nu=1).fit(lonlat, Y)
    grid = predict_grid(model, spacing=1)
    assert grid["mean"].shape == (2, 10, 10) and list(grid.output) == ["heat", "salt"]
    salt = cells(grid.sel(output="salt"))
    assert_allclose(salt["mean"], model.predict(salt[["x", "y"]].values)[:, 1])
    grid["mean"].rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.count, file.crs.to_epsg()) == (2, 4326)


@pytest.mark.parametrize(
    "model",
    [st.MovingWindowRegressor(field()), st.RegressionKriging(LinearRegression(), field())],
    ids=["windows", "kriging"],
)
def test_composite_models(model, rasters):
    table = cells(rasters)
    model.fit(points(XY, height=FRAME.height), TRENDED)
    expected = model.predict(points(table[["x", "y"]].values, height=table.height), True)[1]
    assert_allclose(predict_grid(model, rasters)["std"].values.ravel(), expected)


def test_memory_does_not_follow_the_number_of_cells(model, monkeypatch, capsys):
    monkeypatch.setattr(raster, "_CELLS_AT_ONCE", 200)
    peaks = []
    for spacing in (200, 50):
        tracemalloc.start()
        grid = predict_grid(model, spacing=spacing, quantiles=[0.5], verbose=1)
        peaks.append(tracemalloc.get_traced_memory()[1] - grid.nbytes)
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert "100%" in capsys.readouterr().err


def test_a_grid_in_other_units_gets_one_warning(model, monkeypatch):
    monkeypatch.setattr(raster, "_CELLS_AT_ONCE", 6)
    with pytest.warns(UserWarning, match="far outside") as caught:
        predict_grid(model, spacing=1, bounds=[0, 0, 5, 5])
    assert len(caught) == 1


def test_bad_requests(model, rasters):
    trended = field().fit(points(XY, height=FRAME.height), TRENDED)
    for arguments, message in [
        ({}, r"needs values of \['height'\]"),
        ({"like": rasters[["soil"]]}, r"needs values of \['height'\]"),
        ({"like": rasters * np.nan}, "No cell has data"),
        ({"like": rasters.expand_dims(time=2)}, r"also varies along \['time'\]"),
        ({"like": rasters.rename(x="i")}, "must have dimensions x and y"),
        ({"like": rasters.drop_vars("x")}, "must have dimensions x and y"),
        ({"like": rasters, "spacing": 5}, "already has a spacing"),
        ({"like": rasters, "bounds": [0, 0, 1, 1]}, "no cell"),
        ({"like": np.zeros((3, 3))}, "must be an xarray"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict_grid(trended, **arguments)
    for arguments, message in [
        ({"spacing": 0}, "must be positive"),
        ({"spacing": 0.01}, "beyond the limit"),
        ({"bounds": [0, 1, 2]}, "bounds must be"),
        ({"bounds": [5, 0, 2, 1]}, "west, south, east, north"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict_grid(model, **arguments)
    with pytest.raises(ValueError, match="needs two coordinates"):
        predict_grid(field().fit(unit[:, :1], np.sin(5 * unit[:, 0]) + 0.1 * y))
