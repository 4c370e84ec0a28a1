"""Rows that are polygons, against dense algebra with the covariance integrated over them."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from districts import SQUARE, frame, lattice, tiles
from fields import coverage, rmse, surface
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import aggregate, block_average, predict_grid
from sklearn_typeg.model_selection import SpatialBlockKFold
from sklearn_typeg.plotting import plot_mean, plot_mesh, plot_std, plot_variogram

SHAPES, NEW = tiles(40), tiles(12, seed=1)
POINTS, SHARES = lattice(SHAPES)
TRUTH = surface(1, [0.25, 0.25], nu=1)
AVERAGES = SHARES @ TRUTH(POINTS)
Y = AVERAGES + 0.1 * np.random.default_rng(0).standard_normal(len(SHAPES))
SITES = np.random.default_rng(1).random((15, 2))
HELD = {"range": 0.5, "sigma": 1.0, "nugget_std": 0.1, "intercept": 0.0}


@cache
def dense(polygon_std=0.0):
    """The covariance of the training polygons, the new polygons and the `SITES`, in that order."""
    points = np.vstack([POINTS, SITES])
    weights = np.zeros((len(SHAPES) + len(NEW) + len(SITES), len(points)))
    weights[: -len(SITES), : len(POINTS)] = np.vstack([SHARES, lattice(NEW)[1]])
    weights[-len(SITES) :, len(POINTS) :] = np.eye(len(SITES))
    lags = np.sqrt(8) * cdist(points, points) / HELD["range"] + 1e-9
    own = weights @ np.transpose([shapely.contains_xy(x, *points.T) for x in SHAPES])
    return weights @ (lags * special.k1(lags)) @ weights.T + polygon_std**2 * own @ own.T


EVERYWHERE = frame(np.r_[SHAPES, NEW, shapely.points(SITES)])


def kriged(covariance, rows, y):
    """The mean and covariance everywhere, given y in these rows, and y's log-likelihood."""
    of_data = covariance[np.ix_(rows, rows)] + HELD["nugget_std"] ** 2 * np.eye(len(rows))
    gain = np.linalg.solve(of_data, covariance[rows]).T
    log_likelihood = stats.multivariate_normal(cov=of_data).logpdf(y)
    return gain @ y, covariance - gain @ covariance[rows], log_likelihood


@cache
def held_model(polygon_std=0.0):
    fixed = HELD | {"polygon_std": polygon_std}
    return MaternSPDERegressor(fixed=fixed, specification="plain").fit(frame(SHAPES), Y)


@pytest.mark.parametrize("polygon_std", [0.0, 0.3])
def test_predictions_are_those_of_the_integrated_covariance(polygon_std):
    model = held_model(polygon_std)
    mean, covariance, log_likelihood = kriged(dense(polygon_std), np.arange(len(Y)), Y)
    found, std = model.predict(EVERYWHERE, return_std=True, include_noise=False)
    assert_allclose(found, mean, atol=0.06)
    ratios = std / np.sqrt(covariance.diagonal())
    assert_allclose(ratios[: len(Y)], 1, atol=0.02)
    assert ratios.min() > 0.95 and np.median(ratios[len(Y) :]) < 1.06 and ratios.max() < 1.2
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.6)
    joint = model.predict(EVERYWHERE, return_cov=True, include_noise=False)[1]
    assert_allclose(joint[: -len(SITES)], covariance[: -len(SITES)], atol=0.02)
    assert_allclose(np.sqrt(joint.diagonal()), std)
    draws = model.sample_y(EVERYWHERE, 3000, random_state=0, include_noise=False)
    assert_allclose(draws.std(axis=1), std, rtol=0.08)


def test_leaving_out_a_polygon_is_that_of_the_integrated_covariance():
    precision = np.linalg.inv(dense(0.3)[:40, :40] + 0.01 * np.eye(40))
    left_out = held_model(0.3).loo_distribution()
    assert_allclose(left_out.mean(), Y - precision @ Y / precision.diagonal(), atol=0.04)
    assert_allclose(left_out.std(), precision.diagonal() ** -0.5, rtol=0.04)


