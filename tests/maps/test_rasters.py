"""Rasters as xarray and rioxarray give them. Each map is compared with `predict` at its cells."""

import warnings

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from fields import survey
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.metrics.pairwise import haversine_distances
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_typeg as st
from sklearn_typeg.maps import block_average, predict_grid
from sklearn_typeg.plotting import plot_mean

UNIT, y, _, _ = survey(n=60)
RNG, UTM, CORNER = np.random.default_rng(0), 32633, np.array([4e5, 55e5])
XY, HEIGHT, ELEV = (
    CORNER + 4000 * UNIT,
    RNG.uniform(0, 50, 60),
    RNG.integers(0, 50, (8, 8), "int16"),
)
AXES = {"x": CORNER[0] + np.arange(250, 4000, 500), "y": CORNER[1] + np.arange(3750, 0, -500)}
HOLE = np.arange(64).reshape(8, 8) == 10


def field(**arguments):
    return st.MultivariateMaternRegressor(nu=1, **arguments)


def points(xy, crs=UTM, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.transpose(xy)), crs=crs)


def cells(x, y):
    return np.column_stack([np.ravel(one) for one in np.meshgrid(x, y)])


def terrain(values=ELEV, **attributes):
    return xr.Dataset({"elev": (("y", "x"), values, attributes)}, AXES)


@pytest.fixture(scope="module")
def model():
    return field().fit(points(XY, elev=HEIGHT), y + 0.1 * HEIGHT)


@pytest.fixture(scope="module")
def expected(model):
    return model.predict(points(cells(**AXES), elev=ELEV.ravel())).reshape(8, 8)


@pytest.fixture(scope="module")
def globe():
    lon, sine = RNG.uniform(-180, 180, 150), RNG.uniform(-1, 1, 150)
    values = 3 * sine + np.cos(np.radians(lon)) * np.sqrt(1 - sine**2) + RNG.normal(0, 0.05, 150)
    return field().fit(points(np.c_[lon, np.degrees(np.arcsin(sine))], 4326), values)


