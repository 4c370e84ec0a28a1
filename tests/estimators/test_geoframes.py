import pickle
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from fields import survey
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_typeg as st
from sklearn_typeg import diagnostics, maps, plotting
from sklearn_typeg.metrics import crps_scorer
from sklearn_typeg.model_selection import SpatialBlockKFold

UTM = 32633
unit, y, _, _ = survey(n=70)
XY, SLOPE = [4e5, 55e5] + 5e4 * unit, np.arange(70.0) % 7
QUICK = {"mesh": 300, "nu": 1, "long_range": False}
MODELS = [
    st.MaternSPDERegressor(**QUICK),
    st.TypeGFieldRegressor(n_draws=4, tol=5, random_state=0, **QUICK),
    st.SPDESystemRegressor(mesh=300),
    st.MultivariateMaternRegressor(nu=1),
    st.ConditionalMaternRegressor(nu=1),
    st.MovingWindowRegressor(st.MaternSPDERegressor(**QUICK)),
    st.SeasonalTrendRegressor(n_harmonics=0),
    st.RegressionKriging(LinearRegression(), st.MaternSPDERegressor(**QUICK)),
]
pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def points(xy=XY, crs=UTM, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T), crs=crs)


@pytest.fixture(scope="module")
def fitted():
    return st.MaternSPDERegressor(**QUICK).fit(points(), y)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("crs", [UTM, 4326])
def test_points_are_their_coordinates_in_any_crs_and_after_a_pickle(model, crs):
    X, plain = points(slope=SLOPE).to_crs(crs), clone(model)
    if crs == 4326:
        getattr(plain, "field", plain).set_params(geometry="lonlat")
    matrix = np.column_stack([X.get_coordinates(), SLOPE])
    expected = plain.fit(matrix, y).predict(matrix)
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y)))
    assert X.crs == model.crs_
    assert list(model.feature_names_in_) == ["slope", "geometry"]
    assert_allclose(model.predict(X.to_crs(3035)), expected, atol=1e-5)
    assert X.equals(points(slope=SLOPE).to_crs(crs))


def test_positions_and_names_refer_to_the_frame_as_it_was_given():
    X = points(year=np.arange(70) % 2, depth=SLOPE).rename_geometry("site")[
        ["site", "depth", "year"]
    ]
    model = st.MultivariateMaternRegressor(coords=["site", "depth"], replicate=-1, nu=1).fit(X, y)
    matrix = np.column_stack([XY, SLOPE, X.year])
    plain = clone(model).set_params(coords=[0, 1, 2]).fit(matrix, y)
    assert_allclose(model.predict(X), plain.predict(matrix), atol=1e-8)


def test_a_series_and_a_frame_without_a_crs_work_too(fitted):
    for X in (points().geometry, points(crs=None)):
        assert_array_equal(clone(fitted).fit(X, y).predict(X), fitted.predict(points()))


def test_many_outputs_and_the_gaussian_fit_keep_the_crs():
    X, Y = points().to_crs(4326), y[:, None] + np.random.default_rng(0).normal(0, 0.1, (70, 9))
    model = st.MaternSPDERegressor(dependence="diagonal", **QUICK).fit(X, Y)
    assert_allclose(model.predict(points()), model.predict(X), atol=1e-6)
    assert 5 < model.range_.min() < model.range_.max() < 100
    gaussian = clone(MODELS[1]).fit(X, y).gaussian_
    assert_allclose(gaussian.predict(points()), gaussian.predict(X), atol=1e-6)


def test_a_crs_in_grads_is_read_in_degrees():
    degrees = st.MultivariateMaternRegressor(nu=1).fit(points().to_crs(4326), y)
    assert_allclose(clone(degrees).fit(points().to_crs(4807), y).range_, degrees.range_, rtol=1e-3)


def test_heights_are_a_coordinate_only_if_they_vary(fitted):
    flat, deep = (points(np.column_stack([XY, z])) for z in (0 * SLOPE, 100 * SLOPE))
    assert_array_equal(clone(fitted).fit(flat, y).predict(deep), fitted.predict(points()))
    model = st.MultivariateMaternRegressor(nu=1).fit(deep, y)
    assert model.axis_ranges_.shape == (3,)
    with pytest.raises(ValueError, match="points with a z"):
        model.predict(points())
    with pytest.warns(UserWarning, match="z is ignored on the sphere"):
        model.fit(deep.to_crs(4326), y)


def test_scorers_splitters_pipelines_and_plots(fitted):
    X, matrix = points(slope=SLOPE), np.column_stack([XY, SLOPE])
    columns = make_column_transformer((StandardScaler(), ["slope"]), remainder="passthrough")
    with pytest.raises(ValueError, match="set_output"):
        make_pipeline(columns, clone(fitted)).fit(X, y)
    pipeline = make_pipeline(columns.set_output(transform="pandas"), clone(fitted))
    scores = [
        cross_val_score(model, data, y, cv=SpatialBlockKFold(2), scoring=crps_scorer)
        for model, data in ((pipeline, X), (fitted, matrix))
    ]
    assert_allclose(*scores, rtol=1e-6)
    elsewhere = points().to_crs(4326)
    assert diagnostics.pit_values(fitted, elsewhere, y).shape == (70,)
    ax = plotting.plot_mean(fitted, elsewhere, resolution=5)
    assert_allclose(ax.get_xlim(), [XY[:, 0].min(), XY[:, 0].max()])
    plotting.plt.close("all")


def with_first(geometry):
    return points().set_geometry([geometry, *points().geometry[1:]], crs=UTM)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (with_first(shapely.MultiPoint([(0, 0)])), "explode"),
        (with_first(None), "missing or empty geometry.*row 0"),
        (with_first(shapely.Point()), "missing or empty"),
        (with_first(shapely.Point(*XY[0], 5)), "Only some points"),
        (points(crs=4326), "no valid coordinates in the CRS WGS 84"),
        (points().assign(home=points().geometry), "'home' of X holds geometries"),
    ],
)
def test_what_is_not_a_frame_of_points_is_refused(X, message):
    with pytest.raises(ValueError, match=message):
        st.MaternSPDERegressor().fit(X, y)


def test_a_crs_on_one_side_only_is_refused(fitted):
    with pytest.raises(ValueError, match="UTM zone 33N, but X has none"):
        fitted.predict(points(crs=None))
    for plain in (XY, pd.DataFrame(XY)):
        with pytest.raises(ValueError, match="no geometry and no CRS"):
            fitted.predict(plain)
    with pytest.raises(ValueError, match="fitted without one"):
        clone(fitted).fit(points(crs=None), y).predict(points())
    with pytest.raises(ValueError, match="fitted on plain coordinates"):
        clone(fitted).fit(points(), y).fit(XY, y).predict(points())


def test_arguments_that_contradict_the_points_are_refused():
    with pytest.raises(ValueError, match="contradicts the projected CRS"):
        st.MaternSPDERegressor(geometry="lonlat").fit(points(), y)
    with pytest.raises(ValueError, match="its geometry gives the coordinates"):
        st.MaternSPDERegressor(coords=["a", "b"]).fit(points(a=y, b=SLOPE), y)


def test_a_missing_library_is_named_with_its_remedy(fitted, monkeypatch):
    for name in ("xarray", "shapely"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"needs xarray.*'geo' extra"):
        maps.predict_grid(fitted)
    with pytest.raises(ImportError, match=r"needs shapely.*'geo' extra"):
        maps.block_average(fitted, [])
