"""The field within a shore, against dense algebra and known fields."""

import pickle

import geopandas as gpd
import numpy as np
import pytest
import reference
import shapely
from fields import rmse, surface
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._mesh import Elements, Mesher
from sklearn_typeg._mesh.shore import Shore

SPIT = shapely.box(0.4995, -1, 0.5005, 0.8)
INLET = shapely.box(1, 0.49, 1.3, 0.51)
LAKE = shapely.box(0, 0, 1, 1).union(INLET).difference(SPIT)


def within(shape, count, seed=0):
    points = np.random.default_rng(seed).uniform(*np.reshape(shape.bounds, (2, 2)), (9 * count, 2))
    return points[shapely.contains_xy(shape, *points.T)][:count]


def truth(points):
    """Smooth, but for a jump across the spit that closes at its tip."""
    x, y = points.T
    return 2 * np.sign(x - 0.5) * np.maximum(0.8 - y, 0) + 0.3 * surface(0, [0.3, 0.3])(points)


X, NEW = within(LAKE, 120), within(LAKE, 400, 1)
y = truth(X) + np.random.default_rng(0).normal(0, 0.05, len(X))


@pytest.fixture(scope="module")
def fitted():
    return st.MaternSPDERegressor(domain=LAKE).fit(X, y)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(hs.integers(0, 10**6), hs.floats(-5, -2))
@pytest.mark.slow
def test_the_mesh_keeps_a_wall_and_a_channel_of_any_width(seed, exponent):
    rng = np.random.default_rng(seed)
    path = np.column_stack([np.linspace(-0.6, 0.6, 6), rng.uniform(-0.2, 0.2, 6)])
    line, square = shapely.LineString(path).buffer(10**exponent), shapely.box(-0.5, -0.5, 0.5, 0.5)
    ponds = square.difference(shapely.box(-0.3, -1, 0.3, 1))
    for water, n_parts in ((square.difference(line), 2), (ponds.union(line & square), 1)):
        mesh = Mesher(within(water, 30, seed), False, shore=Shore(water, 1.4)).sized(200)
        elements = Elements(mesh)
        assert connected_components(abs(elements.stiffness))[0] == n_parts
        assert elements.h.sum() == pytest.approx(water.area, rel=0.02)
        assert mesh.n_nodes < 3000


def test_a_jump_across_a_thin_spit_is_kept(fitted):
    plain = st.MaternSPDERegressor().fit(X, y)
    assert rmse(fitted.predict(NEW), truth(NEW)) < 0.4 * rmse(plain.predict(NEW), truth(NEW))
    across = np.array([[0.499, 0.1], [0.501, 0.1]])
    assert_allclose(fitted.predict(across), truth(across), atol=0.3)


@pytest.mark.parametrize("nu", [0.5, 1, 2])
def test_the_variance_is_level_and_correlation_goes_round(nu):
    fixed = {"range": 0.3, "sigma": 1, "nugget_std": 1, "intercept": 0}
    model = st.MaternSPDERegressor(domain=LAKE, nu=nu, fixed=fixed, mesh=3000).fit(X, y)
    field, mesh = model._fitted.sparse_field.field, model._fitted.sparse_field.mesh
    points = np.array([[0.25, 0.5], [0.25, 0.6], [0, 0], [1.3, 0.5], [0.499, 0.2], [0.501, 0.2]])
    # Between its nodes a rough field's weights lack the variance that predictions add.
    points[:2] = model.mesh_.nodes[cdist(points[:2], model.mesh_.nodes).argmin(axis=1)]
    projector = mesh.locate(model._fitted.frame.inward(points)).projector(
        len(field.model.operator.h)
    )
    covariance = projector @ field.prior.solve(projector.T.toarray(), field.model.operator.h)
    covariance *= model._fitted.encoding.scale**2
    assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=0.1)
    assert covariance[0, 1] == pytest.approx(
        reference.matern(np.hypot(*(points[0] - points[1])), np.sqrt(8 * nu) / 0.3, nu), abs=0.1
    )
    assert abs(covariance[4, 5]) < 0.01


def test_along_a_straight_shore_the_covariance_is_that_of_the_images():
    """A shore reflects: C(s - t) + C(s - mirrored t), here over the standard deviations."""
    kappa, sites = 12, np.random.default_rng(0).random((40, 2)) * [1, 0.5]

    def levelled(a, b):
        def raw(a, b):
            return sum(reference.matern(cdist(a, b * [1, side]), kappa, 1) for side in (1, -1))

        return raw(a, b) / np.sqrt(np.outer(np.diag(raw(a, a)), np.diag(raw(b, b))))

    full = levelled(sites, sites) + 0.2**2 * np.eye(40)
    values, new = (
        np.linalg.cholesky(full) @ np.random.default_rng(1).normal(size=40),
        NEW[:60] * [0.7, 0.3],
    )
    fixed = {"kappa": kappa, "sigma": 1, "nugget_std": 0.2, "intercept": 0}
    model = st.MaternSPDERegressor(domain=shapely.box(-9, 0, 9, 9), fixed=fixed, mesh=12_000)
    mean, std = model.fit(sites, values).predict(new, return_std=True, include_noise=False)
    weights = np.linalg.solve(full, levelled(sites, new))
    expected = np.sqrt(1 - (weights * levelled(sites, new)).sum(axis=0))
    assert np.abs((mean - weights.T @ values) / expected).max() < 0.1
    assert rmse(std / expected, 1) < 0.04
    assert_allclose(
        model.log_likelihood_, stats.multivariate_normal(cov=full).logpdf(values), atol=0.5
    )


