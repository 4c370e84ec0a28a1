"""Leave-one-out against refitting without the row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAPER, PLAIN, line_mesh
from sklearn.base import clone

from sklearn_typeg import (
    ConditionalMaternRegressor,
    MaternSPDERegressor,
    SPDESystemRegressor,
    TypeGFieldRegressor,
)
from sklearn_typeg._inference.prediction import loo

MESH = line_mesh(np.linspace(0, 3, 31))
X = MESH.nodes[[14, 8, 10, 11, 13, 16, 18, 19, 22]]
SHARED = {"kappa": 3, "nugget_std": 0.3, "intercept": 0.2}
PAIR = {"nugget": "correlated", "mesh": MESH}


def refitted(model, X, y, row, outputs):
    blind = y.copy()
    blind[row, outputs] = np.nan
    return clone(model).fit(X, blind).predict_distribution(X[row : row + 1])


@pytest.mark.parametrize(
    ("model", "own"),
    [
        (MaternSPDERegressor(**PAIR, **PLAIN), {"sigma": 1, "rho": 0.8, "nugget_correlation": 0.5}),
        (MaternSPDERegressor(mesh=MESH, **PLAIN), {"sigma": 1, "rho": 0.8}),
        (SPDESystemRegressor(mesh=MESH), {"b": [[0.1, 0], [0.05, 0.1]], "cell_kappa": 3}),
        (ConditionalMaternRegressor(nu=0.8), {"sigma": 1, "amplitude": 0.7}),
    ],
)
def test_gaussian(model, own):
    y = np.random.default_rng(0).normal(size=(len(X), 2))
    y[2, 0] = np.nan
    model.set_params(fixed=SHARED | own).fit(X, y)
    cases = [("site", 0, [0, 1]), ("site", 2, [1])]
    # With a correlated nugget, a new measurement does not share the other output's error.
    for by, row, outputs in cases + [("value", 4, [1])] * (model.nugget == "independent"):
        left, truth = model.loo_distribution(by), refitted(model, X, y, row, outputs)
        assert_allclose(left.mean()[row, outputs], truth.mean()[0, outputs], rtol=1e-7)
        assert_allclose(left.std()[row, outputs], truth.std()[0, outputs], rtol=1e-7)
    assert np.isnan(left.crps(y)).sum() == 1


@pytest.mark.parametrize("nugget_noise", ["normal", "nig"])
@pytest.mark.slow
def test_type_g_does_not_leak_the_left_out_value(nugget_noise, monkeypatch):
    monkeypatch.setattr(loo, "_FEWEST_DRAWS", 10_000)  # For a Monte Carlo error of 1%.
    y = np.array([5, 0.1, -0.2, 0.3, 0.2, 0.6, -0.3, 0.1, 0.4])[:, None]
    fixed = SHARED | {"sigma": 1, "mu": 0.3, "eta": 1}
    fixed |= {"nugget_mu": 0, "nugget_eta": 2} if nugget_noise == "nig" else {}
    model = TypeGFieldRegressor(
        mesh=MESH, fixed=fixed, nugget_noise=nugget_noise, n_draws=2500, random_state=0, **PLAIN
    )
    rows = [0, 6]  # An outlier, and an ordinary value.
    left = model.fit(X, y)._fitted.leave_one_out(True, np.isin(np.arange(len(y)), rows))
    crps = left.crps(y[rows])
    for k, row in enumerate(rows):
        truth = refitted(model, X, y, row, [0])
        assert_allclose(crps[k], truth.crps(y[[row]])[0], rtol=0.05)
        assert_allclose(
            np.array(left.interval(0.8))[:, k], np.array(truth.interval(0.8))[:, 0], atol=0.08
        )


@pytest.mark.slow
def test_neighbours_of_extremes_score_as_in_a_refit(weather):
    """All rows are left out, with the default number of draws. Only the refits have more."""
    X, y, rows = weather[0], weather[1][:, :1], [44, 57, 64]
    fixed = {"intercept": 148, "sigma": 222, "kappa": 0.72, "nugget_std": 45.4}
    fixed |= {"mu": -0.014, "eta": 0.21}
    model = TypeGFieldRegressor(fixed=fixed, mesh=500, random_state=0, **PAPER).fit(X, y)
    crps = model.loo_distribution().crps(y)[rows]
    model.set_params(mesh=model.mesh_, n_draws=1500)
    honest = [refitted(model, X, y, row, [0]).crps(y[[row]])[0] for row in rows]
    assert_allclose(crps, honest, rtol=0.2)


@pytest.mark.parametrize("by", ["site", "value"])
@pytest.mark.parametrize("nugget", ["independent", "correlated"])
@pytest.mark.slow
def test_sampling_gives_the_closed_form_when_the_tails_vanish(by, nugget):
    rng = np.random.default_rng(0)
    sites, y = rng.uniform(0, 3, (200, 1)), rng.normal(size=(200, 2))
    y[2, 0] = np.nan
    fixed = {"kappa": 8, "sigma": 1, "rho": 0.8, "nugget_std": 0.1, "intercept": 0.2}
    fixed |= {"nugget_correlation": 0.7 * (nugget == "correlated")}
    fixed |= {"mu": 0, "eta": 1e9, "nugget_mu": 0, "nugget_eta": 1e2}
    mesh = line_mesh(np.r_[-0.1, np.sort(sites[:, 0]), 3.1])
    model = TypeGFieldRegressor(mesh=mesh, fixed=fixed, nugget=nugget, n_draws=1, random_state=0)
    y = model.fit(sites, y).simulate(sites, random_state=0)[..., 0] + 0 * y
    model.fit(sites, y, y_err=np.full(y.shape, 0.05))
    sampled, exact = model.loo_distribution(by), model.gaussian_.loo_distribution(by)
    assert np.nanmax(np.abs(sampled.mean() - exact.mean()) / exact.std()) < 0.1
    assert_allclose(sampled.std(), exact.std(), rtol=0.03)
