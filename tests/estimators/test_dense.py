import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from reference import matern
from scipy import linalg, stats

from sklearn_typeg import ConditionalMaternRegressor, MultivariateMaternRegressor
from sklearn_typeg._terms.multivariate import MultivariateMatern
from sklearn_typeg.datasets import make_field

PUBLISHED = {"geometry": "lonlat", "fit_intercept": False}


def test_shifted_model_equals_universal_cokriging():
    X, y = make_field(30, n_outputs=2, random_state=0)
    shift, nu, sigma = np.array([[0, 0], [0.1, -0.2]]), np.array([0.6, 1.8]), [1, 2]
    fixed = {
        "kappa": 5,
        "sigma": sigma,
        "peak_correlation": -0.6,
        "shift": shift,
        "nugget_std": 0.3,
    }
    model = MultivariateMaternRegressor(model="shifted", nu=nu, fixed=fixed).fit(X[:24], y[:24])

    def between(s, t):
        sill = np.outer(sigma, sigma) * [[1, -0.6], [-0.6, 1]]
        lags = [[(s + shift[i])[:, None] - (t + shift[j]) for j in (0, 1)] for i in (0, 1)]
        return np.block(
            [
                [
                    sill[i, j] * matern(np.linalg.norm(lags[i][j], axis=2), 5, nu[[i, j]].mean())
                    for j in (0, 1)
                ]
                for i in (0, 1)
            ]
        )

    old, new = X[:24], X[24:]
    value, _, mean, spread = reference.krige(
        between(old, old) + 0.09 * np.eye(48),
        y[:24].T.ravel(),
        np.kron(np.eye(2), np.ones((24, 1))),
        between(new, old),
        between(new, new),
        np.kron(np.eye(2), np.ones((6, 1))),
    )
    predicted, std = model.predict(new, True, include_noise=False)
    assert_allclose(model.log_likelihood_, value, rtol=1e-7)
    assert_allclose([predicted.T.ravel(), std.T.ravel() ** 2], [mean, np.diag(spread)], atol=1e-6)
    assert_allclose(model.covariance([[-0.1, 0.2]])[0, 0, 1], -1.2)


def test_a_graph_of_bisquare_links_equals_dense_algebra():
    nodes = np.linspace(-1, 2, 121)
    mesh, X = reference.line_mesh(nodes), nodes[40:80:2, None]
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["c", "a", "b"])
    fixed = {
        "kappa": [4, 5, 6],
        "sigma": 1,
        "amplitude": 3,
        "radius": 0.2,
        "shift": 0.1,
        "nugget_std": 0.3,
    }
    model = ConditionalMaternRegressor(
        interaction="shifted_bisquare",
        parents={"c": ["a", "b"], "b": "a"},
        nu=1.5,
        mesh=mesh,
        fixed=fixed,
        fit_intercept=False,
    ).fit(X, y)
    h, _ = reference.finite_elements(mesh.nodes, mesh.cells)
    B = 3 * np.maximum(1 - ((nodes - nodes[:, None] - 0.1) / 0.2) ** 2, 0) ** 2 * h
    mixing = np.linalg.inv(np.eye(363) - np.kron([[0, 1, 1], [0, 0, 0], [0, 1, 0]], B))
    own = linalg.block_diag(*[matern(np.abs(nodes - nodes[:, None]), k, 1.5) for k in (4, 5, 6)])
    A = np.kron(np.eye(3), np.eye(121)[40:80:2]) @ mixing
    expected = stats.multivariate_normal(cov=A @ own @ A.T + 0.09 * np.eye(60)).logpdf(
        y.to_numpy().T.ravel()
    )
    assert_allclose(model.log_likelihood_, expected, rtol=1e-7)
    assert_allclose(
        model.predict(X, return_cov=True)[1].diagonal().T, model.predict(X, True)[1] ** 2
    )
    forward, backward = model.covariance([-0.1, 0.1])[:, 1, 2]
    assert forward > 1.1 * backward


@pytest.mark.parametrize(
    ("interaction", "sigma", "kappa", "nu", "nugget", "expected"),
    [
        ("none", 275.34, 0.010, 1.56, 68.47, -1276.78),
        ("pointwise", 242.04, 0.011, 1.58, 67.78, -1270.00),
    ],
)
def test_likelihood_at_the_published_parameters(
    weather, interaction, sigma, kappa, nu, nugget, expected
):
    fixed = {
        "sigma": [2.6, sigma],
        "kappa": [0.011, kappa],
        "nugget_std": [0, nugget],
        "amplitude": -14.3,
    }
    model = ConditionalMaternRegressor(
        interaction=interaction, nu=[0.6, nu], fixed=fixed, **PUBLISHED
    )
    assert model.fit(weather[0], weather[1][:, ::-1]).log_likelihood_ == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize(
    ("model", "n_parameters", "published", "slack"),
    [
        (ConditionalMaternRegressor(interaction="none"), 8, -1276.77, 0.5),
        (ConditionalMaternRegressor(), 9, -1269.92, 0.5),
        (ConditionalMaternRegressor(interaction="shifted_bisquare"), 12, -1258.21, 2),
        (MultivariateMaternRegressor(), 8, -1265.76, 0.5),
        (MultivariateMaternRegressor(model="shifted"), 10, -1260.87, 0.5),
        (MultivariateMaternRegressor(model="full"), 11, -1265.53, 0.5),
    ],
)
@pytest.mark.slow
def test_published_maxima_are_reached(weather, model, n_parameters, published, slack):
    model.set_params(**PUBLISHED).fit(weather[0], weather[1][:, ::-1])
    assert model.log_likelihood_ > published - slack
    assert model.aic_ == pytest.approx(2 * n_parameters - 2 * model.log_likelihood_)


@pytest.mark.parametrize("seed", range(12))
def test_the_full_model_is_valid_and_can_reach_its_limit(seed):
    rng, k = np.random.default_rng(seed), np.append(0, np.geomspace(1e-3, 1e6, 4000))[:, None, None]
    values = {
        name: rng.uniform(0.3, 4, size)
        for name, size in (("kappa", 2), ("nu", 2), ("cross_kappa", 1))
    }
    values |= {"excess_nu": np.array([seed % 2 * rng.random()]), "rho": np.array([200.0])}
    model = MultivariateMatern(2, None, None, full=True)
    (kappa, nu), r = model.scales(values), model.correlation(values)
    spectra = r * nu * kappa ** (2 * nu) / (kappa**2 + k**2) ** (nu + 1)
    coherence = spectra[:, 0, 1] / np.sqrt(spectra[:, 0, 0] * spectra[:, 1, 1])
    assert 0.95 < coherence.max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ConditionalMaternRegressor(parents={0: [2], 1: [0], 2: [1]}), "cycle"),
        (ConditionalMaternRegressor(parents={0: [0]}), "cycle"),
        (ConditionalMaternRegressor(parents={0: [5]}), "output 5"),
        (MultivariateMaternRegressor(model="full"), "two outputs"),
        (MultivariateMaternRegressor(nu=-1), "nu must be positive"),
        (MultivariateMaternRegressor(fixed={"kappa": [1, 2, 3]}), "one kappa"),
        (MultivariateMaternRegressor(nu=[0.2, 9, 9], fixed={"correlation": 0.9}), "correlation"),
    ],
)
def test_bad_models_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*make_field(20, n_outputs=3, random_state=0))