def test_known_parameters_are_recovered():
    known = {"range": 0.3, "sigma": 2, "nugget_std": 0.4}
    sites, model = within(LAKE, 900), st.MaternSPDERegressor(domain=LAKE, nu=1, anisotropy=False)
    source = clone(model).set_params(fixed=known).fit(sites, truth(sites))
    model.fit(sites, source.simulate(sites, random_state=0)[:, 0])
    assert np.abs(reference.z_scores(model, known)).max() < 3


def test_a_new_replicate_knows_the_shore_too():
    model = st.MaternSPDERegressor(
        domain=LAKE, replicate=2, fixed={"range": 0.4, "sigma": 1, "intercept": 0}
    )
    rows = np.array([[0.499, 0.2, 5], [0.501, 0.2, 5], [0.48, 0.2, 5]])
    _, covariance = model.fit(np.c_[X, 0 * y], y).predict(
        rows, return_cov=True, include_noise=False
    )
    assert covariance[0, 1] < 0.3 * covariance[0, 0] < covariance[0, 2] / 3


def test_every_way_to_give_a_domain():
    water = shapely.box(0, 0, 1, 1).difference(shapely.box(0.4, 0.3, 0.6, 0.7))
    sites, halves = within(water, 40), [water & shapely.box(a, 0, a + 0.5, 1) for a in (0, 0.5)]
    rings = [np.array(ring.coords) for ring in (water.exterior, *water.interiors)]
    ways = [
        water.__geo_interface__,
        rings[::-1],
        [x[:-1].tolist() for x in rings],
        halves,
        gpd.GeoSeries(halves),
    ]
    expected = st.MaternSPDERegressor(domain=water).fit(sites, truth(sites)).predict(sites)
    for domain in ways:
        found = st.MaternSPDERegressor(domain=domain).fit(sites, truth(sites)).predict(sites)
        assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("corner", [(20, 60), (179.8, -30)])
def test_on_the_sphere_in_any_crs_and_after_a_pickle(corner):
    def placed(points):
        return corner + points * [0.4 / np.cos(np.radians(corner[1])), 0.4]

    def frame(points):
        lon, lat = placed(points).T
        return gpd.GeoSeries.from_xy((lon + 180) % 360 - 180, lat, crs=4326)

    lake = gpd.GeoSeries([shapely.transform(LAKE, placed)], crs=4326)
    lake = lake.segmentize(0.02).to_crs(3035) if corner[0] < 90 else lake
    model = pickle.loads(pickle.dumps(st.MaternSPDERegressor(domain=lake).fit(frame(X), y)))
    assert rmse(model.predict(frame(NEW)), truth(NEW)) < 0.12


@pytest.mark.slow
def test_type_g_two_outputs_and_time():
    model = st.TypeGFieldRegressor(domain=LAKE, n_draws=10, random_state=0)
    Y = np.column_stack([y, np.where(np.arange(120) % 2, np.nan, y + np.sin(9 * X[:, 1]))])
    assert rmse(model.fit(X, Y).predict(NEW)[:, 0], truth(NEW)) < 0.15
    rows = np.array([[*site, t] for t in range(6) for site in X[:50]])
    noise = np.random.default_rng(0).normal(0, 0.05, len(rows))
    timed = st.MaternSPDERegressor(domain=LAKE, time=2).fit(
        rows, truth(rows[:, :2]) * (1 + rows[:, 2] / 5) + noise
    )
    assert rmse(timed.predict(np.c_[NEW, np.full(400, 2.5)]), 1.5 * truth(NEW)) < 0.3


def test_sites_just_outside_lie_on_the_shore_with_one_warning(fitted):
    sites = np.vstack([X, [[-0.02, 0.3], [0.3, 1.01]]])
    with pytest.warns(UserWarning, match="2 of the 122 rows lie just outside.*row 120") as caught:
        model = st.TypeGFieldRegressor(domain=LAKE, n_draws=2, random_state=0).fit(
            sites, truth(sites)
        )
    assert len(caught) == 1 and len(model._fitted.training_values()) == 122
    assert_allclose(*fitted.predict([[-0.02, 0.3], [0, 0.3]]))
    with pytest.warns(UserWarning, match="far outside"):
        assert_allclose(fitted.predict([[-0.5, 0.3]]), fitted.intercept_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"domain": [[(0, 0), (1, 1), (1, 0), (0, 1)]]}, "not a valid polygon.*Self-inter"),
        ({"domain": shapely.box(-9e4, -9e4, 9e4, 9e4)}, "No shore.*units"),
        ({"domain": shapely.box(500, 500, 900, 900)}, "No shore.*units"),
        ({"domain": shapely.box(0, 0, 0.3048, 0.3048)}, "lie outside the domain.*units"),
        ({"domain": shapely.box(-1, -1, 2, 2).difference(LAKE)}, "the area which holds them"),
        ({"domain": LAKE.boundary}, "must be polygons"),
        ({"domain": "lake"}, "could not be read"),
        ({"domain": []}, "is empty"),
        ({"domain": LAKE, "coords": [0]}, "needs two coordinates"),
        ({"domain": LAKE, "mesh": st.Mesh.from_points(X)}, "mesh that follows it"),
    ],
)
def test_bad_domains(arguments, message):
    with pytest.raises(ValueError, match=message):
        st.MaternSPDERegressor(**arguments).fit(X, y)
