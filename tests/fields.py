"""Random functions that owe nothing to the package, for tests of whole fits."""

import numpy as np


def surface(seed, scales, nu=1.5, n_waves=600):
    """A Matérn function of variance one, with scikit-learn's length scale along each axis."""
    rng = np.random.default_rng(seed)
    spread = np.sqrt(rng.chisquare(2 * nu, (n_waves, 1)) / (2 * nu))
    waves = rng.standard_normal((n_waves, len(scales))) / spread / scales
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    return lambda points: np.cos(points @ waves.T + phases).sum(axis=1) * np.sqrt(2 / n_waves)


def survey(seed=0, n=150, noise=0.1):
    """Noisy values at n sites, and the true ones at 300 others."""
    rng, truth = np.random.default_rng(seed), surface(100 + seed, [0.2, 0.2])
    X, new = rng.random((n, 2)), rng.random((300, 2))
    return X, truth(X) + noise * rng.standard_normal(n), new, truth(new)


def rmse(a, b):
    return float(np.sqrt(np.mean((a - b) ** 2)))


def coverage(distribution, y):
    return np.mean(np.abs(distribution.cdf(y) - 0.5) <= 0.45)
