"""Fits under a warp, against fits to transformed data, refits and draws."""

import pickle

import numpy as np
import pytest
from fields import coverage, survey
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.base import clone

from sklearn_typeg import (
    MaternSPDERegressor,
    MovingWindowRegressor,
    PredictiveDistribution,
    TypeGFieldRegressor,
    diagnostics,
    plotting,
)
from sklearn_typeg._mesh import Mesh
from sklearn_typeg.datasets import make_field

X, Z, NEW, TRUTH = survey(noise=0.2)
Y, NEW_Y = np.exp(Z), np.exp(TRUTH + np.random.default_rng(1).normal(0, 0.2, len(TRUTH)))


@pytest.fixture(scope="module", params=[MaternSPDERegressor, TypeGFieldRegressor])
def model(request):
    return request.param(warp="auto", random_state=0).fit(X, Y)


def test_a_logarithm_is_the_fit_to_log_y_in_the_units_of_y():
    covariates, errors = np.column_stack([X, X[:, 0]]), np.full(len(Y), 0.02)
    ours = MaternSPDERegressor(warp="log").fit(covariates, Y, errors)
    theirs, median = MaternSPDERegressor().fit(covariates, Z, errors / Y), np.median(Y)
    new = np.column_stack([NEW, NEW[:, 0]])
    mean, std = theirs.predict(new, return_std=True)
    assert_allclose(ours.predict(new), np.exp(mean + std**2 / 2), rtol=1e-3)
    assert_allclose(ours.predict_distribution(new).median(), np.exp(mean), rtol=1e-5)
    assert_allclose(ours.loo_distribution().cdf(Y), theirs.loo_distribution().cdf(Z), atol=1e-5)
    assert_allclose(ours.log_likelihood_, theirs.log_likelihood_ - Z.sum())
    assert_allclose(ours.aic_, theirs.aic_ + 2 * Z.sum())
    for name in ("sigma_", "nugget_std_", "coef_"):
        assert_allclose(getattr(ours, name), median * getattr(theirs, name), rtol=1e-5)


def test_skewed_data_get_a_warp_that_pays(model):
    plain, predicted = MaternSPDERegressor().fit(X, Y), model.predict_distribution(NEW)
    assert isinstance(predicted, PredictiveDistribution)
    assert np.corrcoef(model.warp_(Y), Z)[0, 1] > 0.995
    assert_allclose(model.warp_.inverse(model.warp_(Y)), Y)
    assert_allclose(
        model.warp_(np.median(Y) + np.array([0, 1e-6])), np.median(Y) + np.array([0, 1e-6])
    )
    assert predicted.crps(NEW_Y).mean() < 0.95 * plain.predict_distribution(NEW).crps(NEW_Y).mean()
    assert 0.85 < coverage(predicted, NEW_Y) < 0.95
    assert abs(predicted.mean().sum() / NEW_Y.sum() - 1) < 0.06
    assert_allclose(getattr(model, "gaussian_", plain).predict(NEW), plain.predict(NEW))


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [True, False])
def test_spreads_covariances_and_draws_agree(model, noisy):
    new = np.array([[0.3, 0.3], [0.32, 0.3], [0.4, 0.33], [0.9, 0.1], [1.05, 0.1]])
    mean, std = model.predict(new, return_std=True, include_noise=noisy)
    same, covariance = model.predict(new, return_cov=True, include_noise=noisy)
    predicted, draws = model.predict_distribution(new, noisy), model.sample_y(new, 20_000, 0, noisy)
    assert_allclose([same, predicted.mean(), model.predict(new, include_noise=noisy)], [mean] * 3)
    assert_allclose([np.sqrt(covariance.diagonal()), predicted.std()], [std] * 2)
    assert_allclose(draws.mean(axis=1) / std, mean / std, atol=0.04)
    assert_allclose(draws.std(axis=1), std, rtol=0.06)
    assert_allclose(np.corrcoef(draws), covariance / np.outer(std, std), atol=0.06)


def test_it_is_stored_and_every_check_and_plot_works(model):
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict(NEW, True), model.predict(NEW, True))
    assert_allclose(again.warp_(Y), model.warp_(Y))
    assert np.isfinite(diagnostics.qq_envelope(model, random_state=0).difference).all()
    assert diagnostics.marginal_density(model, [0.0]) > 0
    assert model.simulate(NEW, random_state=0).shape == (len(NEW), 1)
    corner = model.predict([X.min(axis=0)], return_std=True)
    for plot, expected in zip((plotting.plot_mean, plotting.plot_std), corner):
        assert_allclose(plot(model, X, resolution=8).collections[0].get_array().flat[0], expected)
    assert plotting.plot_pit(model, NEW, NEW_Y).patches