@pytest.mark.parametrize("rows", [np.r_[52:67], np.r_[:40:2, 40:67]], ids=["points", "overlapping"])
def test_points_and_overlapping_polygons_are_rows_too(rows):
    y = np.linalg.cholesky(dense() + 0.01 * np.eye(67))[rows] @ np.random.default_rng(2).normal(
        size=67
    )
    model = MaternSPDERegressor(fixed=HELD, specification="plain", mesh=3000)
    mean, covariance, _ = kriged(dense(), rows, y)
    found, std = model.fit(EVERYWHERE.iloc[rows], y).predict(EVERYWHERE, return_std=True)
    assert_allclose(found, mean, atol=0.12)
    assert_allclose(std, np.sqrt(covariance.diagonal() + 0.01), rtol=0.12)


@cache
def default_model():
    return MaternSPDERegressor().fit(frame(SHAPES), Y)


def test_the_default_map_beats_centroids_and_averages_to_the_polygons():
    model, centroids = default_model(), frame(shapely.centroid(SHAPES))
    points, truth = frame(POINTS), TRUTH(POINTS)
    by_hand = MaternSPDERegressor().fit(centroids, Y).predict(points)
    found = model.predict_distribution(points, include_noise=False)
    assert rmse(found.mean(), truth) < 0.95 * rmse(by_hand, truth)
    assert 0.8 < coverage(found, truth) < 0.98
    assert_allclose(SHARES @ found.mean(), model.predict(frame(SHAPES)), atol=0.05)
    grid = predict_grid(model, spacing=0.1)
    assert_allclose([grid.x.min(), grid.x.max(), grid.y.min()], [0.05, 0.95, 0.05])


def test_the_order_of_rows_and_of_corners_does_not_matter():
    order = np.random.default_rng(0).permutation(len(Y))
    model = MaternSPDERegressor().fit(frame(shapely.reverse(SHAPES[order])).geometry, Y[order])
    assert_allclose(model.predict(EVERYWHERE), default_model().predict(EVERYWHERE), atol=1e-6)
    assert_allclose(model.predict(EVERYWHERE[45:50]), model.predict(EVERYWHERE)[45:50])


@cache
def disease(family="poisson"):
    """A model of cases in which district 7 has three times the risk that it should have."""
    risk = SHARES @ np.exp(0.3 * TRUTH(POINTS))
    risk[7] *= 3
    X, cases = (
        frame(SHAPES, expected=np.full(40, 80.0)),
        np.random.default_rng(0).poisson(80 * risk),
    )
    return MaternSPDERegressor(family=family, exposure="expected").fit(X, cases), X, risk


@pytest.mark.parametrize("family", ["poisson", "count"])
@pytest.mark.slow
def test_a_district_s_risk_follows_its_cases(family):
    model, X, risk = disease(family)
    found = model.predict_distribution(X.assign(expected=1.0), include_noise=False)
    assert found.mean()[7] == pytest.approx(risk[7], rel=0.15)
    assert coverage(found, risk) > 0.8 and model.polygon_std_ > 0.1
    assert_allclose(block_average(model, X.geometry).mean(), found.mean(), rtol=0.03)
    total = aggregate(model, X, random_state=0).mean()
    assert total == pytest.approx(80 * risk.sum(), rel=0.04)


@pytest.mark.slow
def test_a_model_of_polygons_is_stored_and_refitted():
    model, X, risk = disease()
    new = EVERYWHERE.assign(expected=1.0)[X.columns]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(new), model.predict(new))
    cases = np.random.default_rng(0).poisson(80 * risk)
    again = MaternSPDERegressor(specification=model.specification_).fit(X, cases)
    assert_allclose(again.predict(new), model.predict(new), rtol=0.02)
    smooth = model.specification_.without("polygon effects")
    assert clone(again).set_params(specification=smooth).fit(X, cases).polygon_std_ == 0


