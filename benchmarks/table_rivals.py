"""The rivals of `tables.py`. Each scores one split, as `common.evaluate` does."""

import time

import numpy as np
import pandas as pd
from common import summarise
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.preprocessing import OneHotEncoder

from sklearn_typeg import PredictiveDistribution


def geometry_of(X):
    return "lonlat" if X.columns[0] == "lon" else "euclidean"


def by_split(function, X, y, splits, *arguments):
    """Pool the scores and the seconds that `function` gives for each split."""
    return summarise([function(*arguments, X.iloc[a], y[a], X.iloc[b], y[b]) for a, b in splits])


def as_numbers(X, X_test):
    """The plane's coordinates, in km if they were degrees, and the covariates, of both tables.

    Categories become dummies, and a gap gets the training median.
    """
    both = pd.get_dummies(pd.concat([X, X_test])).astype(float)
    both = both.fillna(both[: len(X)].median()).to_numpy()
    sites = both[:, :2]
    if geometry_of(X) == "lonlat":
        sites = 111.2 * sites * [np.cos(np.radians(sites[: len(X), 1].mean())), 1]
    return sites, both[:, 2:]


def oblique_forest(X, y, X_test, y_test):
    """A quantile forest (Meinshausen 2006) that has the coordinates along six directions.

    It predicts the distribution of the training values that share a leaf.
    """
    start, (sites, covariates) = time.perf_counter(), as_numbers(X, X_test)
    angles = np.radians(np.arange(0, 180, 30))
    both = np.column_stack([sites @ [np.cos(angles), np.sin(angles)], covariates])
    forest = RandomForestRegressor(200, min_samples_leaf=3, max_features=0.4, random_state=0)
    leaves = forest.fit(both[: len(X)], y).apply(both)
    member = sparse.csr_array(OneHotEncoder().fit_transform(leaves))
    shares = member[: len(X)].multiply(1 / np.maximum(member[: len(X)].sum(axis=0), 1) / 200)
    weights = (member[len(X) :] @ shares.T).toarray()
    spread = (weights @ np.abs(y[:, None] - y) * weights).sum(axis=1)
    scores = {
        "crps": (weights * np.abs(y - y_test[:, None])).sum(axis=1) - spread / 2,
        "squared": (weights @ y - y_test) ** 2,
        "coverage": np.abs((weights * (y < y_test[:, None])).sum(axis=1) - 0.5) <= 0.45,
    }
    return scores, time.perf_counter() - start


def boosted_gpboost(X, y, X_test, y_test):
    """GPBoost's boosted trees with an exponential field.

    A held-out fifth of the rows sets the number of trees, and the factor by which their fit to the
    training rows understates the spread.
    """
    import gpboost

    start, (sites, covariates), n = time.perf_counter(), as_numbers(X, X_test), len(X)
    sites, z = (sites - sites.mean(axis=0)) / sites.std(), (y - y.mean()) / y.std()
    settings = {"learning_rate": 0.02, "max_depth": 5, "min_data_in_leaf": 10}
    settings |= {"metric": "l2", "verbose": 0}

    def field(rows):
        vecchia = {"gp_approx": "vecchia", "num_neighbors": 10}
        return gpboost.GPModel(gp_coords=sites[rows], cov_function="exponential", **vecchia)

    def fitted(rows, new, trees):
        """The predicted means and standard deviations in the rows `new`."""
        model = gpboost.train(
            settings, gpboost.Dataset(covariates[rows], z[rows]), trees, field(rows)
        )
        found = model.predict(covariates[new], gp_coords_pred=sites[new], predict_var=True)
        return found["response_mean"], np.sqrt(found["response_var"])

    held, kept = np.split(np.random.default_rng(0).permutation(n), [n // 5])
    first, data = field(kept), gpboost.Dataset(covariates[kept], z[kept])
    first.set_prediction_data(gp_coords_pred=sites[held])
    checks = {"valid_sets": data.create_valid(covariates[held], z[held]), "verbose_eval": False}
    trial = gpboost.train(settings, data, 500, first, early_stopping_rounds=20, **checks)
    mean, std = fitted(kept, held, trial.best_iteration)
    factor = np.sqrt(np.mean(((z[held] - mean) / std) ** 2))
    mean, std = fitted(np.arange(n), np.arange(n, len(sites)), trial.best_iteration)
    mean, std = y.mean() + y.std() * mean, y.std() * factor * std
    scores = {
        "crps": PredictiveDistribution(mean[:, None], std[:, None]).crps(y_test),
        "squared": (mean - y_test) ** 2,
        "coverage": np.abs(mean - y_test) <= 1.645 * std,
    }
    return scores, time.perf_counter() - start


RIVALS = {"Oblique forest": oblique_forest, "GPBoost": boosted_gpboost}
