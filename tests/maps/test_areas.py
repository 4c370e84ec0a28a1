"""Domains and polygons that are valid, but hard to reproject or to mesh."""

import json
import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from fields import rmse, surface, survey
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import sklearn_typeg as st
from sklearn_typeg._data.shapes import carried, transformer_between
from sklearn_typeg.maps import block_average

X, y, NEW, TRUTH = survey()
SQUARE = shapely.box(0, 0, 1, 1)


def points(xy, crs=4326):
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*np.transpose(xy)), crs=crs)


def within(domain, **arguments):
    return st.MaternSPDERegressor(domain=domain, nu=1, long_range=False, **arguments)


@pytest.mark.parametrize(
    ("shape", "crs"),
    [
        (shapely.Point(0, -9e5).buffer(3e6), 6931),
        (shapely.Point(0, 0).buffer(3e6) - shapely.Point(2e5, 0).buffer(1e6), 6932),
        (shapely.box(-1e7, 1e6, 1e7, 5e6), 6933),
        (shapely.box(-25e5, 4e5, -5e5, 15e5) - shapely.box(-20e5, 6e5, -10e5, 9e5), 3338),
    ],
    ids=["round a pole", "a ring round the other", "over half the globe", "over the date line"],
)
def test_a_shape_keeps_its_area_and_its_inside_in_degrees(shape, crs):
    """These projections preserve area."""
    transformer = transformer_between(crs, 4326)
    moved = carried(shape, transformer)
    parts = shapely.get_parts(shapely.segmentize(moved, 0.5))
    areas = [
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(x)[0])
        for x in map(shapely.geometry.polygon.orient, parts)
    ]
    assert_allclose(sum(areas), shape.area, rtol=1e-3)
    places = np.random.default_rng(0).uniform(shape.bounds[:2], shape.bounds[2:], (500, 2))
    found = shapely.contains_xy(moved, *transformer.transform(*places.T))
    assert (found == shapely.contains_xy(shape, *places.T)).all()


def test_an_average_round_the_pole():
    lonlat = np.column_stack([360 * X[:, 0] - 180, 45 + 45 * X[:, 1]])
    model = st.MultivariateMaternRegressor(nu=1).fit(points(lonlat), lonlat[:, 1] / 10 + 0.1 * y)
    disc, places = (
        shapely.Point(0, -9e5).buffer(3e6),
        1e5 * (np.indices((80, 80)).reshape(2, -1).T - 40),
    )
    expected = model.predict(points(places[shapely.contains_xy(disc, *places.T)], 6931)).mean()
    assert_allclose(
        block_average(model, gpd.GeoSeries([disc], crs=6931)).mean(), expected, atol=0.02
    )


def test_a_projected_domain_across_the_date_line():
    sites, new = (
        points(np.c_[(355 + 10 * x[:, 0]) % 360 - 180, 55 + 5 * x[:, 1]]) for x in (X, NEW)
    )
    sea = gpd.GeoSeries([sites.to_crs(3338).union_all().convex_hull.buffer(9e4)], crs=3338)
    assert rmse(within(sea).fit(sites, y).predict(new), TRUTH) < 0.25


@pytest.mark.parametrize("crs", [32632, 3035])
def test_the_world_ocean_round_projected_sites(crs):
    ocean = shapely.box(-180, -85, 180, 90) - shapely.box(14, 40, 30, 56)
    sites, new = (points([3, 53] + x * [10, 6]).to_crs(crs) for x in (X, NEW))
    model = within(gpd.GeoSeries([ocean], crs=4326)).fit(sites, y)
    assert rmse(model.predict(new), TRUTH) < 0.25
    with pytest.raises(ValueError, match="wholly outside"):
        block_average(model, gpd.GeoSeries([shapely.box(15, 53, 16, 54)], crs=4326))


def test_slivers_between_zones_are_named_and_the_remedy_closes_them():
    rng = np.random.default_rng(2)
    tiles = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((1500, 2)))))
    tiles = shapely.intersection(tiles, SQUARE)
    zone = KDTree(rng.random((100, 2))).query(shapely.get_coordinates(shapely.centroid(tiles)))[1]
    zones = (
        gpd.GeoDataFrame({"zone": zone}, geometry=tiles, crs=4326).dissolve("zone").simplify(0.002)
    )
    with pytest.warns(UserWarning) as said:
        assert rmse(within(zones).fit(points(X), y).predict(points(NEW)), TRUTH) < 0.35
    gap = float(str(said[0].message).rpartition("buffer(")[2].rstrip(")."))
    closed = zones.union_all().buffer(gap)
    assert not closed.interiors
    assert rmse(within(closed).fit(points(X), y).predict(points(NEW)), TRUTH) < 0.2