@pytest.mark.parametrize("arguments", [{"family": "poisson"}, {"warp": "log"}])
def test_a_map_under_a_logarithm_keeps_the_polygons_total(arguments):
    intensity = 100 * np.exp(surface(3, [0.08, 0.08])(POINTS))
    y = np.random.default_rng(0).poisson(SHARES @ intensity)
    model = MaternSPDERegressor(**arguments).fit(frame(SHAPES), y)
    assert model.predict(frame(POINTS)).mean() == pytest.approx(intensity.mean(), rel=0.08)
    assert model.predict(frame([SQUARE])) == pytest.approx(intensity.mean(), rel=0.08)


@pytest.mark.slow
def test_the_map_averages_to_each_polygon_where_the_field_is_steep():
    risk = np.exp(2 * np.tanh(6 * (POINTS[:, 0] - 0.5)))
    cases = np.random.default_rng(0).poisson(100 * SHARES @ risk)
    model = MaternSPDERegressor(family="poisson").fit(frame(SHAPES), cases)
    assert_allclose(SHARES @ model.predict(frame(POINTS)), model.predict(frame(SHAPES)), rtol=0.06)


def test_given_errors_leave_the_rest_to_the_polygons_effects():
    rng = np.random.default_rng(0)
    truth = AVERAGES + rng.normal(0, 0.7, 40)
    errors = rng.uniform(0.05, 0.3, 40)
    model = MaternSPDERegressor().fit(frame(SHAPES), rng.normal(truth, errors), y_err=errors)
    found = model.predict_distribution(frame(SHAPES), include_noise=False)
    assert rmse(found.mean(), truth) < 0.2 and coverage(found, truth) > 0.8


@pytest.mark.parametrize(("of_polygons", "of_points"), [(0.05, 0.5), (0.6, 0.1)])
def test_polygons_and_points_each_have_their_own_noise(of_polygons, of_points):
    rng = np.random.default_rng(0)
    sites = rng.random((120, 2))
    X = frame(np.r_[SHAPES, shapely.points(sites)])
    y = rng.normal(np.r_[AVERAGES, TRUTH(sites)], np.repeat([of_polygons, of_points], [40, 120]))
    model = MaternSPDERegressor().fit(X, y)
    noisy, bare = (model.predict(X[39:41], True, include_noise=x)[1] for x in (True, False))
    assert_allclose(np.sqrt(noisy**2 - bare**2), [of_polygons, of_points], atol=0.12)


def test_polygons_on_the_sphere_across_the_date_line():
    def placed(shapes):
        return frame(shapely.transform(shapes, lambda x: x * 10 + [175, -5]), crs=4326)

    model = MaternSPDERegressor().fit(placed(SHAPES), Y)
    in_the_plane = default_model().predict(frame(NEW))
    assert_allclose(model.predict(placed(NEW)), in_the_plane, atol=0.06)
    assert_allclose(model.predict(placed(NEW).to_crs(3832)), in_the_plane, atol=0.06)


