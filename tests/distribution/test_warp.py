"""Warped and clipped mixtures against quadrature, SciPy and simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_typeg import PredictiveDistribution
from sklearn_typeg._distribution import Components, Warp, WarpedDistribution
from sklearn_typeg._distribution.warped import covariance_through

INF = np.inf
WARPS = {
    "right tail": Warp(*np.array([1.0, -0.3, 0.0, 6.0, -INF, INF])),
    "left tail": Warp(*np.array([1.0, 2.5, -4.0, 2.0, -INF, INF])),
    "rain": Warp(*np.array([0.0, -0.4, 0.0, 5.0, 0.0, INF])),
    "two bounds": Warp(*np.array([0.0, -1.0, 0.0, 0.0, -0.5, 1.5])),
    "bound beyond the bend": Warp(*np.array([1.0, -1.0, 0.0, 2.0, -0.3, 4.0])),
}
each_warp = pytest.mark.parametrize("warp", WARPS.values(), ids=WARPS.keys())


def mixture(warps):
    """Three values of four components, and many draws of each."""
    rng = np.random.default_rng(0)
    means, stds = rng.normal(0.7, 0.8, (3, 4)), np.exp(rng.normal(-1, 0.8, (3, 4)))
    weights, warp = np.array([0.1, 0.2, 0.3, 0.4]), Warp.joined(warps, np.array)
    picks = rng.choice(4, 400_000, p=weights)
    z = means[:, picks] + stds[:, picks] * rng.standard_normal(len(picks))
    draws = warp[picks % len(warps)].measured(z)
    return WarpedDistribution(PredictiveDistribution(means, stds, weights), warp), draws


@each_warp
def test_it_keeps_its_centre_and_has_an_inverse_and_a_slope(warp):
    y = np.linspace(-9, 9, 181)
    assert_allclose(warp.inverse(warp(y)), y, atol=1e-12)
    assert_allclose(warp.slope(y), (warp(y + 1e-7) - warp(y - 1e-7)) / 2e-7, rtol=1e-5)
    assert (warp(warp.centre), warp.slope(warp.centre)) == (warp.centre, 1)


@each_warp
@pytest.mark.parametrize("std", [1e-7, 0.05, 0.6, 40.0])
def test_moments_equal_quadrature(warp, std):
    for mean in (-1.0, 0.4, 1.7):
        kinks = [(warp(y) - mean) / std for y in warp.numbers[2:]]
        kinks, median = [t for t in kinks if abs(t) < 9], warp.measured(mean)

        def power(t, k, mean=mean, median=median):
            return ((warp.measured(mean + std * t) - median) / std) ** k * np.exp(-(t**2) / 2)

        one, two = (
            integrate.quad(power, -9, 9, (k,), points=kinks, epsrel=1e-7, epsabs=1e-7)[0]
            / np.sqrt(2 * np.pi)
            for k in (1, 2)
        )
        found, variance = warp.moments(np.array(mean), np.array(std))
        assert_allclose(
            [(found - median) / std, variance / std**2], [one, two - one**2], 1e-6, 1e-6
        )


@pytest.mark.parametrize("warps", [[one] for one in WARPS.values()] + [[*WARPS.values()][:4]])
def test_every_method_agrees_with_simulation(warps):
    distribution, draws = mixture(warps)
    spread = draws.std(axis=1)
    assert_allclose(distribution.mean() / spread, draws.mean(axis=1) / spread, atol=0.01)
    assert_allclose(distribution.std(), spread, rtol=0.02)
    for y in (-0.6, 0.0, 0.8, 1.5, 3.0):
        assert_allclose(distribution.cdf(y), (draws <= y).mean(axis=1), atol=0.003)
        error, dispersion = np.abs(draws - y).mean(axis=1), np.abs(np.diff(draws)).mean(axis=1)
        assert_allclose(distribution.crps(y), error - dispersion / 2, rtol=0.015, atol=1e-3)
        assert_allclose(
            distribution.scrps(y), error / dispersion + np.log(dispersion) / 2, 0.02, 0.01
        )
    for q in (0.05, 0.5, 0.9):
        quantile = distribution.ppf(q)[:, None]
        assert ((draws < quantile).mean(axis=1) < q + 0.003).all()
        assert ((draws <= quantile).mean(axis=1) > q - 0.003).all()
    plain = PredictiveDistribution(distribution.means, distribution.stds, distribution.weights)
    assert_allclose([plain.mean(), plain.std()], [distribution.mean(), distribution.std()])


@pytest.mark.parametrize("std", [0.01, 0.5, 2.0])
def test_a_logarithm_gives_the_lognormal(std):
    warp, y = Warp(*np.array([1.0, 0.0, 1e-100, 1e100, 0.0, INF])), np.array([0.3, 1.4, 9.0])
    ours = Components(np.full((3, 1), 1.2), np.array([std]), np.ones(1), warp).distribution()
    theirs, t = stats.lognorm(std, scale=np.exp(0.2)), (np.log(y) - 0.2) / std
    for method, at in (("cdf", y), ("logpdf", y), ("ppf", np.array([0, 0.3, 0.99]))):
        assert_allclose(getattr(ours, method)(at), getattr(theirs, method)(at), atol=1e-12)
    assert_allclose([ours.mean()[0], ours.std()[0]], [theirs.mean(), theirs.std()])
    tails = stats.norm.cdf(t - std) + stats.norm.cdf(std / np.sqrt(2)) - 1  # Baran and Lerch (2015)
    assert_allclose(ours.crps(y), y * (2 * stats.norm.cdf(t) - 1) - 2 * theirs.mean() * tails, 1e-4)


def test_a_bound_has_a_probability_and_nothing_beyond():
    distribution, draws = mixture([WARPS["two bounds"]])
    for bound in (-0.5, 1.5):
        assert_allclose(
            np.exp(distribution.logpdf(bound)), (draws == bound).mean(axis=1), atol=3e-3
        )
    assert (distribution.logpdf(-0.51) == -INF).all()
    assert_allclose([distribution.cdf(-0.51), distribution.cdf(1.5)], [[0] * 3, [1] * 3])
    assert_allclose(distribution.interval(1), [[-0.5] * 3, [1.5] * 3])
    slope = (distribution.cdf(0.3 + 1e-6) - distribution.cdf(0.3 - 1e-6)) / 2e-6
    assert_allclose(np.exp(distribution.logpdf(0.3)), slope, rtol=1e-5)


def test_gaps_stay_gaps_and_certain_values_have_a_score():
    latent = PredictiveDistribution([[np.nan], [-50.0], [1.0]], [[np.nan], [1.0], [0.0]])
    distribution = pickle.loads(pickle.dumps(WarpedDistribution(latent, WARPS["rain"])))
    certain = WARPS["rain"].inverse(1.0)
    assert_allclose(distribution.mean(), [np.nan, 0, certain])
    assert_allclose(distribution.crps(2.0), [np.nan, 2, abs(certain - 2)])
    assert np.isnan([distribution.crps(np.nan), distribution.logpdf(np.nan)]).all()


@each_warp
def test_covariances_agree_with_simulation(warp):
    mean, std = np.array([0.2, 0.9, 0.5]), np.array([0.3, 0.5, 0.4])
    covariance = np.array([[1, 0.9, -0.3], [0.9, 1, 0], [-0.3, 0, 1]]) * np.outer(std, std)
    draws = warp.measured(np.random.default_rng(0).multivariate_normal(mean, covariance, 500_000))
    spread = np.sqrt(warp.moments(mean, std)[1])
    covariance_through(covariance[..., None], mean[:, None], warp.measured, spread[:, None])
    assert_allclose(covariance.diagonal(), spread**2)
    assert_allclose(covariance / np.outer(spread, spread), np.corrcoef(draws.T), atol=0.01)