def opened(folder, bands, scales, **options):
    transform = rasterio.transform.from_bounds(*CORNER, *(CORNER + 4000), 8, 8)
    layout = "GTiff", 8, 8, len(bands), f"EPSG:{UTM}", transform, "int16", -9999
    with rasterio.open(folder / "bands.tif", "w", *layout) as file:
        file.write(np.where(HOLE, -9999, bands))
        file.scales = scales
    with rioxarray.open_rasterio(folder / "bands.tif", **options) as raster:
        return raster.load()


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}], ids=str)
def test_selected_and_split_bands_keep_their_code_and_scale(model, expected, tmp_path, options):
    raster = opened(tmp_path, [ELEV, 10 * ELEV], (0.1, 0.1), **options)
    split = raster.to_dataset("band").rename({2: "elev"})
    maps = [predict_grid(model, like)["mean"] for like in (split, raster.sel(band=2))]
    assert_allclose(maps, [np.where(HOLE, np.nan, expected)] * 2, atol=1e-5)
    added = split.assign(elev=(("y", "x"), ELEV))
    assert_allclose(predict_grid(model, added)["mean"], expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Scales differ across bands")
def test_bands_with_scales_of_their_own(model, expected, tmp_path):
    raster = opened(tmp_path, [ELEV, 10 * ELEV], (1, 0.1))
    for band in (1, 2):
        found = predict_grid(model, raster.sel(band=band))["mean"]
        assert_allclose(found, np.where(HOLE, np.nan, expected), atol=1e-5)
    with pytest.raises(ValueError, match=r"no longer known which.*mask_and_scale"):
        predict_grid(model, raster.to_dataset("band").rename({2: "elev"}))


def test_a_layer_that_was_unpacked_by_hand_is_not_scaled_again(model):
    unpacked = terrain(ELEV + 0.5, scale_factor=0.1)
    with pytest.warns(UserWarning, match="'elev'.*unpacked already"):
        found = predict_grid(model, unpacked)["mean"]
    assert_allclose(found, predict_grid(model, terrain(ELEV + 0.5))["mean"])


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(
    ("code", "attributes"),
    [
        (600, {"valid_range": np.array([0, 490], "int16")}),
        (600, {"valid_range": "0, 490"}),
        (-3, {"valid_min": np.int16(0)}),
        (600, {"valid_max": 55.0}),
        (-9999, {"nodata": -9999, "_FillValue": np.int16(-9999)}),
        (-9999, {"missing_value": np.int16(-9999)}),
    ],
)
def test_values_that_the_attributes_rule_out_are_blank(model, expected, code, attributes, decoded):
    like = terrain(np.where(HOLE, np.int16(code), 10 * ELEV), scale_factor=0.1, **attributes)
    found = predict_grid(model, xr.decode_cf(like) if decoded else like)["mean"]
    assert_allclose(found, np.where(HOLE, np.nan, expected), atol=1e-5)


def test_a_valid_range_that_arithmetic_has_outdated_blanks_nothing(model, expected):
    kelvin = terrain(ELEV + 273.15, valid_min=20.0)
    with pytest.warns(UserWarning, match="'elev'.*valid range.*They are kept.*drop_attrs"):
        assert_allclose(predict_grid(model, kelvin - 273.15)["mean"], expected)
    limits = np.array([100, 600], "int16")
    packed = terrain(
        10 * ELEV + np.int16(100), scale_factor=0.1, add_offset=-10, valid_range=limits
    )
    for changed in (xr.decode_cf(packed).where(kelvin.x > 0), xr.decode_cf(packed).astype("f4")):
        assert_allclose(predict_grid(model, changed)["mean"], expected, atol=1e-5)


@pytest.mark.parametrize("code", [-9999, -3.4e38])
@pytest.mark.parametrize("values", [ELEV, np.full((8, 8), 25)])
def test_an_undeclared_code_is_named(model, values, code):
    with pytest.warns(UserWarning, match=r"'elev' has the value -(9999|3.4e\+38).*no-data"):
        predict_grid(model, terrain(np.where(HOLE, code, values)))


def test_the_grid_mapping_is_the_one_that_the_variable_names(model):
    own, other = (((), 0, pyproj.CRS(code).to_cf()) for code in (23033, UTM))
    like = terrain(grid_mapping="crs").assign(another=other, crs=own)
    expected = model.predict(points(cells(**AXES), 23033, elev=ELEV.ravel()))
    assert_allclose(predict_grid(model, like)["mean"].values.ravel(), expected)
    with pytest.warns(UserWarning, match="grid mapping 'crs' but lacks it"):
        predict_grid(model, like["elev"])
    with pytest.raises(ValueError, match="different grid mappings"):
        predict_grid(model, like.assign(soil=like.elev.assign_attrs(grid_mapping="another")))


def test_a_rotated_pole_given_by_its_parameters(globe):
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    axes = {name: (name, [-5.0, 0, 5], {"axis": a}) for name, a in (("rlat", "Y"), ("rlon", "X"))}
    land = (("rlat", "rlon"), np.zeros((3, 3)), {"grid_mapping": "pole"})
    grid = predict_grid(globe, xr.Dataset({"land": land, "pole": ((), 0, pole)}, axes))
    assert_allclose(grid["mean"][1, 1], globe.predict(points([[18, 50.75]], 4326)), atol=1e-6)


@pytest.mark.parametrize("with_crs", [False, True])
def test_axes_in_kilometres(model, expected, with_crs):
    like = terrain().assign_coords({k: (k, x / 1000, {"units": "km"}) for k, x in AXES.items()})
    grid = predict_grid(model, like.rio.write_crs(UTM) if with_crs else like)
    assert_allclose(grid["mean"], expected)
    assert grid.x.units == "km" and grid.x[0] == 400.25


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("km", 1000),
        ("1000 m", 1000),
        ("ft", 0.3048),
        ("US_survey_feet", 1200 / 3937),
        ("meters", 1),
    ],
)
def test_axes_and_their_false_origin_in_any_length_are_read_and_written(
    model, expected, tmp_path, units, metres
):
    mapping = pyproj.CRS(UTM).to_cf() | {"false_easting": 5e5 / metres}
    del mapping["crs_wkt"]
    axes = {name: (name, centres / metres, {"units": units}) for name, centres in AXES.items()}
    grid = predict_grid(model, terrain().assign_coords(axes).assign(crs=((), 0, mapping)))
    assert_allclose(grid["mean"], expected, atol=1e-6)
    grid["mean"].rio.to_raster(tmp_path / "mean.tif")
    with rioxarray.open_rasterio(tmp_path / "mean.tif") as written:
        assert_allclose(written.rio.transform_bounds(UTM), [*CORNER, *(CORNER + 4000)], atol=0.01)
    assert_allclose(predict_grid(model, grid.assign(elev=(("y", "x"), ELEV)))["mean"], expected)


def test_an_unknown_unit_is_refused(model):
    with pytest.raises(ValueError, match="'x' of like has the units 'leagues'"):
        predict_grid(model, terrain().assign_coords(x=("x", AXES["x"], {"units": "leagues"})))


