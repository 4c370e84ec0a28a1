"""Awkward inputs, on every estimator that they apply to."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from fields import surface
from numpy.testing import assert_allclose, assert_array_equal
from reference import PLAIN, grid_mesh
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_typeg as st
from sklearn_typeg._mesh import Triangulation
from sklearn_typeg._mesh.frame import to_lonlat
from sklearn_typeg.datasets import make_field

X, Y = make_field(60, n_outputs=2, kappa=4, rho=1, random_state=1)
y, NEW = Y[:, 0], np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))
MESHED = [
    st.MaternSPDERegressor(),
    st.TypeGFieldRegressor(random_state=0, n_draws=10, tol=5),
    st.SPDESystemRegressor(),
]
SINGLE = [*MESHED, st.ConditionalMaternRegressor(), st.MultivariateMaternRegressor()]
SPATIAL = [*SINGLE, st.MovingWindowRegressor(st.MaternSPDERegressor(**PLAIN), min_samples=2)]


def over(estimators):
    return pytest.mark.parametrize(
        "model", estimators, ids=lambda x: type(x).__name__, indirect=True
    )


lenient = pytest.mark.filterwarnings("ignore::UserWarning")
everything = over([*SPATIAL, st.SeasonalTrendRegressor()])


@pytest.fixture
def model(request):
    return clone(request.param)


def moments(model, X, y, new=NEW):
    if isinstance(model, st.SeasonalTrendRegressor):
        return np.array([model.fit(X, y).predict(new)])
    return np.array(model.fit(X, y).predict(new, return_std=True))


def configured(model, **arguments):
    prefix = "estimator__" * isinstance(model, st.MovingWindowRegressor)
    return model.set_params(**{prefix + name: value for name, value in arguments.items()})


def assert_usable(result):
    assert np.isfinite(result).all()
    assert (result[1] >= 0).all()


@everything
@pytest.mark.slow
def test_units_order_and_containers_do_not_matter(model):
    expected, offset = moments(model, X, y), np.array([5e5, 7e6])
    for scale in (1e5, 10):
        assert_allclose(
            moments(model, scale * X + offset, y, scale * NEW + offset), expected, atol=1e-3
        )
    for scale, shift in ((1e-8, 0), (1e8, 1e12), (-1, 1e6)):
        result = moments(model, X, scale * y + shift)
        assert_allclose((result[0] - shift) / scale, expected[0], atol=1e-3)
        assert_allclose(result[1:] / abs(scale), expected[1:], atol=1e-3)
    order = np.random.default_rng(0).permutation(len(y))
    assert_allclose(moments(model, X[order], y[order]), expected, atol=1e-6)


@everything
@pytest.mark.slow
def test_types_do_not_matter_and_input_is_not_changed(model):
    whole, values = np.round(1000 * X), np.round(100 * y)
    expected, frozen = moments(model, whole, values, whole[:5]), np.asfortranarray(whole)
    frozen.flags.writeable = False
    for A, b in (
        (whole.astype(int), values.astype(np.float32)),
        (frozen, values.tolist()),
        (pd.DataFrame(whole).astype("Int64"), pd.Series(values).astype("Float64")),
    ):
        before = copy.deepcopy(b)
        assert_allclose(moments(model, A, b, A[:5]), expected, atol=1e-7)
        assert_array_equal(b, before)


@over(SPATIAL)
@pytest.mark.slow
def test_near_copies_behave_like_copies(model):
    rng = np.random.default_rng(0)
    values = np.append(y, y + 0.3 * rng.normal(size=60))
    expected = moments(model, np.vstack([X, X]), values)
    for shift in (1e-12, 1e-6):
        near = np.vstack([X, X + shift * rng.normal(size=X.shape)])
        assert_allclose(
            moments(model, near, values), expected, atol=0.1 if "TypeG" in repr(model) else 0.02
        )


LAYOUTS = {
    "axis": X * [1, 0],
    "diagonal": X[:, :1] * [1, 2],
    "strip": X * [1000, 1],
    "grid": np.indices((6, 10)).reshape(2, -1).T,
    "two": X[:2],
    "three": X[:3],
    "far site": np.vstack([X[1:], [1e4, 1e4]]),
}


@lenient
@over(SPATIAL)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_degenerate_layouts_fit(model, layout):
    sites = LAYOUTS[layout]
    assert_usable(moments(model, sites, y[: len(sites)], sites + 0.01))


@over(SPATIAL)
def test_one_site_is_an_error(model):
    with pytest.raises(ValueError, match="one site"):
        model.fit(np.ones((9, 2)), y[:9])


@over(MESHED)
def test_distant_clusters_are_resolved(model):
    A, b = make_field(200, kappa=5, random_state=2)
    A[::2] += 1e4
    model.fit(A[:160], b[:160])
    assert model.mesh_.n_nodes < 4000
    assert model.score(A[160:], b[160:]) > 0.7


def spoiled(array, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[(3, 1)[: array.ndim]] = value
    return array


@everything
@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (spoiled(X, np.nan), y, "Column 1 of X contains NaN"),
        (
            pd.DataFrame(spoiled(X, np.inf), columns=["e", "n"]),
            y,
            "Column 'n' of X contains NaN or inf",
        ),
        (
            pd.DataFrame(X, columns=["e", "n"]).assign(t=1.0, soil="<0.5"),
            y,
            "'soil' of X is not numeric",
        ),
        (pd.DataFrame({"plot": "P1", "a": X[:, 0]}), y, "'plot' of X is not numeric.*`coords`"),
        (X, np.where(y > 0, "wet", "dry"), "labels to MaternSPDEClassifier"),
        (X, spoiled(Y, np.inf), "infinity in column 1"),
        (X, spoiled(y, np.nan), "only a 2-D y"),
        (X, np.ma.masked_greater(y, y.mean()), "only a 2-D y"),
        (X, pd.DataFrame({"a": y, "b": np.nan}), "all NaN in column 'b'"),
        (X, y[:-1], "must have shape"),
        (X[:1], y[:1], "1 sample"),
    ],
)
def test_bad_values_are_named(model, A, b, message):
    with pytest.raises(ValueError, match=message):
        model.fit(A, b)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nu": 3.5}, "lie from 0.5 to 3"),
        ({"nu": "smooth"}, "nu must be"),
        ({"nu": "auto", "fixed": {"range": 1}}, "nu to be a number"),
        ({"mesh": "fine"}, "mesh must be"),
        ({"mesh": grid_mesh(4, 0, 0.5)}, "outside the mesh"),
        ({"coords": [0, 0]}, "different columns"),
        ({"coords": ["lon"]}, "column 'lon'"),
        ({"replicate": 7}, "column 7"),
        ({"geometry": "torus"}, "geometry must be one of"),
        ({"noise": ["nig"]}, "one for each"),
        ({"noise": "t"}, "noise must be one of"),
        ({"noise": ["nig", "gal"], "construction": "G3"}, "share v"),
        ({"dependence": "conditional", "construction": "G3"}, "noise of their own"),
        ({"dependence": "conditional", "fixed": {"rho": 1}}, "cannot hold 'rho'"),
        ({"shrinkage": -1}, "shrinkage"),
        ({"max_iter": 0}, "max_iter"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": "a"}, "random_state"),
        ({"anisotropy": True, "coords": [0]}, "needs two coordinates"),
        ({"fixed": {"sill": 1}}, "cannot hold"),
        ({"fixed": {"kappa": -1}}, "must be positive"),
        ({"fixed": {"sigma": [1, 2, 3]}}, "have shape"),
        ({"fixed": {"kappa": 1, "range": 1}}, "disagree"),
        ({"fixed": {"rho": 1}, "dependence": "diagonal"}, "dependence='triangular'"),
        ({"fixed": {"nugget_correlation": 0.5}}, "nugget='correlated'"),
        ({"fixed": {"nugget_correlation": 2}, "nugget": "correlated"}, "positive definite"),
        ({"fixed": {"eta": 2}, "noise": "normal"}, "needs noise="),
        ({"fixed": {"anisotropy_ratio": 2}}, "together"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        st.TypeGFieldRegressor(**arguments).fit(X, Y)


@pytest.mark.parametrize("y_err", [-np.ones(60), np.ones(3), np.full(60, np.nan)])
def test_bad_y_err_is_named(y_err):
    with pytest.raises(ValueError, match="y_err"):
        st.MaternSPDERegressor().fit(X, y, y_err)


@over(SINGLE)
def test_fixed_values_are_held_and_nan_frees_one(model):
    model.set_params(fixed={"nugget_std": [0.123, np.nan], "intercept": [np.nan, 4.0]}).fit(X, Y)
    assert (model.nugget_std_[0], model.intercept_[1]) == (0.123, 4.0)
    assert model.nugget_std_[1] != 0.123


@over([model for model in SINGLE if not isinstance(model, st.TypeGFieldRegressor)])
def test_a_held_value_has_no_standard_error(model):
    errors = (
        model.set_params(fixed={"intercept": [np.nan, 4.0]}).fit(X, Y).summary().standard_errors
    )
    assert np.isnan(errors["intercept"]).tolist() == [False, True]


@over(SPATIAL)
@pytest.mark.slow
def test_disjoint_outputs_and_empty_rows(model):
    gaps = Y * [1, 1e6]
    gaps[::2, 0] = gaps[1::2, 1] = gaps[:3] = np.nan
    assert_usable(moments(model, X, gaps))
    assert model.score(X, gaps) > 0.6


@lenient
@over(SPATIAL)
@pytest.mark.slow
def test_degenerate_outputs(model):
    if isinstance(model, st.TypeGFieldRegressor):
        model.set_params(n_draws=60)  # Without a nugget, v moves slowly.
    alone, constant = moments(model, X, y), moments(model, X, np.full(60, 7.0))
    assert_usable(constant)
    assert_allclose(constant[0], 7, atol=1e-2)
    for other in (np.full(60, 7.0), y):
        both = moments(model, X, np.column_stack([y, other]))
        assert_usable(both)
        assert_allclose(both[0, :, 0], alone[0], atol=0.35)
    smooth = moments(model, X, np.sin(3 * X[:, 0]) + X[:, 1])
    assert_usable(smooth)
    assert_allclose(smooth[0], np.sin(3 * NEW[:, 0]) + NEW[:, 1], atol=0.06)


@over(SPATIAL)
def test_white_noise_gives_the_mean_and_one_warning(model):
    noise = np.random.default_rng(3).normal(5, 1, 60)
    with pytest.warns(UserWarning, match="No spatial structure") as caught:
        mean, std = moments(model, X, noise)
    assert len(caught) == 1
    assert_allclose(mean, noise.mean(), atol=0.1)
    assert_allclose(std, noise.std(), rtol=0.25)


@lenient
@over(SPATIAL)
def test_one_absurd_value(model):
    assert_usable(moments(model, X, spoiled(y, 1e12)))


@over(SINGLE)
def test_constant_collinear_and_huge_covariates(model):
    z = np.random.default_rng(0).normal(size=60)
    model.fit(np.column_stack([X, 1e6 * z, np.full(60, 3.0), 2 * z]), y + 5 * z)
    assert_allclose(model.coef_ @ [1e6, 0, 2], 5, atol=0.15)
    assert model.coef_[1] == 0


@over(SINGLE)
def test_far_points_get_the_prior_and_one_warning(model):
    model.fit(X, y)
    with pytest.warns(UserWarning, match="50.0% of the points") as caught:
        mean, std = model.predict(np.vstack([NEW, 1000 * NEW]), return_std=True)
    assert len(caught) == 1
    assert_allclose(mean[8:], model.intercept_)
    assert (std[8:] >= np.sqrt(model.covariance([0])[0])).all()


@over(SINGLE)
def test_unseen_replicate_gets_the_prior(model):
    frame = pd.DataFrame(X, columns=["e", "n"]).assign(day=["a", "b"] * 30)
    new = frame[:3].assign(day=["c", "c", "d"])
    mean, covariance = model.set_params(replicate="day").fit(frame, y).predict(new, return_cov=True)
    assert_allclose(mean, model.intercept_)
    assert_allclose(np.diag(covariance), model.predict(new, True)[1] ** 2, rtol=1e-6)
    assert covariance[0, 0] > model.covariance([0])[0]
    assert covariance[0, 1] > covariance[0, 2]
    assert_allclose(
        model.sample_y(new, 400, random_state=0).std(axis=1), np.diag(covariance) ** 0.5, rtol=0.3
    )


@everything
def test_reordered_columns_are_an_error(model):
    frame = pd.DataFrame(X, columns=["e", "n"])
    with pytest.raises(ValueError, match="feature names"):
        model.fit(frame, y).predict(frame[["n", "e"]])


@everything
@pytest.mark.parametrize("place", ["date line", "pole"])
@pytest.mark.slow
def test_longitude_conventions_do_not_matter(model, place):
    def lonlat(points, west):
        east, north = 10 * (points - 0.5).T
        lon, lat = 180 + east, north - 40
        if place == "pole":
            lon, lat = np.degrees(np.arctan2(north, east)), 90 - np.hypot(east, north)
        return np.column_stack([(lon - west) % 360 + west, lat])

    model.set_params(geometry="lonlat")
    if isinstance(model, st.TypeGFieldRegressor):  # A long chain magnifies any rounding.
        model.set_params(noise="normal")
    expected = moments(model, lonlat(X, -180), y, lonlat(NEW, 0))
    assert_allclose(moments(model, lonlat(X, 20), y, lonlat(NEW, -180)), expected, atol=1e-4)
    plane = moments(model.set_params(geometry="euclidean"), X, y)
    assert_allclose(expected, plane, atol=0.25)
    with pytest.raises(ValueError, match="swapped"):
        model.set_params(geometry="lonlat").fit(lonlat(X, 0)[:, ::-1], y)


def test_turning_the_globe_changes_only_the_mesh_error():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = np.sin(4 * points[:300, 0]) * points[:300, 2] + 0.05 * rng.normal(size=300)
    model, results = st.MaternSPDERegressor(geometry="lonlat"), []
    for turned in (points, Rotation.from_rotvec([1, 0.4, -2]).apply(points)):
        results.append(moments(model, to_lonlat(turned[:300]), values, to_lonlat(turned[300:])))
    assert_allclose(*results, atol=0.02)
    assert_allclose(results[0][0], np.sin(4 * points[300:, 0]) * points[300:, 2], atol=0.2)


@over(MESHED)
def test_a_coarse_mesh_of_the_users_gets_a_warning(model):
    with pytest.warns(UserWarning, match="too coarse"):
        model.set_params(mesh=grid_mesh(9)).fit(*make_field(300, kappa=15, random_state=0))


@over(SINGLE)
@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.slow
def test_refitting_leaves_no_stale_state(model, warm_start):
    other = (1000 * X[:45] - 7, y[:45], 1000 * NEW - 7)
    fresh = moments(clone(model), *other)
    model.set_params(warm_start=warm_start).fit(
        pd.DataFrame(X, columns=["e", "n"]), y if warm_start else Y
    )
    assert_allclose(moments(model, *other), fresh, atol=0)
    assert not hasattr(model, "feature_names_in_")


def test_warm_start_saves_iterations():
    model = st.MaternSPDERegressor(warm_start=True, mesh=500, **PLAIN)
    assert model.fit(X, Y).n_iter_ > 2 >= model.fit(X, Y).n_iter_


@over(SINGLE)
@pytest.mark.slow
def test_all_the_spreads_agree_and_ignore_the_batch(model):
    mean, std = moments(model, X, Y)
    distribution, covariance = (
        model.predict_distribution(NEW),
        model.predict(NEW, return_cov=True)[1],
    )
    assert_allclose([distribution.mean(), distribution.std()], [mean, std], rtol=1e-8)
    assert_allclose(covariance.diagonal().T, std**2, rtol=1e-7)
    assert_allclose(model.predict(NEW[3:4], True), [mean[3:4], std[3:4]], rtol=1e-10)
    draws = model.sample_y(NEW, 4000, random_state=0)
    assert_allclose([draws.mean(axis=-1), draws.std(axis=-1)], [mean, std], atol=0.04)
    assert model.simulate(NEW, 3, random_state=0).shape == (8, 2, 3)
    model.set_params(geometry="lonlat", nugget="correlated")  # Arguments matter only at fit.
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(NEW, True), [mean, std], rtol=1e-12)


@everything
def test_ordinary_fits_have_no_side_effects(model, capfd):
    with threadpool_limits(2):
        before = pickle.dumps(np.random.get_state()), threadpool_info()  # noqa: NPY002
        moments(model, X, y)
        assert (pickle.dumps(np.random.get_state()), threadpool_info()) == before  # noqa: NPY002
    assert capfd.readouterr() == ("", "")


@over(SPATIAL)
def test_one_iteration_warns_once_and_verbose_shows_progress(model, capfd):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        configured(model, max_iter=1).set_params(verbose=1).fit(X, y)
    assert len(caught) == 1
    assert not model.converged_
    assert "it" in capfd.readouterr().err


@over(MESHED)
def test_each_point_is_located_once(model, monkeypatch):
    model.fit(X, y).predict(NEW, return_std=True)
    located, locate = [], Triangulation.locate
    monkeypatch.setattr(
        Triangulation, "locate", lambda mesh, at: located.append(len(at)) or locate(mesh, at)
    )
    model.predict(NEW, return_std=True)
    model.predict(NEW, return_cov=True)
    model.predict_distribution(NEW)
    model.sample_y(NEW)
    assert located == [len(NEW)] * 4


def test_on_a_grid_the_units_do_not_decide_between_equally_near_neighbours():
    grid, rng = np.indices((20, 20)).reshape(2, -1).T / 19, np.random.default_rng(0)
    values = np.exp(surface(0, [0.15, 0.3])(grid) + 0.2 * rng.standard_normal(400))
    model, new = st.MaternSPDERegressor(warp="auto", local_scale="auto"), rng.random((50, 2))
    mean = model.fit(grid, values).predict(new)
    assert_allclose(model.fit(1000 * grid + 5e5, values).predict(1000 * new + 5e5), mean, atol=1e-6)