@pytest.mark.parametrize("geometry", ["euclidean", "lonlat"])
@pytest.mark.parametrize("width", [1e-5, 1e-10])
def test_hairline_water_does_not_break_the_mesh(width, geometry):
    channel = shapely.box(1, 0.5, 1.3, 0.5 + width) | shapely.box(1.3, 0, 1.6, 1)
    pool = shapely.Polygon([(-0.1, 0.2), (-0.4, 0.8), (-0.25, 0.5 + width)])
    model = within(SQUARE | channel | pool, geometry=geometry).fit(X, y)
    assert rmse(model.predict(NEW), TRUTH) < 0.2


@pytest.mark.parametrize("seed", [5, 6])
def test_a_domain_that_the_metric_makes_thinner_than_a_cell(seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((40, 2))
    values = np.sin(4 * sites[:, 0]) + rng.normal(0, 0.05, 40)
    model = st.MaternSPDERegressor(domain=SQUARE.buffer(0.1, join_style="mitre")).fit(sites, values)
    assert rmse(model.predict(NEW), np.sin(4 * NEW[:, 0])) < 0.06


@pytest.mark.slow
def test_every_form_of_one_area_gives_the_same():
    spiked = shapely.Polygon([(0, 0), (1, 0), (1, 1), (2, 2), (1, 1), (0, 1)])
    forms = [
        shapely.make_valid(spiked),
        shapely.force_3d(SQUARE, 5),
        gpd.GeoSeries([SQUARE]).values,
    ]
    forms.append(json.loads(gpd.GeoSeries([SQUARE]).to_json())["features"][0])
    if hasattr(shapely, "has_m") and shapely.geos_version >= (3, 12):
        forms.append(shapely.from_wkt("POLYGON ZM ((0 0 0 0, 1 0 0 0, 1 1 0 0, 0 1 0 0, 0 0 0 0))"))
    model = within(SQUARE, mesh=300).fit(X, y)
    for form in forms:
        assert rmse(within(form, mesh=300).fit(X, y).predict(NEW), model.predict(NEW)) < 1e-3
        assert_allclose(block_average(model, form).mean(), block_average(model, SQUARE).mean())


def test_an_array_of_geometries_keeps_its_crs():
    model = st.MultivariateMaternRegressor(nu=1).fit(points([4e5, 55e5] + 4000 * X, 32633), y)
    parcel = gpd.GeoSeries([shapely.box(400500, 5500500, 401500, 5501500)], crs=32633)
    found, expected = (
        block_average(model, x).mean() for x in (parcel.to_crs(23033).values, parcel)
    )
    assert_allclose(found, expected, atol=0.01)


def test_a_domain_beside_a_northing_that_comes_first_is_questioned():
    with pytest.warns(UserWarning, match=r"domain.*'y' first.*coords=\['x', 'y'\]"):
        within(SQUARE, mesh=300).fit(pd.DataFrame(X, columns=["y", "x"]), y)


THREADS = """
import pickle, sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
from sklearn_typeg.maps import predict_grid
stored = sys.stdin.buffer.read()
def mapped(model):
    return predict_grid(model, spacing=0.1, bounds=(-0.5, -0.5, 1.5, 1.5))["mean"].values
expected = mapped(pickle.loads(stored))
for _ in range(4):
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(mapped, [pickle.loads(stored)] * 4):
            np.testing.assert_allclose(found, expected)
"""


@pytest.mark.slow
def test_threads_can_map_one_model_with_a_detailed_shore():
    """The fault would abort the interpreter, so this runs in another."""
    lake = shapely.Point(0.5, 0.5).buffer(0.9, quad_segs=75_000)
    stored = pickle.dumps(
        within(lake, mesh=200, anisotropy=False).fit(X, surface(0, [1, 1])(X) + y)
    )
    subprocess.run([sys.executable, "-c", THREADS], input=stored, check=True, timeout=120)