@pytest.mark.parametrize("text", ["grid: x y globe: lat lon", "globe: lat lon grid: x y"])
def test_each_grid_mapping_goes_with_its_own_coordinates(model, expected, text):
    crss = {"grid": UTM, "globe": 4326}
    mappings = {name: ((), 0, pyproj.CRS(code).to_cf()) for name, code in crss.items()}
    found = predict_grid(model, terrain(grid_mapping=text).assign(mappings))["mean"]
    assert_allclose(found, expected)


def test_axes_are_known_by_their_units_and_their_bounds_are_no_layers():
    model = field(geometry="lonlat").fit(np.c_[UNIT, HEIGHT], y)
    centres, height = np.array([0.25, 0.75]), np.array([[5.0, 9], [30, 2]])
    like = xr.Dataset({"h": (("j", "i"), height), "edges": (("i", "side"), [[0, 0.5], [0.5, 1]])})
    like["i"] = "i", centres, {"units": "degrees_east", "bounds": "edges"}
    like["j"] = "j", centres, {"units": "degrees_north"}
    expected = model.predict(np.c_[cells(centres, centres), height.ravel()])
    assert_allclose(predict_grid(model, like)["mean"].values.ravel(), expected)


def test_only_the_dates_of_used_layers_count_however_few_and_in_their_own_zone():
    days = pd.date_range("2024-03-01", periods=6, freq="25h", tz="Asia/Tokyo")
    rows = points(np.tile(XY[:10], (6, 1)), elev=HEIGHT, day=days.repeat(10))
    model = st.MaternSPDERegressor(time="day", nu=1).fit(
        rows, np.tile(y[:10], 6) + HEIGHT / 10 + y / 9
    )
    expected = model.predict(points(cells(**AXES), elev=ELEV.ravel(), day=[days[2]] * 64))
    one_day = terrain().expand_dims(time=days[2:3])
    assert_allclose(predict_grid(model, one_day)["mean"].values.ravel(), expected)
    with pytest.raises(ValueError, match="no layer for the time"):
        predict_grid(model, one_day, time=days[3])
    with_other = terrain().assign(rain=terrain().elev.expand_dims(time=days[4:]))
    assert_allclose(predict_grid(model, with_other, time=days[2])["mean"].values.ravel(), expected)
    assert "day = 2024-03-03 02:00:00+09:00" in plot_mean(
        model, rows, time=days[2], resolution=3
    ).texts[0].get_text().replace("\n", " ")
    plt.close("all")


@pytest.mark.parametrize("wrapper", ["pipeline", "kriging"])
def test_steps_that_were_written_for_polars_get_polars(wrapper):
    step = FunctionTransformer(lambda frame: frame.select(pl.all().abs()).to_numpy())
    model = make_pipeline(step, field())
    if wrapper == "kriging":
        model = st.RegressionKriging(make_pipeline(step, LinearRegression()), field())
    model.fit(pl.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "elev": HEIGHT}), y + 0.1 * HEIGHT)
    rows = pl.DataFrame(np.c_[cells(**AXES), ELEV.ravel()], ["x", "y", "elev"])
    assert_allclose(predict_grid(model, terrain())["mean"].values.ravel(), model.predict(rows))


def test_a_raster_of_a_category_may_have_the_level_9999():
    levels = np.array([1, 2, 3, 4, 5, 6, 9999])
    rows = points(XY, elev=pd.Categorical(levels[np.arange(60) % 7]))
    model = st.MaternSPDERegressor(nu=1, long_range=False).fit(rows, y)
    assert predict_grid(model, terrain(levels[ELEV % 7]))["mean"].notnull().all()


def test_a_mask_needs_a_crs_if_and_only_if_the_map_has_one(model):
    disc = shapely.Point(CORNER + 1500).buffer(1200)
    with pytest.raises(ValueError, match="mask has none"):
        predict_grid(model, terrain(), mask=gpd.GeoSeries([disc]))
    with pytest.raises(ValueError, match=r"CRS of mask.*without one"):
        predict_grid(field().fit(XY, y), mask=gpd.GeoSeries([disc], crs=UTM).to_crs(4326))


def test_a_curvilinear_grid_and_its_crop(model, expected):
    lonlat = points(cells(**AXES)).to_crs(4326).get_coordinates().to_numpy().reshape(8, 8, 2)
    lon, lat = ((("j", "i"), lonlat[..., k]) for k in (0, 1))
    like = xr.Dataset({"elev": (("j", "i"), ELEV)}, {"lon": lon, "lat": lat})
    indexed = like.rename(i="x", j="y").assign_coords(x=range(8), y=range(8))
    for one in (like, indexed):
        grid = predict_grid(model, one)
        assert_allclose(grid["mean"], expected, atol=1e-6)
        assert_array_equal(grid.lon, lonlat[..., 0])
    crop = predict_grid(model, like, bounds=[0, 0, lonlat[:, 2:4, 0].mean(), 90])
    assert_allclose(crop["mean"], expected[:, :3], atol=1e-6)


