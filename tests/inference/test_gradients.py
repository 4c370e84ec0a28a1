"""Every gradient against finite differences."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_typeg import MaternSPDERegressor, SPDESystemRegressor, TypeGFieldRegressor
from sklearn_typeg._inference.likelihood import GaussianLikelihood
from sklearn_typeg._inference.newton import bounded_step
from sklearn_typeg._inference.posterior import Mixing, Posterior, trend_of
from sklearn_typeg._inference.score import Score, Tangents
from sklearn_typeg._inference.type_g.stochastic import Objective, departures
from sklearn_typeg._model.field import Field
from sklearn_typeg._model.parameters import Parameter, Space
from sklearn_typeg.datasets import make_field

pytestmark = pytest.mark.filterwarnings("ignore:.*(converge|too coarse|identified)")


def started(estimator, p=2, d=2):
    rng = np.random.default_rng(0)
    X, y = make_field(30, n_outputs=p, n_dimensions=d, kappa=4, rho=0.8, random_state=0)
    y[rng.random(y.shape) < 0.15] = np.nan
    estimator.set_params(coords=range(d), mesh=120, max_iter=1).fit(X, y, 0.1 * rng.random(y.shape))
    solution = estimator._fitted.solution
    x = solution.space.start + 0.2 * rng.normal(size=solution.space.size)
    return estimator._fitted.sparse_field, solution.space, x


def differences(function, x, step=1e-4):
    return np.array([function(x + e) - function(x - e) for e in step * np.eye(len(x))]) / (2 * step)


@pytest.mark.parametrize(
    ("estimator", "p", "d"),
    [
        (MaternSPDERegressor(long_range=True, anisotropy=True, nugget="correlated"), 3, 2),
        (MaternSPDERegressor(nu=[1, 3], anisotropy=True, long_range=False), 2, 2),
        (MaternSPDERegressor(geometry="lonlat", anisotropy=True, dependence="diagonal"), 2, 2),
        (MaternSPDERegressor(long_range=True), 2, 1),
        (MaternSPDERegressor(), 2, 3),
        (MaternSPDERegressor(nu=[0.6, 1.7], long_range=False), 2, 2),
        (MaternSPDERegressor(nu=[0.6, 0.8], long_range=True), 2, 2),
        (MaternSPDERegressor(nu=1.5, anisotropy=True, fixed={"rho": 0.3}), 2, 2),
        (MaternSPDERegressor(nu=1.2, anisotropy=True), 2, 3),
        (SPDESystemRegressor(structure="full", cell_order=[[2, 0], [2, 2]]), 2, 2),
        (SPDESystemRegressor(noise_order=[1, 0, 2], tie_noise=False), 3, 2),
    ],
)
@pytest.mark.parametrize("restricted", [False, True])
def test_gaussian_gradient(estimator, p, d, restricted):
    predictor, space, x = started(estimator, p, d)

    def likelihood(x):
        return GaussianLikelihood(
            predictor.field.model, predictor.replicates, space, x, predictor.data, restricted
        )

    gradient, information = likelihood(x).derivatives()
    assert_allclose(gradient, differences(lambda x: likelihood(x).value, x), rtol=1e-4, atol=1e-4)
    assert np.linalg.eigvalsh(information).min() > -1e-6


@pytest.mark.parametrize(
    "construction", [*(pytest.param(x, marks=pytest.mark.slow) for x in ("G1", "G2", "G3")), "G4"]
)
@pytest.mark.parametrize(("noise", "nugget"), [("nig", "independent"), ("gal", "correlated")])
def test_type_g_gradient_given_the_mixing_variables(construction, noise, nugget):
    arguments = {"dependence": "general", "long_range": True, "anisotropy": True, "n_draws": 1}
    arguments["nu"] = {"G2": [1.3, 2.2], "G4": [0.6, 0.8]}.get(construction, 1)
    predictor, space, x = started(
        TypeGFieldRegressor(
            construction=construction, noise=noise, nugget=nugget, random_state=0, **arguments
        )
    )
    model, seen, rng = predictor.field.model, predictor.replicates[0], np.random.default_rng(1)
    h, n, shared = model.operator.h, model.operator.mesh.n_nodes, construction in ("G1", "G2")
    columns = 1 if construction in ("G1", "G3") else 2
    size = np.ones((1, 1)) if shared else h[: 2 * n : 2, None]
    quantiles, nugget_quantiles = (
        rng.uniform(0.3, 0.9, (len(size), columns)),
        rng.random(len(seen.rows)),
    )

    def law(name, eta, h):
        return (
            stats.invgauss(1 / (eta * h), scale=eta * h**2)
            if name == "nig"
            else stats.gamma(eta * h, scale=1 / eta)
        )

    @cache  # SciPy's quantiles are slow, and most steps leave eta as it is.
    def at_quantiles(*eta):
        return law(noise, np.array(eta), size).ppf(quantiles)

    held = at_quantiles(*space.values(x)["eta"][:columns])

    def state(x):
        """A shared variable stays put, and adds its density; any other keeps its quantile."""
        values, v = space.values(x), h.copy()
        own = law(noise, values["eta"][:columns], size)
        v[: 2 * n] *= np.broadcast_to(
            (held if shared else at_quantiles(*values["eta"][:columns])) / size, (n, 2)
        ).ravel()
        u = law("nig", values["nugget_eta"][seen.output[:, 0]], 1).ppf(nugget_quantiles)
        return Posterior(Field(model, values), seen, Mixing(v, u)), shared * own.logpdf(held).sum()

    def value(z):
        posterior, log_prior = state(z[: len(x)])
        return posterior.log_likelihood(posterior.mean(z[len(x) :])) + log_prior

    beta, (posterior, _) = np.array([0.3, -0.2]), state(x)
    score = Score(posterior, posterior.mean(beta), Tangents(posterior.field, space.probe(x)))
    expected = differences(value, np.append(x, beta))
    assert_allclose(
        np.append(score.gradient(score.slopes()), score.trend_gradient()),
        expected,
        rtol=1e-4,
        atol=1e-4,
    )

    def restricted(x):
        posterior, log_prior = state(x)
        trend = trend_of([posterior])
        return posterior.log_likelihood(posterior.mean(trend.beta)) + trend.restriction + log_prior

    trend, tangents = trend_of([posterior]), Tangents(posterior.field, space.probe(x))
    score = Score(posterior, posterior.mean(trend.beta), tangents)
    gradient = score.gradient(score.slopes(trend.root))
    assert_allclose(gradient, differences(restricted, x), rtol=1e-4, atol=1e-4)

    class EveryDirection:
        """Probes whose mean outer product is exactly the identity."""

        count = len(h) + len(seen.y)
        blocks = iter(np.split(np.sqrt(count) * np.eye(count), [len(h)]))

        def standard_normal(self, _):
            return next(self.blocks)

    sampled = score.sampled_slopes(EveryDirection.count, EveryDirection(), trend.root)
    assert_allclose(score.gradient(sampled), differences(restricted, x), rtol=1e-4, atol=1e-4)
    shares = score.by_region(sampled, np.arange(len(h)) % 3, np.arange(len(seen.rows)) % 3, 3)
    assert_allclose(shares.sum(axis=0), np.append(gradient, score.trend_gradient()), atol=1e-4)
    penalty = differences(lambda x: (departures(model, space.values(x)) ** 2).sum(), x)
    assert_allclose(Objective(model, space, 2.0).penalty(x)[0], penalty, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_bounded_step_solves_its_quadratic_programme(seed):
    rng = np.random.default_rng(seed)
    root, target = rng.normal(size=(8, 5)), 3 * rng.normal(size=8)
    space = Space({"a": Parameter(np.ones(5), np.exp(-0.2), 100.0)})
    step = bounded_step(root.T @ root, root.T @ target, space.start, space, 0.7)
    assert_allclose(step, optimize.lsq_linear(root, target, (-0.2, 0.7), "bvls").x, atol=1e-4)
