"""The moves of peaks against importance sampling and dense algebra, and what they are for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg._inference import peaks
from sklearn_typeg._inference.peaks import jump
from sklearn_typeg._model.laws import LAWS
from sklearn_typeg.datasets import make_field

H, MU, FLOOR = np.array([0.05, 0.1, 0.2]), np.array([0.8, 0.8, -0.5]), np.array([0.01, 0, 0.02])
LOADINGS, Y = np.array([[1, 0.8, 0.3], [0.2, 0.5, 1]]), np.array([2.0, 0.9])


def given(x):
    """The log-likelihood, score and information of y = LOADINGS noise + a small error."""
    precision = np.linalg.inv(LOADINGS * (x + FLOOR)[..., None, :] @ LOADINGS.T + 0.01 * np.eye(2))
    residual = Y - MU * (x - H) @ LOADINGS.T
    alpha = (precision @ residual[..., None])[..., 0]
    value = (np.linalg.slogdet(precision)[1] - (alpha * residual).sum(axis=-1)) / 2
    return value, alpha @ LOADINGS, LOADINGS.T @ precision @ LOADINGS


@pytest.mark.parametrize("name", ["nig", "gal"])
def test_a_table_holds_the_density(name):
    (c, a, b, constant, *_), v = LAWS[name].table(1.5, H, MU, FLOOR).T, 0.3
    laws = {
        "nig": stats.invgauss(1 / (1.5 * H), scale=1.5 * H**2),
        "gal": stats.gamma(1.5 * H, scale=1 / 1.5),
    }
    assert_allclose(constant + (c - 1) * np.log(v) - (a * v + b / v) / 2, laws[name].logpdf(v))


@pytest.mark.parametrize("name", ["nig", "gal"])
def test_jumps_alone_sample_the_posterior_that_keeps_a_high_peak(name):
    law, rng, least = LAWS[name], np.random.default_rng(0), np.array([0.6, 0.4, 0.9])
    prior = law.sample(1.5, np.tile(H, (200_000, 1)), rng)
    prior = prior[(prior > least).any(axis=1)]
    weights, table = special.softmax(given(prior)[0]), law.table(1.5, H, MU, FLOOR)
    x, chain = np.array([1.0, 0.05, 0.05]), []
    for spare in law.sample(1.5, np.tile(H, (6000, 1)), rng):
        before, score, information = given(x)
        gain = jump(x, spare, table, least, score, information, np.array([0, 3]), rng)
        assert abs(given(x)[0] - before - gain) < 1e-6
        chain.append(x.copy())
    for statistic in (lambda x: x > H, lambda x: x > least, np.log1p):
        assert_allclose(statistic(np.array(chain)).mean(0), weights @ statistic(prior), atol=0.03)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_gain_of_several_patches_is_that_of_a_new_factorisation(monkeypatch):
    X, y = make_field(80, n_outputs=2, noise="nig", eta=5, mu=1, rho=0.7, random_state=0)
    model = TypeGFieldRegressor(
        noise=["nig", "gal"], local_scale=True, mesh=300, n_draws=1, random_state=0, **PLAIN
    )
    fitted = model.fit(X, y, np.full(y.shape, 0.05))._fitted.sparse_field
    gains = []
    monkeypatch.setattr(peaks, "_LOWEST", 0.0)
    monkeypatch.setattr(peaks, "_SHARE", 0.0)
    monkeypatch.setattr(peaks, "jump", lambda *x: gains.append(jump(*x)) or gains[-1])
    (before, mean), rng = next(fitted.posteriors(0)), np.random.default_rng(0)
    mover = peaks.Peaks(fitted.field.model, fitted.replicates[0])
    after, its_mean = before, mean
    for _ in range(5):
        after, its_mean = mover.moved(after, its_mean, fitted.beta, rng)
    assert all((new != old).any() for new, old in zip(after.mixing[:2], before.mixing))
    change = after.log_likelihood(its_mean) - before.log_likelihood(mean)
    assert_allclose(sum(gains), change, atol=1e-5)


@pytest.mark.slow
def test_a_field_with_one_giant_peak_scores_alike_with_any_seed():
    """A few points on the peak hold much of the score. Gibbs steps alone leave it open by half."""
    X, y = make_field(1300, noise="nig", eta=0.2, mu=1, random_state=0)
    models = (TypeGFieldRegressor(random_state=seed).fit(X[:300], y[:300]) for seed in range(4))
    scores = [model.predict_distribution(X[300:]).crps(y[300:]).mean() for model in models]
    assert np.ptp(scores) < 0.06 * np.mean(scores)


@pytest.mark.slow
def test_chains_that_cannot_move_a_peak_are_reported(monkeypatch):
    monkeypatch.setattr(peaks, "_LOWEST", np.inf)
    X, y = make_field(1300, noise="nig", eta=0.5, random_state=1)
    model = TypeGFieldRegressor(n_chains=4, max_iter=30, tol=1e9, random_state=1, **PLAIN)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(X[:300], y[:300])
    assert any("chains still disagree" in str(one.message) for one in caught)
