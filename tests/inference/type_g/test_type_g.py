"""The sampler against importance sampling, and the estimates against the truth."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import PAPER, PLAIN, z_scores
from scipy import special
from sklearn.model_selection import KFold, cross_val_score

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field
from sklearn_typeg.metrics import crps_scorer

MESH = reference.line_mesh(np.linspace(0, 2, 5))
X, Y = MESH.nodes[[1, 3, 4]], np.array([[2.2, 1.0], [-0.4, np.nan], [0.1, -1.2]])
FIELD = {"kappa": [1.2, 1.0], "sigma": [0.8, 1.0], "rho": 0.6, "theta": 0.5}
MU, ETA, STD, NUGGET_MU, NUGGET_ETA = np.array([0.7, -0.4]), 1.5, 0.5, 0.4, 0.8


def importance_sampling(construction, noise, heavy, correlation, y_err, count=150_000):
    """The posterior mean and standard deviation at the nodes, from draws of v and u's prior."""
    rng, (K, h) = np.random.default_rng(0), reference.operator(MESH, **FIELD)
    size = np.ones((1, 1)) if construction in ("G1", "G2") else h[None, :5]
    size = np.broadcast_to(size, (count, 1 if construction in ("G1", "G3") else 2, size.shape[1]))
    v = rng.wald(size, ETA * size**2) if noise == "nig" else rng.gamma(ETA * size, 1 / ETA)
    v = h * np.broadcast_to(v / size, (count, 2, 5)).reshape(count, 10)
    u = rng.wald(1, NUGGET_ETA, (count, 1 if correlation else 2, 3)) if heavy else 1.0
    u = np.broadcast_to(u, (count, 2, 3)).reshape(count, 6)

    seen, inverse = ~np.isnan(Y.T.ravel()), np.linalg.inv(K)
    A = np.kron(np.eye(2), reference.projector(MESH, X))[seen]
    mean, S = np.repeat(MU, 5) * (v - h) @ inverse.T, inverse * v[:, None] @ inverse.T
    nugget = np.kron([[1, correlation], [correlation, 1]], np.eye(3)) * STD**2 * u[:, None]
    covariance = A @ S @ A.T + (nugget + y_err**2 * np.eye(6))[:, seen][:, :, seen]
    residual = Y.T.ravel()[seen] - mean @ A.T - (heavy * STD * NUGGET_MU * (u - 1))[:, seen]
    precision = np.linalg.inv(covariance)
    alpha, cross = (precision @ residual[..., None])[..., 0], S @ A.T
    weights = special.softmax(-(np.linalg.slogdet(covariance)[1] + (alpha * residual).sum(1)) / 2)
    means = mean + (cross @ alpha[..., None])[..., 0]
    variances = S.diagonal(0, 1, 2) - (cross @ precision * cross).sum(axis=2)
    return weights @ means, np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)


@pytest.mark.filterwarnings("ignore:.*identified")
@pytest.mark.parametrize(
    ("construction", "noise", "heavy", "correlation", "y_err"),
    [(c, noise, False, 0, 0) for c in ("G1", "G2", "G3", "G4") for noise in ("nig", "gal")]
    + [("G4", "nig", True, 0, 0), ("G4", "nig", True, 0.6, 0), ("G4", "nig", True, 0.6, 0.4)],
)
@pytest.mark.slow
def test_posterior_matches_importance_sampling(construction, noise, heavy, correlation, y_err):
    fixed = FIELD | {"mu": MU, "eta": ETA, "nugget_std": STD, "nugget_correlation": correlation}
    if heavy:
        fixed |= {"nugget_mu": NUGGET_MU, "nugget_eta": NUGGET_ETA}
    model = TypeGFieldRegressor(
        mesh=MESH,
        fixed=fixed,
        fit_intercept=False,
        dependence="general",
        construction=construction,
        noise=noise,
        nugget="correlated" if correlation else "independent",
        nugget_noise="nig" if heavy else "normal",
        n_draws=6000 if heavy else 2000,  # A heavy-tailed nugget mixes more slowly.
        random_state=0,
        **PLAIN,
    ).fit(X, Y, np.full(Y.shape, y_err))
    mean, std = model.predict(MESH.nodes, return_std=True, include_noise=False)
    true_mean, true_std = importance_sampling(construction, noise, heavy, correlation, y_err)
    assert np.abs((mean.T.ravel() - true_mean) / true_std).max() < 0.1
    assert_allclose(std.T.ravel(), true_std, rtol=0.08)