@pytest.mark.parametrize(("first", "west", "east"), [(0, -20, 20), (-180, 160, 200), (0, 10, 30)])
def test_bounds_crop_a_global_raster_in_any_convention(globe, first, west, east):
    like = xr.Dataset(coords={"lon": first + np.arange(0, 360, 5.0), "lat": [50.0, 40, 30]})
    grid = predict_grid(globe, like, bounds=(west, 35, east, 60))
    assert_array_equal(grid.lon, np.arange(west, east + 1, 5))
    assert_allclose(
        grid["mean"].values.ravel(), globe.predict(points(cells(grid.lon, [50, 40]), 4326))
    )


def test_cells_beyond_the_edge_of_a_projection_are_blank(globe):
    like = xr.Dataset(coords={"x": [-17e6, 0.0], "y": [8e6, 0.0]}).rio.write_crs("ESRI:54009")
    mean = predict_grid(globe, like)["mean"].values
    assert np.isnan(mean).tolist() == [[True, False], [False, False]]
    assert_allclose(mean[1, 1], globe.predict(points([[0, 0]], 4326)))


@pytest.mark.parametrize("piped", [False, True])
def test_a_trend_gets_longitudes_as_its_fit_numbered_them(piped):
    lonlat, values = [200, 10] + 20 * UNIT, y + 5 * UNIT[:, 0]
    model = st.RegressionKriging(LinearRegression(), field(geometry="lonlat"))
    if piped:
        columns = make_column_transformer(("passthrough", [0, 1]), (StandardScaler(), [0]))
        model = make_pipeline(columns, field(geometry="lonlat"))
    grid = predict_grid(model.fit(lonlat, values), spacing=4)
    assert_allclose(grid["mean"].values.ravel(), model.predict(cells(grid.x % 360, grid.y)))


@pytest.mark.parametrize("names", [["y", "x"], ["lat", "lon"], ["north_m", "east_m"]])
@pytest.mark.parametrize("piped", [False, True])
def test_maps_and_polygons_follow_the_names_of_the_columns(names, piped):
    frame, plain = pd.DataFrame(XY[:, ::-1], columns=names), field().fit(XY, y)
    model = (make_pipeline(FunctionTransformer(), field()) if piped else field()).fit(frame, y)
    for arguments in ({"like": xr.Dataset(coords=AXES)}, {"spacing": 500}):
        found, expected = (predict_grid(one, **arguments)["mean"] for one in (model, plain))
        assert_allclose(found, expected, atol=1e-4)
    strip = shapely.box(*CORNER, *(CORNER + np.array([3000, 1000])))
    assert_allclose(*(block_average(one, strip).mean() for one in (model, plain)), atol=1e-3)


def test_a_selected_coordinate_is_a_layer_too():
    frame = pd.DataFrame(UNIT, columns=["x", "y"]).assign(depth=HEIGHT)
    model = field(coords=["x", "y", "depth"]).fit(frame, y)
    cube = xr.Dataset(coords={"x": [0.2, 0.4], "y": [0.4, 0.2], "depth": [10.0, 20.0]})
    rows = pd.DataFrame(cells(cube.x, cube.y), columns=["x", "y"]).assign(depth=20.0)
    assert_allclose(
        predict_grid(model, cube.sel(depth=20))["mean"].values.ravel(), model.predict(rows)
    )


@pytest.mark.parametrize(
    "crs",
    [2056, 'LOCAL_CS["Mine",LOCAL_DATUM["Mine",0],UNIT["metre",1],AXIS["E",EAST],AXIS["N",NORTH]]'],
)
def test_systems_that_cf_cannot_describe(crs):
    model = field().fit(points(XY, crs), y)
    like = xr.Dataset(
        coords=AXES | {"spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt("WKT1_GDAL")})}
    )
    found = predict_grid(model, like)["mean"].values.ravel()
    assert_allclose(found, model.predict(points(cells(**AXES), crs)), atol=1e-6)


def test_a_crop_to_one_row_keeps_its_place(model):
    grid = predict_grid(model, terrain(), bounds=[*CORNER, *(CORNER + np.array([4000, 400]))])
    assert_allclose(grid.rio.transform()[:6], [500, 0, CORNER[0], 0, -500, CORNER[1] + 500])


@pytest.mark.parametrize(
    "columns",
    [
        make_column_transformer(("passthrough", [True, True, True, False])),
        make_column_transformer(("drop", ["id"]), remainder="passthrough"),
        make_column_transformer(("passthrough", slice("x", "elev"))),
    ],
    ids=["mask", "drop", "slice"],
)
def test_a_pipeline_needs_no_layer_for_a_column_that_it_drops(columns, expected):
    frame = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "elev": HEIGHT, "id": np.arange(60.0)})
    pipeline = make_pipeline(columns, field()).fit(frame, y + 0.1 * HEIGHT)
    assert_allclose(predict_grid(pipeline, terrain())["mean"], expected, atol=1e-6)


