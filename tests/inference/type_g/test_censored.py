"""Censored values: the sampler against quadrature, and whole fits against the truth."""

import pickle

import numpy as np
import pytest
import reference
from fields import rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from reference import PAPER, PLAIN
from scipy import sparse, special, stats

from sklearn_typeg import MovingWindowRegressor, TypeGFieldRegressor, diagnostics
from sklearn_typeg._data.bounds import found_bounds
from sklearn_typeg._data.targets import Targets
from sklearn_typeg._inference.pilot.whitening import Whitening
from sklearn_typeg.metrics import log_score_scorer

MESH = reference.line_mesh(np.linspace(0, 2, 5))
SITES = np.array([1, 2, 4])
DEPTHS = (np.arange(400) + 0.5) / 80


def truncated(covariance, y, side):
    """The mean and covariance of normal y whose two censored entries lie beyond their values."""
    grid = np.tile(y, (len(DEPTHS) ** 2, 1))
    grid[:, side != 0] += side[side != 0] * np.stack(np.meshgrid(DEPTHS, DEPTHS), -1).reshape(-1, 2)
    weights = special.softmax(stats.multivariate_normal(cov=covariance).logpdf(grid))
    return weights @ grid, np.cov(grid.T, aweights=weights, ddof=0)


def posterior_at_nodes(y, bounds, fixed, **arguments):
    model = TypeGFieldRegressor(
        mesh=MESH, fixed=fixed, fit_intercept=False, bounds=bounds, n_draws=800, random_state=0
    )
    model.set_params(**PAPER | arguments).fit(MESH.nodes[SITES], y)
    field = model.predict_terms(MESH.nodes)["field"]
    return field.mean.T.ravel(), field.std.T.ravel()


@pytest.mark.parametrize(
    ("y", "bounds", "nugget"),
    [
        ([-0.7, 0.0, 0.9], (0, None), 0.5),
        ([0.0, 0.0, 0.9], (0, None), 1e-3),
        ([-0.5, 0.2, 3.0], (-0.5, 0.6), 0.2),
    ],
)
def test_a_gaussian_field_matches_quadrature(y, bounds, nugget):
    fixed = {"kappa": 2.0, "sigma": 0.8, "nugget_std": nugget}
    mean, std = posterior_at_nodes(np.array(y), bounds, fixed, noise="normal")
    low, high = bounds[0], bounds[1] or np.inf
    y, prior = np.clip(y, low, high), reference.weight_covariance(*reference.operator(MESH, 2, 0.8))
    covariance = prior[np.ix_(SITES, SITES)] + nugget**2 * np.eye(3)
    expected, spread = truncated(covariance, y, 1 * (y == high) - (y == low))
    gain = prior[:, SITES] @ np.linalg.inv(covariance)
    true_std = np.sqrt(np.diag(prior - gain @ prior[SITES] + gain @ spread @ gain.T))
    assert np.abs((mean - gain @ expected) / true_std).max() < 0.12
    assert_allclose(std, true_std, rtol=0.08)


@pytest.mark.slow
def test_correlated_nuggets_match_quadrature():
    field = {"kappa": [2.0, 1.5], "sigma": [0.8, 1.0], "rho": 0.6}
    y, fixed = np.array([[0, 1.0], [1.2, 0.3], [0.4, -0.8]]), {"nugget_correlation": -0.7}
    mean, std = posterior_at_nodes(
        y,
        ([0, None], [None, 1]),
        field | fixed | {"nugget_std": 0.5},
        noise="normal",
        nugget="correlated",
    )
    prior, seen = (
        reference.weight_covariance(*reference.operator(MESH, **field)),
        np.r_[SITES, SITES + 5],
    )
    covariance = prior[np.ix_(seen, seen)] + np.kron([[1, -0.7], [-0.7, 1]], np.eye(3)) / 4
    expected, spread = truncated(covariance, y.T.ravel(), np.array([-1, 0, 0, 1, 0, 0]))
    gain = prior[:, seen] @ np.linalg.inv(covariance)
    true_std = np.sqrt(np.diag(prior - gain @ prior[seen] + gain @ spread @ gain.T))
    assert np.abs((mean - gain @ expected) / true_std).max() < 0.12
    assert_allclose(std, true_std, rtol=0.08)


