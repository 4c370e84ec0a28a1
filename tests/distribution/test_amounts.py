"""The laws of amounts and shares, and the bent log link, against quadrature and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sklearn_typeg._distribution.ceiling import bent, bent_moments, unbent
from sklearn_typeg._distribution.hurdle import Hurdle
from sklearn_typeg._families import FAMILIES
from sklearn_typeg._model.nugget import Nugget

SCORES = np.linspace(-7, 7, 561)
WEIGHTS = special.softmax(-(SCORES**2) / 2)


def family(name, **estimates):
    return replace(FAMILIES[name].asked(Nugget(1)), **{k: (x,) for k, x in estimates.items()})


def law(of, mean, std, nugget, count=1):
    return of.law(np.full(count, mean), std**2, np.ones(count), nugget)


class Tweedie:
    """A Poisson number of gamma amounts, from SciPy's laws of the two."""

    def __init__(self, mean, dispersion, power):
        count, self.k = mean ** (2 - power) / (dispersion * (2 - power)), np.arange(1, 300)[:, None]
        self.zero, self.chances = np.exp(-count), stats.poisson.pmf(self.k, count)
        scale = dispersion * (power - 1) * mean ** (power - 1)
        self.sums = stats.gamma(self.k * (2 - power) / (power - 1), scale=scale)

    def pdf(self, y):
        return (self.chances * self.sums.pdf(y)).sum(axis=0) if y else self.zero

    def cdf(self, y):
        return self.zero + (self.chances * self.sums.cdf(y)).sum(axis=0)


class OrderedBeta:
    def __init__(self, t, precision, lower, upper):
        self.zero, self.one = special.expit(lower - t), special.expit(t - upper)
        self.inner = stats.beta(precision * special.expit(t), precision * special.expit(-t))

    def pdf(self, y):
        return {0: self.zero, 1: self.one}.get(
            y, (1 - self.zero - self.one) * self.inner.pdf(y if 0 < y < 1 else 0.5)
        )

    def cdf(self, y):
        return self.zero + (1 - self.zero - self.one) * self.inner.cdf(y) + self.one * (y >= 1)


def case(name, mean, std, nugget, **estimates):
    """Our law, and SciPy's at each quadrature node of the predictor."""
    of, t = family(name, **estimates), mean + std * SCORES
    rate = np.exp(bent(t, estimates.get("ceilings", np.inf)))
    if name == "beta":
        given = OrderedBeta(t, nugget**-2, *of.lower_cut, *of.upper_cut)
    elif name == "delta":
        given = stats.gamma(nugget**-2, scale=rate * nugget**2)
    else:
        given = Tweedie(rate, nugget**2, estimates["power"])
    return lambda count=1: law(of, mean, std, nugget, count), given, t


CASES = {
    "Tweedie": ("tweedie", 0.5, 0.6, 1.2, {"power": 1.5}),
    "nearly Poisson": ("tweedie", 0.0, 0.3, 0.7, {"power": 1.1}),
    "nearly gamma": ("tweedie", 0.0, 0.5, 1.5, {"power": 1.9}),
    "rarely any": ("tweedie", -5.0, 1.5, 2.0, {"power": 1.4}),
    "bent": ("tweedie", 0.0, 1.5, 1.0, {"power": 1.6, "ceilings": 1.0}),
    "gamma": ("delta", 1.0, 0.4, 0.8, {}),
    "skewed gamma": ("delta", 1.0, 0.1, 2.0, {}),
    "beta": ("beta", -1.0, 0.5, 0.3, {}),
    "with ends": ("beta", 0.3, 1.0, 0.5, {"lower_cut": -1.5, "upper_cut": 2.0}),
}
each_case = pytest.mark.parametrize("name", CASES)


def built(name):
    *arguments, estimates = CASES[name]
    return case(*arguments, **estimates)


@each_case
def test_densities_probabilities_and_quantiles_match_scipy(name):
    ours, given, _ = built(name)
    ours = ours()
    for share in (0.01, 0.2, 0.6, 0.95, 0.999):
        q = float(
            ours.cdf(0)[0]
            + share * (ours.cdf(1 - 1e-12 if ours.is_share else np.inf)[0] - ours.cdf(0)[0])
        )
        (y,) = ours.ppf(q)
        assert_allclose(
            [given.cdf(y) @ WEIGHTS, *ours.cdf(y)], q, atol=3e-4 if name == "bent" else 3e-5
        )
        assert_allclose(
            np.exp(ours.logpdf(y)), given.pdf(y) @ WEIGHTS, rtol=5e-3 if name == "bent" else 1e-4
        )
    assert_allclose(ours.cdf(0), given.cdf(0) @ WEIGHTS, atol=3e-4 if name == "bent" else 1e-6)
    assert ours.ppf(0) == 0 and ours.cdf(-1) == 0 and ours.logpdf(-1) == -np.inf
    assert np.isnan([ours.cdf(np.nan), ours.logpdf(np.nan), ours.crps(np.nan)]).all()