def test_other_libraries_warnings_keep_their_category():
    def dated(X):
        warnings.warn("An old way.", DeprecationWarning, stacklevel=1)
        return X

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pipeline = make_pipeline(FunctionTransformer(dated), field()).fit(UNIT, y)
        assert predict_grid(pipeline, spacing=0.5)["mean"].shape == (2, 2)


def test_a_mask_blanks_cells_and_changes_no_other(model, expected):
    centres, disc = cells(**AXES), shapely.Point(CORNER + 1500).buffer(1200)
    in_disc = shapely.contains_xy(disc, *centres.T)
    for mask, kept in [
        (disc, in_disc),
        (gpd.GeoSeries([disc], crs=UTM).to_crs(4326), in_disc),
        ("hull", Delaunay(XY - CORNER).find_simplex(centres - CORNER) >= 0),
        (300, cdist(centres, XY).min(axis=1) <= 300),
    ]:
        assert 0 < kept.sum() < 64
        found = predict_grid(model, terrain(), mask=mask)["mean"].values.ravel()
        assert_allclose(found, np.where(kept, expected.ravel(), np.nan))
    for mask in ("box", -1, True, shapely.Point(0, 0)):
        with pytest.raises(ValueError, match="mask"):
            predict_grid(model, terrain(), mask=mask)


def test_masks_across_the_date_line():
    lonlat = np.column_stack([(350 + 20 * UNIT[:, 0]) % 360 - 180, 50 + 10 * UNIT[:, 1]])
    model, area = field(geometry="lonlat").fit(lonlat, y), {"bounds": (165, 45, 195, 65)}
    near, hull, box = (
        predict_grid(model, spacing=1, mask=mask, **area)["mean"].notnull()
        for mask in (150, "hull", shapely.box(-180, 50, -175, 55))
    )
    angles = haversine_distances(*(np.radians(x[:, ::-1]) for x in (cells(near.x, near.y), lonlat)))
    assert_array_equal(near.values.ravel(), 6371 * angles.min(axis=1) <= 150)
    assert (
        hull.sel(x=slice(174, 186), y=slice(57, 53)).all() and not hull.sel(x=slice(0, 170)).any()
    )
    assert box.sum() == box.sel(x=slice(180, 185), y=slice(55, 50)).sum() == 25


@pytest.mark.parametrize("warp", [False, "log"])
def test_a_block_average_follows_a_covariate_raster(warp):
    model = st.MaternSPDERegressor(nu=1, warp=warp, long_range=False)
    model.fit(points(XY, elev=HEIGHT), np.exp(0.3 * y + 0.05 * HEIGHT) if warp else 9 + y + HEIGHT)
    parcel = shapely.box(*(CORNER + 500), *(CORNER + np.array([2500, 2000])))
    fine = terrain().interp(
        {k: np.arange(x.min() - 225, x.max() + 250, 50) for k, x in AXES.items()},
        "nearest",
        kwargs={"fill_value": "extrapolate"},
    )
    mean = predict_grid(model, fine, mask=parcel, include_noise=False)["mean"].mean()
    assert_allclose(block_average(model, parcel, terrain()).mean(), mean, rtol=0.02)

    holed = terrain(np.where(np.arange(8) == 2, np.nan, ELEV))
    mean = predict_grid(
        model, fine.where(abs(fine.x - AXES["x"][2]) > 250), mask=parcel, include_noise=False
    )["mean"].mean()
    with pytest.warns(UserWarning, match=r"no data in part.*2\d\.\d% of polygon 0"):
        assert_allclose(block_average(model, parcel, holed).mean(), mean, rtol=0.02)
    with pytest.raises(ValueError, match=r"no data of \['elev'\] within polygon 0"):
        block_average(model, shapely.box(*(CORNER - 900), *(CORNER - 100)), terrain())