@pytest.mark.slow
def test_heavy_tails_match_importance_sampling():
    field, rng, count = {"kappa": 2.0, "sigma": 0.8}, np.random.default_rng(0), 400_000
    fixed = field | {"mu": 0.7, "eta": 2, "nugget_std": 0.5, "nugget_mu": 0.4, "nugget_eta": 1}
    mean, std = posterior_at_nodes(np.array([0, 0, 0.9]), (0, None), fixed, nugget_noise="nig")
    K, h = reference.operator(MESH, **field)
    v, u = rng.wald(h, 2 * h**2, (count, 5)), rng.wald(1, 1, (count, 3))
    w = (0.7 * (v - h) + np.sqrt(v) * rng.standard_normal(v.shape)) @ np.linalg.inv(K).T
    y = stats.norm(w[:, SITES] + 0.5 * 0.4 * (u - 1), 0.5 * np.sqrt(u))
    weights = y.cdf(0)[:, :2].prod(axis=1) * y.pdf(0.9)[:, 2]
    true_std = np.sqrt(np.diag(np.cov(w.T, aweights=weights)))
    assert np.abs((mean - np.average(w, 0, weights)) / true_std).max() < 0.12
    assert_allclose(std, true_std, rtol=0.08)


def test_the_first_guesses_match_quadrature():
    covariance = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    matrix = sparse.csr_array(np.linalg.inv(np.linalg.cholesky(covariance)))
    whitening, rng = Whitening(matrix, np.arange(4), np.zeros((4, 0))), np.random.default_rng(0)
    y, side = np.array([1.0, 0.0, 0.3, 0.5]), np.array([0, -1, 0, 1])
    draws = np.array([y + side * whitening.imputed(y, side, 0 * y, rng) for _ in range(600)])
    mean, spread = truncated(covariance, y, side)
    assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    assert_allclose(draws.std(axis=0), np.sqrt(np.diag(spread)), atol=0.04)


@pytest.mark.slow
def test_parameters_are_recovered_from_data_that_are_half_censored():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 700)[:, None]
    covariance = reference.matern(np.abs(x - x.T), 150, 1.5) + 0.3**2 * np.eye(len(x))
    y = np.maximum(np.linalg.cholesky(covariance) @ rng.standard_normal(len(x)), 0)
    model = TypeGFieldRegressor(
        noise="normal", bounds=(0, None), n_draws=1, random_state=0, **PAPER
    )
    truth = {"kappa": 150, "sigma": 1, "nugget_std": 0.3, "intercept": 0}
    assert np.abs(reference.z_scores(model.fit(x, y), truth)).max() < 3
    assert_allclose([model.sigma_, model.nugget_std_], [1, 0.3], rtol=0.25)


def rain(seed=1, n=200):
    rng = np.random.default_rng(seed)
    X = rng.random((n + 1000, 2))
    z = surface(100 + seed, [0.2, 0.2])(X) + rng.normal(0, 0.2, len(X))
    y = 10 * np.maximum(z - np.quantile(z, 0.65), 0) ** 1.5
    return X[:n], y[:n], X[n:], y[n:]


@pytest.fixture(scope="module")
def fitted():
    X, y, new, truth = rain()
    return TypeGFieldRegressor(n_draws=40, random_state=0).fit(X, y), new, truth


def test_rain_has_a_calibrated_chance_of_none_and_is_never_negative(fitted):
    model, new, truth = fitted
    predicted = model.predict_distribution(new)
    assert model.bounds_ == (0, None)
    assert predicted.ppf(0).min() == 0 == model.sample_y(new, 5, random_state=0).min()
    dry, (low, high) = predicted.cdf(0), predicted.interval(0.9)
    for own in (dry < 0.5, dry > 0.5):
        assert abs(dry[own].mean() - (truth[own] == 0).mean()) < 0.1
    assert ((low <= truth) & (truth <= high))[truth > 0].mean() > 0.78
    gaussian = model.gaussian_.predict_distribution(new)
    assert predicted.crps(truth).mean() < 0.75 * gaussian.crps(truth).mean()
    assert stats.kstest(diagnostics.pit_values(model, new, truth), "uniform").statistic < 0.08
    assert log_score_scorer(model, new, truth - (truth == 0)) == log_score_scorer(model, new, truth)


