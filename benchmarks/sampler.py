"""The type G sampler on the fields that it was made for.

Usage: python benchmarks/sampler.py [seeds] [mixing] [recovery]
"""

import time
from itertools import product
from unittest import mock

import numpy as np
from common import main, show
from joblib import Parallel, delayed

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg._inference import peaks
from sklearn_typeg._inference.gibbs import Chain
from sklearn_typeg.datasets import make_field

PEAKED = {
    "symmetric": (300, {"eta": 0.5}),
    "skewed": (300, {"eta": 1, "mu": 2}),
    "few sites": (200, {"eta": 3, "mu": 5, "nugget_std": 0.2}),
    "precise": (600, {"eta": 0.1, "nugget_std": 0.05}),
    "short range": (1000, {"eta": 1, "mu": 1, "kappa": 20}),
}
DATA_SEEDS = (10, 11)
GIANT = [("symmetric", 1), ("few sites", 0)]
"""Fields that were picked for a giant peak."""


def split(n, seed, **parameters):
    X, y = make_field(n + 1000, random_state=seed, **{"noise": "nig"} | parameters)
    return X[:n], y[:n], X[n:], y[n:]


def each(function, cases):
    return Parallel(-1)(delayed(function)(*case) for case in cases)


def scored(name, data_seed, seed):
    n, parameters = PEAKED[name]
    X, y, X_test, y_test = split(n, data_seed, **parameters)
    start, model = time.perf_counter(), TypeGFieldRegressor(random_state=seed).fit(X, y)
    return time.perf_counter() - start, model.predict_distribution(X_test).crps(y_test).mean()


def seeds():
    fields, table = list(product(PEAKED, DATA_SEEDS)), {}
    results = each(scored, [(*field, seed) for field in fields for seed in range(4)])
    for field, (seconds, crps) in zip(fields, np.reshape(results, (-1, 4, 2)).swapaxes(1, 2)):
        spread = 100 * np.ptp(crps) / crps.mean()
        table[field] = {"CRPS": crps.mean(), "range, %": spread, "seconds": seconds.mean()}
    show("Default fits with four seeds, each on one thread", table)


def effective_size(name, data_seed, n_sweeps=100, n_chains=8, n_reference=2500):
    """The variance of the predicted means over the squared error of a short chain's average."""
    n, parameters = PEAKED[name]
    X, y, X_test, _ = split(n, data_seed, **parameters)
    model = TypeGFieldRegressor(warp=False, local_scale=False, random_state=0).fit(X, y)
    fitted, mesh = model._fitted.sparse_field, model._fitted.sparse_field.mesh
    projector = mesh.locate(model._fitted.frame.inward(X_test)).projector(mesh.n_nodes)

    def means(seed, count):
        chain = Chain(fitted.replicates[0], np.random.default_rng(seed))
        sweeps = chain.run(fitted.field, fitted.beta, count, burn_in=30)
        return np.array([projector @ mean.w[: mesh.n_nodes] for _, mean in sweeps])

    long, row = means(n_chains, n_reference), {}
    for title, lowest in (("Gibbs alone", np.inf), ("with jumps", peaks._LOWEST)):
        with mock.patch.object(peaks, "_LOWEST", lowest):
            start = time.perf_counter()
            short = [means(seed, n_sweeps).mean(axis=0) for seed in range(n_chains)]
        seconds = (time.perf_counter() - start) / n_chains * n_sweeps / (n_sweeps + 30)
        row[title] = long.var(axis=0).sum() / np.mean((short - long.mean(axis=0)) ** 2, 0).sum()
        row[title] /= seconds
    return row


def mixing():
    fields = [*product(PEAKED, DATA_SEEDS[:1]), *GIANT]
    rows = each(effective_size, fields)
    show("Effective draws of the predicted means per second", dict(zip(fields, rows)))


def recovered(noise, eta, mu, seed):
    X, y, X_test, y_test = split(1000, seed, noise=noise, eta=eta, mu=mu)
    row = {}
    for name, given in (("default", {}), ("plain", {"specification": "plain"})):
        model = TypeGFieldRegressor(noise=noise, random_state=0, **given).fit(X, y)
        crps = model.predict_distribution(X_test).crps(y_test).mean()
        row |= {f"{name} eta": model.eta_, f"{name} mu": model.mu_, f"{name} CRPS": crps}
    return row


def recovery():
    truths = [("gal", 30, 5), ("nig", 30, 5), ("nig", 10, 0)]
    cases = [(*truth, seed) for truth in truths for seed in DATA_SEEDS]
    show("Estimates from 1,000 sites", dict(zip(cases, each(recovered, cases))))


if __name__ == "__main__":
    main(seeds, mixing, recovery)
