"""The papers' tables and simulations.

Usage: python benchmarks/published.py [part ...], with the parts named at the end of this file.
"""

import time
from functools import partial
from unittest import mock

import numpy as np
from common import external, main, show
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._fitting.type_g import TypeGFit
from sklearn_typeg._inference.type_g.rotation import profile
from sklearn_typeg.datasets import load_pacific_northwest, make_field
from sklearn_typeg.diagnostics import residual_nugget

PLAIN = {"specification": "plain"}
PAPER = PLAIN | {"nugget_noise": "normal", "shrinkage": 0, "random_state": 0}
X, Y = load_pacific_northwest(return_X_y=True)


def each(function, models, *arguments):
    rows = Parallel(-1)(delayed(function)(model, *arguments) for model in models.values())
    return dict(zip(models, rows))


def columns(model, names):
    return {
        f"{name}{k + 1}": value
        for name in names.split()
        for k, value in enumerate(np.ravel(getattr(model, name + "_", [])))
    }


def median_scores(model):
    left = model.fit(X, Y).loo_distribution()
    mae, crps = np.median([np.abs(left.mean() - Y), left.crps(Y)], axis=1)
    scores = {"P MAE": mae[0], "P CRPS": crps[0], "T MAE": mae[1], "T CRPS": crps[1]}
    return scores | columns(model, "intercept sigma kappa rho nugget_std theta mu eta nu")


def type_g():
    """Bolin and Wallin (2020), Tables 1, 3 and 4."""
    models = {
        m: st.MultivariateMaternRegressor(model=m, anisotropy=False)
        for m in ("independent", "parsimonious")
    }
    for dependence in ("diagonal", "triangular"):
        models[f"Gaussian {dependence}"] = st.MaternSPDERegressor(dependence=dependence, **PLAIN)
    for dependence in ("diagonal", "triangular", "general"):
        models[f"NIG {dependence}"] = st.TypeGFieldRegressor(
            dependence=dependence, noise=["nig", "normal"], **PAPER
        )
    show("Median leave-one-out scores, and estimates", each(median_scores, models))


def rotation():
    """The profile log-likelihood of theta in the general NIG model, and leave-one-out at two."""
    model = st.TypeGFieldRegressor(dependence="general", noise=["nig", "normal"], **PAPER)
    estimate, profiles = TypeGFit.estimate, []

    def with_profile(search, rng):
        profiles.append(profile(search.objective, partial(search.ascend, rng), 0, 16, 100))
        return estimate(search, rng)

    with mock.patch.object(TypeGFit, "estimate", with_profile):
        theta = model.fit(X, Y).theta_[0]
    show(f"Estimate {theta:.2f}", {f"{x:.2f}": {"profile": y} for x, y in zip(*profiles[0])})
    table = {}
    for held in (theta, -0.89):
        left = model.set_params(fixed={"theta": held}, n_draws=300).fit(X, Y).loo_distribution()
        table[f"{held:.2f}"] = {"log score": left.logpdf(Y).sum(), "rho": model.rho_[0]}
    show("With theta held", table)


def left_out():
    """Type G leave-one-out against refits without each site."""
    fixed = {"intercept": 148, "sigma": 222, "kappa": 0.72, "nugget_std": 45.4}
    model = st.TypeGFieldRegressor(fixed=fixed | {"mu": -0.014, "eta": 0.21}, **PAPER)
    y, rows = Y[:, 0], [44, 57, 64]
    crps = model.fit(X, y).loo_distribution().crps(y)
    model.set_params(mesh=model.mesh_, n_draws=3000)
    refits = [
        model.fit(np.delete(X, k, 0), np.delete(y, k)).predict_distribution(X[[k]]).crps(y[[k]])[0]
        for k in rows
    ]
    table = {k: {"left out": crps[k], "refitted": refit} for k, refit in zip(rows, refits)}
    show("CRPS at the published parameters", table | {"mean": {"left out": crps.mean()}})


def mean_scores(model, X, y):
    left, row = model.fit(X, y).loo_distribution(by="value"), {}
    errors = left.mean() - y
    scores = np.mean([errors**2, np.abs(errors), left.crps(y), left.scrps(y)], axis=1)
    for name, (squared, *rest) in zip("TS", scores.T):
        row |= dict(
            zip((f"{name} {x}" for x in ("RMSE", "MAE", "CRPS", "SCRPS")), [squared**0.5, *rest])
        )
    return row | columns(model, "rho") | {"nugget correlation": model.nugget_correlation_[0, 1]}


def argo():
    """The nugget paper's comparison, on another extract of Argo than its own."""
    if (frame := external("argo_new_zealand.csv")) is None:
        return
    models = {}
    for nugget in ("independent", "correlated"):
        models[f"Gaussian {nugget}"] = st.MaternSPDERegressor(nugget=nugget, **PLAIN)
        models[f"NIG {nugget}"] = st.TypeGFieldRegressor(
            nugget=nugget, dependence="general", **PAPER
        )
    data = frame[["lon", "lat"]].to_numpy(), frame[["temp", "sal"]].to_numpy()
    show("Mean leave-one-value-out scores", each(mean_scores, models, *data))