@pytest.mark.slow
def test_the_mean_of_rain_is_on_average_no_worse_than_a_gaussian_one():
    """On any one field the two differ by a few percent either way."""
    ratios = []
    for X, y, new, truth in map(rain, range(8)):
        model = TypeGFieldRegressor(n_draws=40, random_state=0).fit(X, y)
        ratios.append(rmse(model.predict(new), truth) / rmse(model.gaussian_.predict(new), truth))
    assert np.mean(ratios) < 1


@pytest.mark.slow
def test_a_censored_fit_is_stored_whole_and_leaves_values_out(fitted):
    model, new, _ = fitted
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(new), model.predict(new), atol=1e-9)
    assert stats.kstest(diagnostics.pit_values(model), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_a_cap_mirrors_a_floor(fitted):
    (model, new, _), (X, y, _, _) = fitted, rain()
    mirrored = TypeGFieldRegressor(n_draws=40, random_state=0).fit(X, 7 - 2 * y)
    assert mirrored.bounds_ == (None, 7)
    assert_allclose((7 - mirrored.predict(new)) / 2, model.predict(new), atol=1e-3 * y.std())


@pytest.mark.filterwarnings("ignore:.*(outside every|converge|No spatial)")
@pytest.mark.slow
def test_windows_share_the_bounds_of_all_the_data():
    X, y, new, _ = rain(n=160)
    y[X[:, 0] < 0.55], base = (
        0,
        TypeGFieldRegressor(mesh=200, n_draws=10, max_iter=15, random_state=0),
    )
    model = MovingWindowRegressor(base, window=0.5, margin=0.05, min_samples=20).fit(X, y)
    assert {one.bounds_ for one in model.estimators_ if one} == {(0, None)}
    new = np.vstack([new[:200], [[9, 9]]])
    predicted = pickle.loads(pickle.dumps(model)).predict_distribution(new)
    assert predicted.ppf(0.01).min() == 0
    assert_allclose([predicted.mean(), predicted.std()], model.predict(new, True), atol=1e-9)
    dry = new[:, 0] < 0.3
    assert predicted.crps(np.zeros(201))[dry].mean() < 0.1 * y.std()
    with pytest.raises(ValueError, match="Drop the trend"):
        model.set_params(estimator__bounds=(0, None), trend=base).fit(X, y)


def test_a_pile_is_told_from_rounding():
    def found(columns):
        values = np.transpose(columns)
        return found_bounds(Targets(values, 0 * values, []))

    rng = np.random.default_rng(0)
    z, far = rng.standard_normal(500), np.inf
    plain = [
        z,
        z.round(1),
        (3 * z).round(),
        z.round(),
        np.exp(z).round(1),
        rng.poisson(3, 500),
        0 * z,
    ]
    assert np.isinf(found(plain)).all()
    piled = [np.maximum(z, 0), np.minimum(z, 1.5).round(1), np.clip(z, -2, 2)]
    assert_array_equal(found(piled), [[0, -far, -2], [far, 1.5, 2]])
    discrete = [z > 1, rng.poisson(0.4, 500), np.maximum(2 * z + 1, 0).round()]
    assert_array_equal(found(discrete), [[0, 0, 0], [1, far, far]])


@pytest.mark.filterwarnings("ignore:.*(converge|too coarse)")
@pytest.mark.parametrize(
    ("arguments", "low"),
    [(PLAIN, None), ({"bounds": False}, None), ({"fixed": {"range": 1, "sigma": 1}}, 0)],
)
def test_bounds_are_sought_unless_they_are_refused(arguments, low):
    model = TypeGFieldRegressor(mesh=150, max_iter=1, n_draws=1, **arguments).fit(*rain(n=60)[:2])
    assert model.bounds_ == (low, None)


@pytest.mark.parametrize(
    "bounds", [0, True, "auto", (1, 1), (0, 1, 2), ([0, 0], None), ("a", None)]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="bounds"):
        TypeGFieldRegressor(bounds=bounds).fit(*rain(n=30)[:2])
