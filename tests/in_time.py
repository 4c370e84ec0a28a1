"""Data in space and time with a known covariance, and kriging with that."""

import numpy as np
import reference
from scipy.spatial.distance import cdist

TRUTH = {"range": 0.6, "sigma": 1, "time_range": 5, "lasting_sigma": 0.8, "site_std": 0.5}
TRUTH |= {"lasting_kappa": 5, "nugget_std": 0.3}


def covariance(a, b, truth=TRUTH):
    distance, lag = cdist(a[:, :2], b[:, :2]), np.abs(a[:, 2:3] - b[:, 2])

    def series(std, time_range):
        return truth.get(std, 0) ** 2 * np.exp(-2 * lag / truth.get(time_range, 1))

    moving = reference.matern(distance, np.sqrt(8) / truth["range"], 1) * series(
        "sigma", "time_range"
    )
    lasting = truth["lasting_sigma"] ** 2 * reference.matern(distance, truth["lasting_kappa"], 1)
    own = truth["site_std"] ** 2 + series("local_std", "local_time_range")
    return moving + lasting + own * (distance == 0) + series("shared_std", "shared_time_range")


def with_nugget(X, truth=TRUTH):
    return covariance(X, X, truth) + truth["nugget_std"] ** 2 * np.eye(len(X))


def drawn(X, rng, truth=TRUTH):
    return np.linalg.cholesky(with_nugget(X, truth)) @ rng.standard_normal(len(X))


def network(n_sites, times, seed=0, truth=TRUTH, jitter=0):
    rng = np.random.default_rng(seed)
    X = np.array([[*site, t] for site in rng.random((n_sites, 2)) for t in times])
    X[:, 2] += jitter * rng.random(len(X))
    return X, drawn(X, rng, truth)


def kriged(X, y, new, truth=TRUTH):
    """The mean and the covariance of the field, about a known mean of zero."""
    cross = covariance(X, new, truth)
    weights = np.linalg.solve(with_nugget(X, truth), cross)
    return weights.T @ y, covariance(new, new, truth) - cross.T @ weights