@each_case
def test_moments_and_scores_match_draws(name):
    ours, _, _ = built(name)
    draws, ours = ours(400_000).sample(np.random.default_rng(0)), ours()
    assert abs(ours.mean() - draws.mean()) < 4 * draws.std() / np.sqrt(len(draws))
    squares = (draws - draws.mean()) ** 2
    assert abs(ours.std() ** 2 - squares.mean()) < 4 * squares.std() / np.sqrt(len(draws))
    for y in (-1.0, 0.0, float(draws.mean()), 1.0, 50.0):
        each = np.abs(draws - y) - np.abs(draws - draws[::-1]) / 2
        assert abs(ours.crps(y) - each.mean()) < 5 * each.std() / np.sqrt(len(draws))


@pytest.mark.parametrize("name", [x for x in CASES if x != "bent"])
def test_a_site_gives_the_predictor_its_moments_given_y(name):
    (ours, given, t), (_, mean, std, *_) = built(name), CASES[name]
    for y in {float(ours().ppf(0.3)[0]), float(ours().ppf(0.98)[0])}:
        site, weights = ours().site(np.array([y])), WEIGHTS * given.pdf(y)
        assert_allclose(site.log_mass, np.log(weights.sum()), atol=1e-4)
        centre = weights @ t / weights.sum()
        precision = 1 / std**2 + 1 / site.variance
        assert_allclose((mean / std**2 + site.value / site.variance) / precision, centre, atol=1e-4)
        assert_allclose(1 / precision, weights @ (t - centre) ** 2 / weights.sum(), rtol=1e-3)


@pytest.mark.parametrize("nugget", [0.003, 1e-4])
def test_precise_amounts_are_nearly_normal(nugget):
    ours = law(family("tweedie"), 0.0, 0.0, nugget)
    assert_allclose(ours.ppf(0.9) - 1, nugget * stats.norm.ppf(0.9), rtol=5e-3)
    assert_allclose(ours.logpdf(1.0), stats.norm.logpdf(0, 0, nugget), atol=1e-3)


def test_a_hurdle_matches_its_integrals():
    ours, amount = (
        Hurdle(np.array([0.3]), law(family("delta"), 1.0, 0.0, 0.5)),
        stats.gamma(4, scale=np.e / 4),
    )
    assert_allclose(ours.ppf(0.85), amount.median(), rtol=1e-5)
    assert ours.ppf(0.69) == 0
    assert_allclose(
        np.exp([ours.logpdf(0), ours.logpdf(2)]).ravel(), [0.7, 0.3 * amount.pdf(2)], rtol=1e-5
    )
    below = integrate.quad(lambda y: (0.7 + 0.3 * amount.cdf(y)) ** 2, 0, 2)[0]
    assert_allclose(
        ours.crps(2),
        below + integrate.quad(lambda y: (0.3 * amount.sf(y)) ** 2, 2, 50)[0],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("mean", "std", "ceiling"), [(0, 1, 0.5), (-6, 5, 2), (9, 0.2, 1), (0, 0.3, np.inf)]
)
def test_the_bent_rate_has_the_moments_of_quadrature(mean, std, ceiling):
    z = np.linspace(-9, 9, 20_001)
    rate, weights = np.exp(bent(mean + std * z, ceiling)), special.softmax(-(z**2) / 2)
    assert_allclose(unbent(np.log(rate), ceiling), mean + std * z, atol=1e-9)
    expected = weights @ rate, weights @ (rate - weights @ rate) ** 2
    assert_allclose(
        bent_moments(np.array(float(mean)), np.array(std**2.0), ceiling), expected, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.parametrize(("mean", "std"), [(0.0, 3.0), (1.8, 0.3), (12.0, 2.0)])
def test_counts_under_a_ceiling_match_quadrature(name, mean, std):
    ours, nugget = law(family(name, ceilings=2.0), mean, std, 0.5), 0.5
    if name == "poisson":
        given = stats.poisson(
            np.exp(bent(mean - nugget**2 / 2 + np.hypot(std, nugget) * SCORES, 2.0))
        )
    else:
        given = stats.nbinom(4, 4 / (4 + np.exp(bent(mean + std * SCORES, 2.0))))
    assert_allclose(ours.mean(), given.mean() @ WEIGHTS, rtol=1e-4)
    for k in (ours.ppf(q)[0] for q in (0.2, 0.7, 0.95)):
        assert_allclose(ours.cdf(k), given.cdf(k) @ WEIGHTS, atol=2e-3)
        assert_allclose(np.exp(ours.logpdf(k)), given.pmf(k) @ WEIGHTS, rtol=1e-2)
