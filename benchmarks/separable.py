"""An exact Gaussian model of a daily network, with no mesh, to tell our approximations from the
model's own limits."""

import numpy as np
from scipy import optimize, sparse, special
from scipy.spatial.distance import cdist


class DailyNetwork:
    """Each value is a moving part, autoregressive by day, plus its station's level plus a nugget.

    The parameters are named as the estimators name them. ``local_std`` is one that they lack: each
    station's own share of the moving part.
    """

    def __init__(self, X, y):
        sites, self.station = np.unique(X[:, :2], axis=0, return_inverse=True)
        self.distance, self.y = cdist(sites, sites), y - y.mean()
        day = (X[:, 2] - X[:, 2].min()).astype(int)
        self.n_days, n, rows = day.max() + 1, len(sites), np.arange(len(y))
        columns = np.r_[day * n + self.station, self.n_days * n + self.station]
        self.design = sparse.csr_matrix((np.ones(2 * len(y)), (np.r_[rows, rows], columns)))

    def matern(self, kappa, sigma):
        u = np.maximum(kappa * self.distance, 1e-12)
        return sigma**2 * u * special.k1(u)

    def prior(self, kappa, sigma, time_range, site_std, lasting_kappa, lasting_sigma, local_std=0):
        """The precision of the moving part and the levels, and its log-determinant."""
        own, a, days = np.eye(len(self.distance)), np.exp(-2 / time_range), self.n_days
        moving = np.linalg.inv(self.matern(kappa, sigma) + local_std**2 * own)
        unknown_mean = self.y.var()
        levels = self.matern(lasting_kappa, lasting_sigma) + site_std**2 * own + unknown_mean
        diagonal = np.r_[1, np.full(days - 2, 1 + a**2), 1]
        in_time = sparse.diags([-a, diagonal, -a], [-1, 0, 1], (days, days)) / (1 - a**2)
        logdet = days * np.linalg.slogdet(moving)[1] - np.linalg.slogdet(levels)[1]
        logdet -= (days - 1) * len(own) * np.log(1 - a**2)
        return sparse.block_diag([sparse.kron(in_time, moving), np.linalg.inv(levels)]), logdet

    def condition(self, rows, nugget_std, **parameters):
        """Given some rows: the mean at every row, and the deviance less a constant."""
        from sksparse import cholmod

        precision, logdet = self.prior(**parameters)
        A, y = self.design[rows] / nugget_std, self.y[rows] / nugget_std
        factor = cholmod.cholesky((precision + A.T @ A).tocsc(), ordering_method="natural")
        mean = factor(A.T @ y)
        deviance = factor.logdet() - logdet + 2 * len(y) * np.log(nugget_std) + y @ (y - A @ mean)
        return self.design @ mean, deviance

    def fit(self, start):
        def mean_deviance(logs):
            return self.condition(slice(None), **dict(zip(start, np.exp(logs))))[1] / len(self.y)

        options = {"ftol": 1e-7, "eps": 1e-5}
        logs = np.log(list(start.values()))
        best = optimize.minimize(mean_deviance, logs, method="L-BFGS-B", options=options)
        return dict(zip(start, np.exp(best.x)))

    def rmse_at_new_stations(self, parameters):
        errors = [
            (self.condition(~out, **parameters)[0] - self.y)[out]
            for out in self.station == np.unique(self.station)[:, None]
        ]
        return np.sqrt(np.mean(np.concatenate(errors) ** 2))
