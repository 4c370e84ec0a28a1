import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_typeg import MaternSPDERegressor, PredictiveDistribution, metrics
from sklearn_typeg._distribution.normal import density, mills
from sklearn_typeg.datasets import make_field


@pytest.mark.parametrize("count", [1, 2, 7])
def test_mixture_matches_quadrature(count):
    rng = np.random.default_rng(count)
    means, stds, weights = (
        rng.normal(size=count),
        rng.uniform(0.2, 2, count),
        rng.dirichlet(np.ones(count)),
    )
    mixture, y = PredictiveDistribution([means], [stds], [3 * weights]), 0.7
    x = y + np.linspace(-20, 20, 40_001)
    pdf, cdf = (f(x[:, None], means, stds) @ weights for f in (stats.norm.pdf, stats.norm.cdf))
    mean, error, dispersion = (
        integrate.trapezoid(f, x) for f in (x * pdf, np.abs(x - y) * pdf, 2 * cdf * (1 - cdf))
    )
    assert_allclose(mixture.mean(), mean)
    assert_allclose(mixture.std() ** 2, integrate.trapezoid((x - mean) ** 2 * pdf, x))
    assert_allclose(
        [mixture.cdf([y])[0], mixture.logpdf([y])[0]], [cdf[20_000], np.log(pdf[20_000])]
    )
    assert_allclose(mixture.crps([y]), error - dispersion / 2, rtol=1e-5)
    assert_allclose(mixture.scrps([y]), error / dispersion + np.log(dispersion) / 2, rtol=1e-5)
    quantiles = [mixture.median(), *mixture.interval(0.8)]
    assert_allclose(np.ravel(quantiles), np.interp([0.5, 0.1, 0.9], cdf, x), atol=1e-5)
    assert mixture.interval(1) == (-np.inf, np.inf)


def test_gaps_point_masses_and_bad_shapes():
    point = PredictiveDistribution(np.ones((2, 2)), np.zeros((2, 2)))
    assert_allclose(point.crps([4, np.nan]), [3, np.nan])
    assert_allclose(point.crps([[4], [2]]), [3, 1])
    assert np.isnan(point.logpdf([1, np.nan])[1])
    for call in (
        lambda: point.crps(np.ones((3, 1))),
        lambda: point.ppf(2),
        lambda: point.interval(90),
    ):
        with pytest.raises(ValueError, match="must"):
            call()


def test_scorers_of_another_regressor_follow_their_formulas():
    X, y = make_field(50, random_state=0)
    model = BayesianRidge().fit(X, y)
    mean, std = model.predict(X, return_std=True)
    z, (low, high) = (y - mean) / std, stats.norm.interval(0.9, mean, std)
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    spread = 2 * std / np.sqrt(np.pi)
    for scorer, loss in (
        (metrics.crps_scorer, crps),
        (metrics.scrps_scorer, crps / spread + 0.5 + np.log(spread) / 2),
        (metrics.log_score_scorer, -stats.norm.logpdf(y, mean, std)),
        (
            metrics.interval_score_scorer,
            high - low + 20 * (np.maximum(low - y, 0) + np.maximum(y - high, 0)),
        ),
    ):
        assert_allclose(pickle.loads(pickle.dumps(scorer))(model, X, y), -loss.mean())


def test_scorers_reach_through_wrappers_weight_outputs_and_skip_gaps():
    X, y = make_field(60, n_outputs=2, kappa=4, random_state=0)
    y[::3, 0] = np.nan
    steps = [
        ("skip", "passthrough"),
        ("double", FunctionTransformer(lambda X: 2 * X)),
        ("field", MaternSPDERegressor()),
    ]
    search = GridSearchCV(Pipeline(steps), {"field__tol": [0.1]}, cv=2).fit(X, y)
    each = -np.nanmean(search.best_estimator_[-1].predict_distribution(2 * X).crps(y), axis=0)
    assert_allclose(metrics.crps_scorer(search, X, y), each.mean())
    assert_allclose(metrics.make_crps_scorer("raw_values")(search, X, y), each)
    assert_allclose(metrics.make_crps_scorer([3, 1])(search, X, y), each @ [0.75, 0.25])
    with pytest.raises(ValueError, match="3 weights"):
        metrics.make_crps_scorer([1, 1, 1])(search, X, y)


@pytest.mark.parametrize("model", [TransformedTargetRegressor(BayesianRidge()), LinearRegression()])
def test_scorers_refuse_what_has_no_usable_spread(model):
    X, y = make_field(10, random_state=0)
    with pytest.raises(ValueError, match="spread"):
        metrics.crps_scorer(model.fit(X, y), X, y)


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_invert_the_cdf_of_awkward_mixtures(seed):
    rng, shape = np.random.default_rng(seed), (300, 6)
    means, stds = rng.standard_cauchy(shape), np.exp(rng.normal(0, 3, shape))
    weights = rng.random(shape) * (np.arange(6) != 2)
    mixture = PredictiveDistribution(means, stds, weights)
    for q in (1e-12, 0.05, 0.5, 1 - 1e-6):
        assert_allclose(mixture.cdf(mixture.ppf(q)), q, rtol=1e-7)
    atoms = PredictiveDistribution([[0.0, 1.0, 5.0]], [[0.0, 0.0, 0.0]])
    assert_allclose([atoms.ppf(q)[0] for q in (0.2, 0.5, 0.9)], [0, 1, 5], atol=1e-12)


def test_mills_ratio_gives_the_normal_tail():
    for t in [*np.linspace(-8, 37, 451), 0.0]:
        assert_allclose((t < 0) + density(t) * mills(t), stats.norm.sf(t), rtol=1e-12)
    assert mills(np.inf) == 0