@pytest.mark.slow
def test_polygons_in_time_keep_their_own_levels():
    rng = np.random.default_rng(0)
    risk = np.exp(0.4 * AVERAGES + rng.normal(0, 0.3, 40))
    X = frame(np.tile(SHAPES, 5), year=np.repeat(range(5), 40), expected=np.full(200, 30.0))
    model = MaternSPDERegressor(family="poisson", time="year", exposure="expected")
    model.fit(X[:160], rng.poisson(30 * np.tile(risk, 4)))
    forecast = model.predict_distribution(X[160:], include_noise=False)
    assert rmse(np.log(forecast.mean()), np.log(30 * risk)) < 0.15
    assert coverage(forecast, 30 * risk) > 0.8
    later = plot_mean(model, X, time=3).collections[0].get_array()
    assert_allclose(later, model.predict(X[120:160]))
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "tweedie", "delta", "beta", "binomial"])
def test_every_family_takes_polygons(family):
    rng, shapes = np.random.default_rng(0), tiles(150)
    points, shares = lattice(shapes, 150)
    t = 1.5 * shares @ TRUTH(points)
    y = {
        "normal": t + 0.1 * rng.standard_t(3, 150),
        "beta": rng.beta(30 * special.expit(t), 30 * special.expit(-t)),
        "binomial": rng.binomial(1, special.expit(2 * t)),
    }.get(family, rng.standard_gamma(rng.poisson(2 * np.exp(t))))
    model = st.TypeGFieldRegressor(family=family, random_state=0).fit(frame(shapes), y)
    by_hand = clone(model).fit(frame(shapely.centroid(shapes)), y)
    ours, theirs = (
        stats.spearmanr(x.predict(frame(points)), TRUTH(points))[0] for x in (model, by_hand)
    )
    assert ours > max(theirs - 0.03, 0.5)
    assert coverage(model.loo_distribution(), y) > 0.8 or family == "binomial"
    if family == "normal":
        stored = pickle.loads(pickle.dumps(model))
        assert rmse(stored.gaussian_.predict(frame(shapes)), t) < 0.15
    if family == "binomial":
        classifier = st.MaternSPDEClassifier().fit(frame(shapes), np.where(y, "yes", "no"))
        assert_allclose(
            classifier.predict_proba(frame(NEW))[:, 1], model.predict(frame(NEW)), atol=0.02
        )


@pytest.mark.slow
def test_several_outputs_within_a_shore():
    y = np.c_[Y, 2 * Y + 0.1 * np.random.default_rng(5).standard_normal(40)]
    y[::4, 1] = np.nan
    model = MaternSPDERegressor(domain=SQUARE.buffer(-0.01)).fit(frame(SHAPES), y)
    assert rmse(model.predict(frame(SHAPES))[::4, 1], 2 * AVERAGES[::4]) < 0.3


def test_parts_and_holes_count_by_their_areas():
    model, (one, other) = held_model(), NEW[[0, 7]]
    both = shapely.MultiPolygon([one, other]) if one.disjoint(other) else one.union(other)
    holed = SQUARE.difference(hole := shapely.box(0.2, 0.2, 0.8, 0.8))
    shapes = np.array([one, other, both, holed, hole, SQUARE])
    totals = model.predict(frame(shapes)) * shapely.area(shapes)
    assert_allclose(totals[[2, 5]], totals[[0, 3]] + totals[[1, 4]], atol=0.005)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "not valid.*row 5.*make_valid"),
        (shapely.Polygon(), "empty geometry.*row 5"),
        (shapely.LineString([(0, 0), (1, 1)]), "row 5 has a LineString"),
        (shapely.box(-170, 0, 170, 1), "row 5 .* either way round"),
        (shapely.box(0, 0, 1, 100), "row 5 .* beyond the poles"),
    ],
)
def test_a_bad_polygon_is_refused_by_its_row(shape, words):
    shapes = SHAPES.copy()
    shapes[5] = shape
    with pytest.raises(ValueError, match=words):
        MaternSPDERegressor().fit(frame(shapes, crs=4326), Y)


def test_a_mended_polygon_is_taken():
    spike = shapely.Polygon([(0, 0), (0.5, 0), (0.9, 0), (0.5, 0), (0.5, 0.5), (0, 0.5)])
    mended = frame([shapely.make_valid(spike), shapely.box(0, 0, 0.5, 0.5)])
    assert_allclose(*held_model().predict(mended), atol=1e-6)


@pytest.mark.parametrize(
    "model", [st.MultivariateMaternRegressor(), st.MovingWindowRegressor(MaternSPDERegressor())]
)
def test_other_estimators_say_which_take_polygons(model):
    with pytest.raises(ValueError, match=r"only points, but row 0.*MaternSPDERegressor"):
        model.fit(frame(SHAPES), Y)