def estimated_rho(rho, correlation, seed):
    truth = {"kappa": 10, "nugget_std": 0.5, "rho": rho, "nugget_correlation": correlation}
    X, y = make_field(1000, n_outputs=2, random_state=seed, **truth)
    models = [st.MaternSPDERegressor(nugget=x, **PLAIN) for x in ("independent", "correlated")]
    return [model.fit(X, y).rho_[0] for model in models]


def nugget():
    """The nugget paper's simulation, on a reduced grid: 1,000 sites, ten data sets per cell."""
    table = {}
    for rho, correlation in [(0, 0.8), (0, -0.8), (0, 0.1), (0.7, 0.8), (-0.7, 0.8)]:
        estimates = Parallel(-1)(delayed(estimated_rho)(rho, correlation, s) for s in range(10))
        names = ["independent", "correlated", "s.e. independent", "s.e. correlated"]
        summary = [*np.mean(estimates, axis=0), *np.std(estimates, axis=0, ddof=1) / np.sqrt(10)]
        table[f"rho {rho}, nugget {correlation}"] = dict(zip(names, summary))
    show("Mean estimate of rho", table)


def recovered(truth, held):
    """The data are drawn from the continuous system's covariance, so the mesh's error counts."""
    (b, kappa, order), rng = truth, np.random.default_rng(0)
    sites, p = rng.uniform(0, 60, (2000, 2)), len(b)
    model = st.SPDESystemRegressor(noise_order=order, fit_intercept=False)
    true = clone(model).set_params(mesh=3000, fixed={"b": b, "cell_kappa": kappa, "nugget_std": 1})
    covariance = true.fit(sites, rng.normal(size=(2000, p))).covariance(cdist(sites, sites).ravel())
    covariance = covariance.reshape(2000, 2000, p, p).swapaxes(1, 2).reshape(2000 * p, -1)
    root = np.linalg.cholesky(covariance + 0.01**2 * np.eye(2000 * p))
    y, start = (root @ rng.normal(size=2000 * p)).reshape(-1, p), time.perf_counter()
    summary = model.set_params(fixed={"nugget_std": 0.01} if held else None).fit(sites, y).summary()
    row = {"seconds": time.perf_counter() - start, "nodes": model.mesh_.n_nodes}
    z = [
        (summary.estimates[k] - v) / summary.standard_errors[k]
        for k, v in (("b", b), ("cell_kappa", kappa))
    ]
    worst = {"largest |z|": np.nanmax(np.abs(z)), "of own b": np.abs(np.diag(model.b_) - 1).max()}
    return row | {"parameters": np.isfinite(z).sum()} | worst


def systems():
    """Hu and others (2013), Tables 5 to 10."""
    nan = np.nan
    truths = {
        "data set 1": ([[1, 0], [1, 1]], [[0.3, nan], [0.5, 0.4]], [1, 0]),
        "data set 2": ([[1, 0], [-1, 1]], [[0.15, nan], [0.5, 0.3]], 0),
        "trivariate": (
            [[1, 0, 0], [0.8, 1, 0], [1, 0.9, 1]],
            [[0.5, nan, nan], [0.6, 0.4, nan], [0.5, 1, 0.3]],
            1,
        ),
    }
    for held in (False, True):
        table = {name: recovered(truth, held) for name, truth in truths.items()}
        show(f"Errors of recovery, with the nugget {'held' if held else 'estimated'}", table)
    model = st.SPDESystemRegressor(geometry="lonlat", fit_intercept=False).fit(X, Y)
    row = {"correlation": model.correlation_[0, 1]} | columns(model, "sigma nugget_std")
    row |= dict(zip(["residual nugget1", "residual nugget2"], residual_nugget(model, X, Y)))
    show("Pacific Northwest", {"triangular": row})


def likelihood_and_scores(model):
    y, start = Y[:, ::-1], time.perf_counter()  # The paper puts temperature first.
    model.set_params(geometry="lonlat", fit_intercept=False).fit(X, y)
    row = {"seconds": time.perf_counter() - start}
    row |= {"log-likelihood": f"{model.log_likelihood_:.2f}", "AIC": f"{model.aic_:.2f}"}
    left = model.loo_distribution()
    for k, name in ((1, "P"), (0, "T")):
        errors = (left.mean() - y)[:, k]
        row[f"{name} MAE"], row[f"{name} RMSE"] = np.abs(errors).mean(), np.sqrt((errors**2).mean())
        row[f"{name} CRPS"] = left.crps(y)[:, k].mean()
    return row


def conditional():
    """Cressie and Zammit-Mangion (2016), Tables 2 and 3."""
    interactions = ("none", "pointwise", "bisquare", "shifted_bisquare")
    models = {
        f"Model {k + 1}": st.ConditionalMaternRegressor(interaction=x)
        for k, x in enumerate(interactions)
    }
    models["Model 4 reversed"] = st.ConditionalMaternRegressor(
        interaction=interactions[3], parents={0: [1]}
    )
    models |= {
        m: st.MultivariateMaternRegressor(model=m, anisotropy=False)
        for m in ("parsimonious", "shifted", "full")
    }
    likelihood_and_scores(models["Model 1"])  # Loads the kernels.
    show("Fits and leave-one-out scores", {k: likelihood_and_scores(m) for k, m in models.items()})


if __name__ == "__main__":
    main(type_g, rotation, left_out, argo, nugget, systems, conditional)