def simulated(truth, n_sites, n_replicates, p=1, **arguments):
    """Data from the very mesh that is then fitted, in one dimension where fits are quick."""
    mesh, rng = reference.line_mesh(np.linspace(-0.1, 1.1, 2 * n_sites)), np.random.default_rng(0)
    sites = np.column_stack(
        [rng.random(n_sites * n_replicates), np.repeat(np.arange(n_replicates), n_sites)]
    )
    model = TypeGFieldRegressor(
        mesh=mesh, replicate=1, n_draws=1, random_state=0, **PAPER | arguments
    )
    model.set_params(fixed=truth | {"intercept": 0}).fit(
        sites, rng.normal(size=(len(sites), p)).squeeze()
    )
    return model, sites


@pytest.mark.parametrize("noise", ["nig", "gal"])
@pytest.mark.slow
def test_parameters_are_recovered(noise):
    truth = {"kappa": 60, "sigma": 1, "mu": 5, "eta": 80, "nugget_std": 0.1}
    model, sites = simulated(truth, 1000, 4, noise=noise)
    y = model.simulate(sites, random_state=1)[:, 0]
    eta = truth.pop("eta")
    assert np.abs(z_scores(model.set_params(fixed=None).fit(sites, y), truth)).max() < 3
    # The error of eta is in proportion to it, so its estimate is normal only on the log scale.
    log_error = model.summary().standard_errors["eta"] / model.eta_
    assert abs(np.log(model.eta_ / eta)) < 3 * log_error and log_error < 0.6


@pytest.mark.slow
def test_a_plane_nig_field_is_recovered():
    truth = {"kappa": 15, "sigma": 1, "mu": 3, "eta": 30, "nugget_std": 0.1}
    X, y = make_field(1000, noise="nig", random_state=0, **truth)
    model = TypeGFieldRegressor(random_state=0, n_draws=1, **PAPER).fit(X, y)
    assert_allclose([model.kappa_, model.sigma_, model.nugget_std_], [15, 1, 0.1], rtol=0.35)
    assert 10 < model.eta_ < 90
    assert 1 < model.mu_ < 6


@pytest.mark.slow
def test_theta_is_recovered():
    truth = {
        "kappa": 60,
        "sigma": 1,
        "rho": 0.5,
        "theta": 0.5,
        "mu": 0,
        "eta": 30,
        "nugget_std": 0.05,
    }
    model, sites = simulated(truth, 1000, 1, 2, dependence="general")
    y = model.simulate(sites, random_state=1)[..., 0]
    assert_allclose(model.set_params(fixed=None).fit(sites, y).theta_, 0.5, atol=0.12)


@pytest.mark.slow
def test_replicates_identify_g1():
    truth = {"kappa": 10, "sigma": 1, "mu": 0, "eta": 2, "nugget_std": 0.05}
    model, sites = simulated(truth, 30, 40, construction="G1")
    y = model.simulate(sites, random_state=1)[:, 0]
    assert 1 < model.set_params(fixed={"mu": 0}).fit(sites, y).eta_ < 4


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_simulations():
    """Eta is held: it sets the scale of mu, and 300 values leave it open a hundredfold."""
    truth = {"kappa": 40, "sigma": 1, "mu": 0, "eta": 40, "nugget_std": 0.2}
    model, sites = simulated(truth, 300, 1)
    draws, estimates, errors = model.simulate(sites, 30, random_state=1), [], []
    for k, y in enumerate(draws.T):
        model.set_params(fixed={"eta": 40}).fit(sites, y)
        estimates.append([model.kappa_, model.mu_, model.nugget_std_])
        if k < 3:
            errors.append(
                [model.summary().standard_errors[x] for x in ("kappa", "mu", "nugget_std")]
            )
    ratio = np.median(errors, axis=0) / np.std(estimates, axis=0)
    assert (np.abs(np.log(ratio)) < np.log(1.6)).all()


@pytest.mark.slow
def test_standard_errors_can_be_skipped_and_a_long_wait_says_so(capsys, monkeypatch):
    model = TypeGFieldRegressor(mesh=MESH, n_draws=2, random_state=0, **PAPER)
    model.set_params(fixed={"kappa": 1.2, "mu": 0, "eta": ETA}).fit(X, Y[:, 0])
    monkeypatch.setattr("sklearn_typeg._runtime._PATIENCE", 0)
    quick = model.summary(standard_errors=False)
    assert not capsys.readouterr().err
    whole = model.summary()
    assert "standard_errors=False" in capsys.readouterr().err
    assert quick.notes == whole.notes
    assert quick.estimates["sigma"] == model.sigma_
    assert quick.standard_errors.keys() == whole.standard_errors.keys()
    assert np.isnan(quick.standard_errors["intercept"])
    assert whole.standard_errors["intercept"] > 0


