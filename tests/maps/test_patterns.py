"""Point patterns as counts in cells, and the intensity that a Poisson fit gives them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import count_points, predict_grid

WINDOW = shapely.Point(5, 5).buffer(4.7).difference(shapely.box(4, 4, 5.2, 5.1))
AXIS = np.arange(0.125, 10, 0.25)
RASTER = xr.DataArray(np.sin(AXIS) * np.ones((40, 1)), {"y": AXIS[::-1], "x": AXIS}, name="height")


def intensity(x, y):
    return 8 * np.exp(0.8 * np.sin(x) + np.cos(y / 1.5))


def pattern(seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 10, (rng.poisson(5000), 2))
    kept = rng.uniform(0, 50, len(points)) < intensity(*points.T)
    return points[kept & shapely.contains_xy(WINDOW, *points.T)]


POINTS = pattern()


@pytest.mark.parametrize("spacing", [None, 0.37, (1, 3), 50])
@pytest.mark.parametrize("like", [None, RASTER])
def test_no_point_and_no_area_is_lost(like, spacing):
    points = np.vstack([POINTS, shapely.get_coordinates(WINDOW)])
    X, y = count_points(points, WINDOW, like=like, spacing=spacing)
    assert y.sum() == len(points) and X["area"].sum() == pytest.approx(WINDOW.area)


def test_the_cells_are_the_raster_s_own():
    X, y = count_points(POINTS, WINDOW, like=RASTER)
    assert X.columns.tolist() == ["x", "y", "height", "area"]
    column, row = (X[["x", "y"]] // 0.25).astype(int).T.to_numpy()
    assert_array_equal(y, np.histogram2d(*POINTS.T, 40, [(0, 10)] * 2)[0][column, row])
    assert_allclose(X.height, np.sin(AXIS[column]))


@pytest.mark.parametrize(
    "points",
    [
        POINTS.tolist(),
        pd.DataFrame({"size": 1.0, "Northing": POINTS[:, 1], "Easting": POINTS[:, 0]}),
        pd.DataFrame({"lat": POINTS[:, 1], "lon": POINTS[:, 0]}),
        shapely.points(POINTS),
        shapely.multipoints(POINTS),
        gpd.GeoSeries(shapely.points(POINTS)),
    ],
)
@pytest.mark.filterwarnings("ignore:The first two columns")
def test_every_form_of_points_gives_the_same_counts(points):
    expected = count_points(POINTS, WINDOW, spacing=1)[1]
    assert_array_equal(count_points(points, WINDOW, spacing=1)[1], expected)


def test_areas_in_degrees_are_square_kilometres():
    points, window = (gpd.GeoSeries(x, crs=4326) for x in (shapely.points(POINTS), [WINDOW]))
    X, y = count_points(points, window.buffer(0).to_crs(6933), spacing=0.5)
    assert X.crs == points.crs and y.sum() == len(POINTS)
    assert X["area"].sum() == pytest.approx(window.to_crs(6933).area[0] / 1e6, rel=0.01)


def test_the_intensity_and_its_slope_hardly_depend_on_the_cells():
    truth, maps = intensity(RASTER.x, RASTER.y), []
    for spacing in (None, 0.5):
        X, y = count_points(POINTS, WINDOW, like=RASTER, spacing=spacing)
        model = MaternSPDERegressor(family="poisson", exposure="area").fit(X, y)
        assert model.predict(X).sum() == pytest.approx(len(POINTS), rel=0.03)
        assert model.coef_[0] == pytest.approx(0.8, abs=0.2)
        maps.append(predict_grid(model, RASTER, mask=WINDOW)["mean"])
        assert abs(maps[-1] - truth).mean() < 0.2 * maps[-1].mean()
    assert abs(maps[0] - maps[1]).mean() < 0.1 * maps[0].mean()


def test_cells_beyond_the_raster_keep_their_points():
    with pytest.warns(UserWarning, match="no data in 1"):
        X, y = count_points(POINTS, WINDOW, like=RASTER.sel(x=slice(2, None)))
    assert y.sum() == len(POINTS) and X.height[X.x < 2].isna().all()


@pytest.mark.parametrize(
    ("points", "arguments", "words"),
    [
        (np.insert(POINTS, 3, [4.5, 4.5], axis=0), {}, "1 of the .* outside the window, in row 3"),
        (POINTS, {"spacing": 1e-3}, "beyond the limit"),
        (POINTS, {"like": RASTER.assign_coords(x=AXIS + 100)}, "no data within the window"),
        (POINTS, {"like": RASTER.rename("area")}, "need the names"),
        ([shapely.Point(3, 3), None], {}, "missing or empty geometry.*row 1"),
        (np.zeros((0, 2)), {}, "points is empty"),
        (gpd.GeoSeries([WINDOW]), {}, "row 0 is a polygon"),
    ],
)
def test_bad_input_is_refused(points, arguments, words):
    with pytest.raises(ValueError, match=words):
        count_points(points, WINDOW, **arguments)