@pytest.mark.parametrize(("crs", "buffer"), [(None, 0.05), (4326, 0.05 * 111.2)])
def test_a_fold_s_buffer_is_between_the_edges(crs, buffer):
    for train, test in SpatialBlockKFold(4, buffer=buffer).split(frame(SHAPES, crs=crs)):
        gaps = shapely.distance(SHAPES, shapely.union_all(SHAPES[test]))
        assert train.tolist() == np.flatnonzero(gaps > 0.05).tolist()


def test_a_choropleth_has_each_polygon_s_prediction():
    model, X, _ = disease()
    assert_allclose(plot_mean(model, X).collections[0].get_array(), model.predict(X))
    risk_std = model.predict(X.assign(expected=1.0), True, include_noise=False)[1]
    assert_allclose(plot_std(model, X[["geometry"]]).collections[0].get_array(), risk_std)
    assert len(plot_mean(held_model(), EVERYWHERE).collections[1].get_offsets()) == len(SITES)
    assert len(plot_mesh(model.mesh_, X).collections[0].get_paths()) == len(X)
    plt.close("all")


def test_the_fitted_variogram_is_that_of_the_averages():
    line = plot_variogram(held_model(), max_lag=0.8, bins=1).lines[0]
    covariance, middles = dense()[:40, :40], shapely.get_coordinates(shapely.centroid(SHAPES))
    halves = (covariance.diagonal() + covariance.diagonal()[:, None]) / 2 - covariance
    near = (cdist(middles, middles) < 0.8) & ~np.eye(40, dtype=bool)
    assert line.get_ydata()[0] == pytest.approx(halves[near].mean() + 0.01, rel=0.08)
    plt.close("all")


@pytest.mark.filterwarnings("ignore:No spatial structure")
def test_polygons_with_one_middle_are_told_apart():
    discs = frame(shapely.buffer(shapely.Point(5.1, 5.3), np.arange(1.0, 13)))
    mean, std = MaternSPDERegressor().fit(discs, 10 - np.arange(12) / 2).predict(discs, True)
    assert np.abs(mean - (10 - np.arange(12) / 2)).max() < 0.5 and (std < 1).all()


@pytest.mark.parametrize("copy", [lambda x: shapely.MultiPolygon([x]), lambda x: x.buffer(-1e-12)])
def test_a_district_that_is_stored_in_two_ways_is_one(copy):
    X = frame(np.r_[SHAPES, list(map(copy, SHAPES))])
    rng = np.random.default_rng(0)
    y = rng.poisson(100 * np.exp(rng.normal(np.tile(AVERAGES, 2) / 2, 0.3)))
    assert MaternSPDERegressor(family="poisson").fit(X, y).nugget_std_ == pytest.approx(
        0.3, abs=0.1
    )


def test_a_polygon_whose_middle_is_outside_the_domain_counts_by_its_part():
    shapes = np.r_[SHAPES, [shapely.box(0.8, 0.2, 1.6, 0.6)]]
    model = MaternSPDERegressor(domain=SQUARE).fit(
        frame(shapes), np.append(Y, TRUTH(np.array([[0.9, 0.4]])))
    )
    whole, part = model.predict(frame([shapes[-1], shapes[-1].intersection(SQUARE)]))
    assert whole == pytest.approx(part, abs=0.01)


def test_the_date_line_is_no_gap_in_a_buffer_and_no_way_round():
    west = (np.arange(150, 210, 5) + 180) % 360 - 180
    strip = frame(shapely.box(west, 0, west + 5, 5), crs=4326)
    for train, test in SpatialBlockKFold(6, buffer=10).split(strip):
        assert np.abs(train[:, None] - test).min() > 1
    uncut = frame(np.r_[SHAPES, [shapely.box(179, 0, -179, 1)]])
    with pytest.raises(ValueError, match=r"row 40 .* either way round"):
        MaternSPDERegressor(geometry="lonlat").fit(uncut, np.append(Y, 0))