@pytest.mark.slow
def test_beats_the_gaussian_fit_on_pressure(weather):
    folds = KFold(5, shuffle=True, random_state=0)
    type_g, gaussian = (
        -cross_val_score(model, weather[0], weather[1][:, 0], cv=folds, scoring=crps_scorer).mean()
        for model in (TypeGFieldRegressor(random_state=0), MaternSPDERegressor())
    )
    assert type_g < 0.97 * gaussian


@pytest.mark.slow
def test_outliers_barely_harm_it():
    X, y = make_field(500, kappa=6, random_state=0)
    spoiled = y[:250].copy()
    spoiled[::25] += 60 * np.tile([1, -1], 5)
    clean = crps_scorer(MaternSPDERegressor().fit(X[:250], y[:250]), X[250:], y[250:])
    with pytest.warns(UserWarning, match=r"rows (\d*[05], ){9}\d*[05] of y for an error"):
        robust = TypeGFieldRegressor(random_state=0).fit(X[:250], spoiled)
    assert crps_scorer(robust, X[250:], y[250:]) / clean < 1.2


@pytest.mark.slow
def test_normal_noises_give_the_gaussian_fit(weather):
    plain = {"noise": "normal", "nugget_noise": "normal", "warp": False}
    model = TypeGFieldRegressor(dependence="triangular", **plain).fit(*weather)
    assert_allclose(
        model.predict(weather[0], True)[1], model.gaussian_.predict(weather[0], True)[1], rtol=0.01
    )
    assert np.isinf(model.eta_).all()


@pytest.mark.slow
def test_strong_shrinkage_is_gaussian_and_any_is_free_of_units(weather):
    X, y = weather[0], weather[1][:, 0]
    weak, strong = (
        TypeGFieldRegressor(shrinkage=s, random_state=0, n_draws=1).fit(X, y) for s in (0.3, 1000)
    )
    assert strong.eta_ / strong.kappa_**2 > 10 > weak.eta_ / weak.kappa_**2
    scaled = TypeGFieldRegressor(shrinkage=0.3, random_state=0, n_draws=1).fit(1000 * X, y / 50)
    assert_allclose([scaled.eta_ * 1e6, scaled.mu_ * 1e3], [weak.eta_, weak.mu_], rtol=1e-3)


@pytest.mark.slow
def test_chains_are_reproducible_whatever_n_jobs_is():
    X, y = make_field(40, n_outputs=2, n_replicates=2, n_dimensions=1, noise="nig", random_state=0)
    arguments = {
        "replicate": -1,
        "n_chains": 3,
        "n_draws": 10,
        "noise": ["nig", "normal"],
        "random_state": 4,
    }
    serial, threaded = (TypeGFieldRegressor(n_jobs=n, **arguments).fit(X, y) for n in (1, 2))
    assert_array_equal(serial.predict(X, True), threaded.predict(X, True))
    assert serial.trace_["kappa"].shape == (serial.n_iter_, 3, 2)
    assert 1 < serial.r_hat_ < 3
    assert serial.mu_[1] == 0
    assert np.isinf(serial.eta_[1])


@pytest.mark.parametrize("construction", ["G1", "G2"])
def test_shared_variances_warn_without_replicates(construction):
    X, y = make_field(40, n_dimensions=1, random_state=0)
    with pytest.warns(UserWarning, match="without replicates"):
        TypeGFieldRegressor(construction=construction, n_draws=1, random_state=0).fit(X, y)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_nearly_identical_heavy_tailed_outputs_do_not_derail_the_optimiser(seed):
    X, y = make_field(
        400, n_outputs=3, kappa=15, rho=[10, 100, 20], nugget_std=0, random_state=seed
    )
    rng = np.random.default_rng(seed)
    y += np.sqrt(rng.wald(1, 0.1, (400, 1))) * 0.4 * rng.normal(size=y.shape)
    model = TypeGFieldRegressor(mesh=500, tol=1, n_draws=1, random_state=0, **PLAIN).fit(X, y)
    assert np.abs(model.trace_["intercept"]).max() < 1.5
    assert_allclose(model.sigma_, 1, atol=0.4)


@pytest.mark.parametrize(
    "bits", [lambda: np.random.PCG64(0).jumped(), lambda: np.random.Philox(key=1)]
)
def test_any_generator_is_reproducible(bits):
    X, y = make_field(40, n_dimensions=1, noise="nig", random_state=0)
    models = [
        TypeGFieldRegressor(n_draws=5, random_state=np.random.Generator(bits())) for _ in "ab"
    ]
    assert_array_equal(*(model.fit(X, y).predict(X) for model in models))
