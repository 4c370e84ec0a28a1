"""Write the present format's files of automatic fits. Run it once, and never replace them.

Each model's data call for one automatic choice, and `made_its_choice` checks that it was made.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT

BAY = [[(0, 0), (0.47, 0), (0.5, 0.7), (0.53, 0), (1, 0), (1, 1), (0, 1)]]
N_NEW = 8


def results(model, X):
    """All that a stored model must give again, by name. The last row of X lies far away."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        law, field = (model.predict_distribution(X, noisy) for noisy in (True, False))
        found = {
            "moments": np.array(model.predict(X, return_std=True)),
            "field": np.array([field.mean(), field.std()]),
            "interval": np.array(law.interval(0.9)),
            "covariance": model.predict(X, return_cov=True)[1],
        }
    fitted = getattr(model, "field_", model)
    if not isinstance(fitted, st.TypeGFieldRegressor):  # Its leave-one-out runs new chains.
        left_out = model.loo_distribution()
        found["left_out"] = np.array([left_out.mean(), left_out.std()])[:, :N_NEW]
    return found


def numeric_attributes(model):
    fitted = getattr(model, "field_", model)
    names = [name for name in vars(fitted) if name.endswith("_") and not name.startswith("_")]
    values = {name: getattr(fitted, name) for name in names}
    numeric = (float, int, np.number, np.bool_, np.ndarray)
    return {name: np.asarray(x) for name, x in values.items() if isinstance(x, numeric)}


def matern(points, nu, rng, count=1):
    """Columns of a Matérn field of unit variance and unit scale."""
    lags = np.maximum(cdist(points, points), 1e-9)
    covariance = 2 ** (1 - nu) / special.gamma(nu) * lags**nu * special.kv(nu, lags)
    root = linalg.cholesky(covariance + 1e-8 * np.eye(len(points)), lower=True)
    return (root @ rng.standard_normal((len(points), count))).squeeze()


def type_g(**arguments):
    return st.TypeGFieldRegressor(n_draws=4, random_state=0, **arguments)


def cases():
    """Each name, with an estimator, X, y, and whether the fitted model made its choice."""
    rng, gaussian = np.random.default_rng(0), st.MaternSPDERegressor
    X, cube = rng.random((160, 2)), rng.random((100, 3))
    z, noise = matern(6 * X, 1, rng), rng.standard_normal(160)

    yield "smooth", gaussian(), X, matern(7 * X, 2.2, rng) + 0.02 * noise, lambda m: m.nu_ > 1.5
    wide = rng.random((400, 2))
    yield "rough", gaussian(), wide, matern(2 * wide, 0.4, rng), lambda m: m.nu_ < 0.9
    y = matern(X * [2, 14], 1, rng) + 0.1 * noise
    yield "metric", gaussian(), X * [900, 3], y, lambda m: m.anisotropy_ratio_ > 100
    y = matern(cube * [2, 2, 20], 1, rng) + 0.2 * noise[:100]
    yield "cube", gaussian(coords=[0, 1, 2]), cube, y, lambda m: m.anisotropy_
    y = matern(70 * wide, 1.5, rng) + 2 * matern(4 * wide, 2, rng)
    yield "long_range", gaussian(nu=1), wide, y, lambda m: m.long_range_

    y = np.exp(z + 0.2 * noise)
    yield "warp", type_g(), X, y, lambda m: m.warp_.bends
    yield "gaussian_warp", gaussian(warp="auto"), X, y, lambda m: m.warp_.bends
    y = (z + 0.5 * noise) * np.exp(3 * X[:, 0])
    yield "local_scale", type_g(), X, y, lambda m: m.local_scale_
    y = np.maximum(z + 0.2 * noise - np.median(z), 0)
    yield "censored", type_g(), X, y, lambda m: m.bounds_ == (0, None)
    slope = rng.standard_normal(160)
    pair = np.column_stack([z + slope + 0.2 * noise, matern(6 * X, 1, rng) + z])
    pair[::4, 1] = np.nan
    lonlat = np.column_stack([175 + 10 * X[:, 0], 50 + 8 * X[:, 1], slope])
    yield "two_outputs", type_g(geometry="lonlat"), lonlat, pair, lambda m: m.rho_[0] > 0

    rows = np.array([[*site, day] for day in (0, 1, 2, 3, 4, 5, 7, 8) for site in X[:20]])
    y = matern(rows * [1, 1, 3], 1, rng) + 0.4 * np.tile(noise[:20], 8) + 0.1 * noise
    yield "time", gaussian(time=2), rows, y, lambda m: m.site_std_ > 0
    yield "type_g_time", type_g(time=2), rows, np.exp(y / 2), lambda m: m.time_range_ > 0
    wet = (np.abs(X[:, 0] - 0.5) > 0.03) | (X[:, 1] > 0.7)
    y = (z + 0.2 * noise + 2 * np.sign(X[:, 0] - 0.5) * np.maximum(0.7 - X[:, 1], 0))[wet]
    yield "domain", gaussian(domain=BAY), X[wet], y, lambda m: m.sigma_ > 0.1
    yield "type_g_domain", type_g(domain=BAY), X[wet], y, lambda m: m.sigma_ > 0.1

    y = matern(X[:40] * [2, 10], 1, rng, 9) + 0.2 * rng.standard_normal((40, 9))
    yield "nine_outputs", gaussian(dependence="diagonal"), X[:40], y, lambda m: m.anisotropy_
    table, y = np.column_stack([X, slope]), np.exp((z + slope + 0.2 * noise) / 2)
    for name, field in (("kriging", gaussian()), ("type_g_kriging", type_g())):
        model = st.RegressionKriging(LinearRegression(), field)
        yield name, model, table, y, lambda m: m.field_.coef_[0] > 0.5


def new_rows(X, rng):
    """A training row, rows near others, and one far outside. Any time is between two steps."""
    new = X[:N_NEW] + 0.02 * np.ptp(X, axis=0) * rng.random((N_NEW, X.shape[1]))
    new[0], new[-1, 0] = X[0], X[:, 0].max() + 3 * np.ptp(X[:, 0])
    return new


if __name__ == "__main__":
    folder, expected = Path(__file__).parent / f"format{FORMAT}" / "automatic", {}
    folder.mkdir()
    for name, model, X, y, made_its_choice in cases():
        assert made_its_choice(model.fit(X, y)), name
        stored, new = pickle.dumps(model, protocol=4), new_rows(X, np.random.default_rng(1))
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))
        own = {"X": new} | results(model, new) | numeric_attributes(model)
        expected |= {f"{name}/{key}": value for key, value in own.items()}
    np.savez_compressed(folder / "expected.npz", **expected)