@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (-3, 1e6), (1e8, -5e9)])
def test_predictions_follow_shifts_scalings_and_signs(factor, shift):
    model = MaternSPDERegressor(warp="auto", local_scale=True)
    mean, std = model.fit(X, Y).predict(NEW, return_std=True)
    moved, spread = model.fit(X, shift + factor * Y).predict(NEW, return_std=True)
    assert_allclose([(moved - shift) / factor, spread / abs(factor)], [mean, std], rtol=1e-4)


@pytest.mark.slow
def test_gaussian_data_are_left_alone():
    """The criterion has a false alarm in about one data set in twenty."""
    models = [
        MaternSPDERegressor(warp="auto", local_scale="auto").fit(*survey(k)[:2]) for k in range(8)
    ]
    plain = [k for k, one in enumerate(models) if not one.warp_.bends]
    for k in plain:
        (note,) = (x for x in models[k].summary().notes if "not transformed (warp)" in x)
        assert "BIC" in note
    assert len(plain) >= 7
    assert not any(one.local_scale_ for one in models)
    (X, y, new, _), model = survey(plain[0]), models[plain[0]]
    assert type(model.predict_distribution(new)) is PredictiveDistribution
    assert_allclose(model.warp_(y), y)
    # Its pilot took another path to the same choices, and so the meshes differ a little.
    mean, std = MaternSPDERegressor().fit(X, y).predict(new, True)
    assert_allclose(model.predict(new, True) / std, (mean, std) / std, atol=0.1)


@pytest.mark.slow
def test_the_criterion_counts_the_warp_and_the_summary_names_it():
    plain = MaternSPDERegressor(**PLAIN | {"mesh": Mesh.from_points(X)}, tol=1e-8)
    model = clone(plain).set_params(warp="auto").fit(X, Y)
    plain.fit(X, model.warp_(Y))
    slopes = np.log((model.warp_(Y + 1e-7) - model.warp_(Y - 1e-7)) / 2e-7).sum()
    assert_allclose(model.aic_, plain.aic_ - 2 * slopes + 2, rtol=1e-6)
    assert "transformed (warp) to log(y" in model.summary()
    nugget = diagnostics.residual_nugget(plain, X, model.warp_(Y))
    assert_allclose(diagnostics.residual_nugget(model, X, Y), nugget, rtol=1e-4)


def test_a_plain_model_has_none_unless_asked():
    for estimator in (MaternSPDERegressor(), MaternSPDERegressor(warp=None, **PLAIN)):
        assert_allclose(estimator.fit(X, Y).warp_(Y), Y)
    assert not np.allclose(MaternSPDERegressor(warp=None).fit(X, Y).warp_(Y), Y)


@pytest.mark.slow
@pytest.mark.parametrize("n_outputs", [3, 9])
def test_each_output_has_its_own(n_outputs):
    y = np.column_stack([Y, Z, *[-Y] * (n_outputs - 2)])
    y[::5, 0] = np.nan
    model = MaternSPDERegressor(warp="auto", dependence="diagonal", mesh=200).fit(X, y)
    assert_allclose(model.warp_(y)[:, 1], Z)
    assert np.corrcoef(model.warp_(y)[:, 2], Z)[0, 1] < -0.995
    assert_allclose(model.predict_distribution(NEW).mean(), model.predict(NEW))
    assert (np.isnan(model.loo_distribution().crps(y)) == np.isnan(y)).all()


def test_windows_blend_their_own_warps():
    model = MovingWindowRegressor(
        MaternSPDERegressor(warp="log", mesh=200), window=0.5, min_samples=20
    )
    predicted = model.fit(X, Y).predict_distribution(NEW)
    assert predicted.ppf(1e-9).min() > 0
    assert_allclose([predicted.mean(), predicted.std()], model.predict(NEW, return_std=True))
    assert 0.85 < coverage(predicted, NEW_Y) < 0.97
    assert 0.8 < coverage(model.loo_distribution(), Y) < 0.97


def test_a_logarithm_needs_positive_values():
    with pytest.raises(ValueError, match=r"positive y, but column 1 of y has \d+ .*warp='auto'"):
        MaternSPDERegressor(warp="log").fit(X, np.column_stack([Y, Z]))
    with pytest.raises(ValueError, match="warp must be"):
        MaternSPDERegressor(warp=True).fit(X, Y)


def test_the_warp_bends_over_a_lognormal_sample_but_not_up_to_an_outlier():
    X, z = make_field(600, nugget_std=0.3, random_state=0)
    y = np.exp(1.5 * z)
    model = MaternSPDERegressor(warp="auto")
    assert model.fit(X, y).warp_.last > np.quantile(y, 0.99)
    assert model.fit(X, np.r_[30 * y.max(), y[1:]]).warp_.last < 5 * y.max()


def test_values_over_many_orders_of_magnitude_get_the_plain_logarithm():
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    y = np.exp(3 * np.sin(5 * X[:, 0]) + rng.normal(0, 0.7, 400))
    model = MaternSPDERegressor(warp="auto").fit(X, y)
    assert model.warp_.pole == 0
    assert model.nugget_std_ / np.median(y) == pytest.approx(0.7, rel=0.15)
