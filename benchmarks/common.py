"""Data sets, rival regressors and tables, for all benchmarks."""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import GroupShuffleSplit, KFold

from sklearn_typeg import PredictiveDistribution, TypeGFieldRegressor
from sklearn_typeg.datasets import load_meuse, load_pacific_northwest, load_sic2004, make_field

FOLDS = KFold(5, shuffle=True, random_state=0)
WIDE = ["volcano", "gravity", "bathymetry", "kola_nickel", "sediment_zinc"]
WIDE += ["house_prices", "wheat", "boreholes", "gps_velocity", "ocean_section"]
WIDE += ["glacier", "soil_profiles"]


def external(name):
    """A published data set from the folder SKLEARN_TYPEG_DATA, or None with a message."""
    folder = os.environ.get("SKLEARN_TYPEG_DATA")
    if folder and (Path(folder) / name).exists():
        return pd.read_csv(Path(folder) / name)
    print(f"Skipping {name}: set SKLEARN_TYPEG_DATA to a folder that holds it.", file=sys.stderr)
    return None


def splits_of(frame):
    """The published split if there is one, and otherwise five folds."""
    if "split" in frame:
        train = (frame["split"] == "train").to_numpy()
        return [(np.flatnonzero(train), np.flatnonzero(~train))]
    return list(FOLDS.split(frame))


def tasks():
    """The accuracy suite, as {name: (X, y, splits)}."""
    sources = [
        ("PNW", load_pacific_northwest(as_frame=True).frame, ["pressure", "temperature"]),
        ("Argo NZ", external("argo_new_zealand.csv"), ["temp"]),
        ("Meuse", load_meuse(as_frame=True).frame, ["zinc"]),
        ("Jura", external("jura.csv"), ["Cd", "Cu", "Ni"]),
        ("SIC2004", load_sic2004(as_frame=True).frame, ["dayx", "joker"]),
        ("Rainfall", external("north_american_rainfall.csv"), ["precip"]),
    ]
    return as_tasks(sources)


def other_tasks():
    """The remaining outputs of the same data sets, and those of one more, all in five folds."""
    jura, lagoon = external("jura.csv"), external("cienaga.csv")
    sources = [
        ("Meuse", load_meuse(as_frame=True).frame, ["cadmium", "lead"]),
        ("Argo NZ", external("argo_new_zealand.csv"), ["sal"]),
    ]
    if jura is not None:
        sources.append(("Jura", jura.drop(columns="split"), ["Co", "Cr", "Pb", "Zn"]))
    if lagoon is not None:
        sources.append(("Cienaga", lagoon.query("measurement == 1"), ["depth", "temp", "oxyg"]))
    return as_tasks(sources)


def wide_tasks():
    """Twelve data sets of other kinds. Each has its coordinates, then y, then any split."""
    problems = {}
    for name in WIDE:
        if (frame := external(f"wide/{name}.csv")) is not None:
            numbers = frame.drop(columns="split", errors="ignore").to_numpy(float)
            problems[name] = numbers[:, :-1], numbers[:, -1], splits_of(frame)
    return problems


def as_tasks(sources):
    return {
        f"{source} {output}": (
            frame.iloc[:, :2].to_numpy(float),
            frame[output].to_numpy(float),
            splits_of(frame),
        )
        for source, frame, outputs in sources
        if frame is not None
        for output in outputs
    }


def satellite_split(trend=False):
    """Training and test X and y, or None. `trend` repeats the coordinates as covariates."""
    frame = external("satellite.csv.gz")
    if frame is None:
        return None
    ((train, test),) = splits_of(frame)
    X, y = frame[["lon", "lat"] * (1 + trend)].to_numpy(), frame["temperature"].to_numpy()
    return X[train], y[train], X[test], y[test]


def boreholes_split():
    """Copper in all the boreholes, with a quarter of the holes held out; or None."""
    if (frame := external("large/boreholes.csv.gz")) is None:
        return None
    X, y = frame[["x_ft", "y_ft", "z_ft"]].to_numpy(), frame["cu_pct"].to_numpy()
    train, test = next(GroupShuffleSplit(test_size=0.25, random_state=0).split(X, y, frame["hole"]))
    return X[train], y[train], X[test], y[test]


def evaluate(model, X, y, X_test, y_test, confidence=0.9):
    """Fit and predict. Gives each test value's scores, and the seconds for mean and spread."""
    start = time.perf_counter()
    mean, std = model.fit(X, y).predict(X_test, return_std=True)
    seconds = time.perf_counter() - start
    if hasattr(model, "predict_distribution"):
        distribution = model.predict_distribution(X_test)
    else:
        distribution = PredictiveDistribution(mean[..., None], std[..., None])
    lower, upper = distribution.interval(confidence)
    scores = {
        "crps": distribution.crps(y_test),
        "squared": (mean - y_test) ** 2,
        "coverage": (lower <= y_test) & (y_test <= upper),
    }
    return scores, seconds


def pooled(model, X, y, splits):
    return summarise([evaluate(clone(model), X[a], y[a], X[b], y[b]) for a, b in splits])


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=warm_up) as pool:
        return pool.submit(function, *arguments).result()


def warm_up():
    X, y = make_field(50, kappa=4, random_state=0)
    TypeGFieldRegressor(n_draws=2, random_state=0).fit(X, y).predict(X, return_std=True)


def peak_gigabytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6


def reset_peak():
    """To the present size, which it returns."""
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    return peak_gigabytes()


def measure(model, *data):
    return summarise([evaluate(model, *data, confidence=0.95)]) | {"peak GB": peak_gigabytes()}


def summarise(results):
    """Pool the results of `evaluate` over folds."""
    mean = {key: np.concatenate([s[key] for s, _ in results]).mean() for key in results[0][0]}
    return {
        "CRPS": mean["crps"],
        "RMSE": np.sqrt(mean["squared"]),
        "coverage": mean["coverage"],
        "seconds": np.mean([seconds for _, seconds in results]),
    }


def main(*parts):
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"Unknown parts {sorted(unknown)}; choose from {list(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def show(title, table):
    frame = (
        table if isinstance(table, pd.DataFrame) else pd.DataFrame.from_dict(table, orient="index")
    )
    print(f"\n{title}\n{frame.to_string(float_format=lambda x: f'{x:.5g}')}", flush=True)


class GaussianProcess(RegressorMixin, BaseEstimator):
    """The baseline: constant x Matérn + white noise, with the likeliest of the smoothnesses.

    In three dimensions, or if the sides of the box differ twentyfold, each axis has its own scale.
    """

    def __init__(self, nus=(0.5, 1.5, 2.5)):
        self.nus = nus

    def fit(self, X, y):
        sides = np.ptp(X, axis=0)
        per_axis = X.shape[1] > 2 or sides.max() > 20 * sides.min()
        self.centre_, self.unit_ = X.mean(axis=0), sides if per_axis else np.linalg.norm(sides)
        scale, noise = np.full(np.shape(self.unit_), 0.2)[()], WhiteKernel(0.1, (1e-8, 100))
        kernels = [ConstantKernel() * Matern(scale, nu=nu) + noise for nu in self.nus]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fits = [
                GaussianProcessRegressor(kernel, normalize_y=True).fit(self._scaled(X), y)
                for kernel in kernels
            ]
        self.best_ = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
        return self

    def predict(self, X, return_std=False):
        return self.best_.predict(self._scaled(X), return_std=return_std)

    def _scaled(self, X):
        return (X - self.centre_) / self.unit_


class LogGaussianProcess(RegressorMixin, BaseEstimator):
    """What an expert would do: the baseline on log y, if y is positive and that is likelier."""

    def fit(self, X, y):
        def likelihood(fit, z):
            return fit.best_.log_marginal_likelihood_value_ - len(z) * np.log(z.std())

        self.best_, self.logarithmic_ = GaussianProcess().fit(X, y), False
        if y.min() > 0:
            other = GaussianProcess().fit(X, np.log(y))
            if likelihood(other, np.log(y)) - np.log(y).sum() > likelihood(self.best_, y):
                self.best_, self.logarithmic_ = other, True
        return self

    def predict(self, X, return_std=True):
        distribution = self.predict_distribution(X)
        return distribution.mean(), distribution.std()

    def predict_distribution(self, X):
        mean, std = self.best_.predict(X, return_std=True)
        if not self.logarithmic_:
            return PredictiveDistribution(mean[:, None], std[:, None])
        return Lognormal(mean, std)


class Lognormal:
    def __init__(self, mean, std):
        self.latent_mean, self.latent_std = mean, std
        law = stats.lognorm(std, scale=np.exp(mean))
        self.mean, self.std, self.interval = law.mean, law.std, law.interval

    def crps(self, y):
        """Baran and Lerch (2015)."""
        t, cdf = (
            (np.log(np.maximum(y, 1e-300)) - self.latent_mean) / self.latent_std,
            stats.norm.cdf,
        )
        tails = cdf(t - self.latent_std) + cdf(self.latent_std / np.sqrt(2)) - 1
        return y * (2 * cdf(t) - 1) - 2 * self.mean() * tails


class GPBoost:
    """GPBoost's Vecchia approximation with 20 neighbours and nu = 0.5.

    Columns after the coordinates are linear covariates. In three dimensions each axis has a range.
    """

    def __init__(self, dimension=2):
        self.dimension = dimension

    def fit(self, X, y):
        import gpboost

        self.centre = X.mean(axis=0)
        self.model = gpboost.GPModel(
            gp_coords=X[:, : self.dimension],
            cov_function="matern_ard" if self.dimension > 2 else "matern",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
            num_neighbors=20,
        )
        self.model.fit(y=y, X=self._design(X))
        return self

    def predict(self, X, return_std=True):
        sites, design = X[:, : self.dimension], self._design(X)
        out = self.model.predict(gp_coords_pred=sites, X_pred=design, predict_var=True)
        return out["mu"], np.sqrt(out["var"])

    def _design(self, X):
        return np.column_stack([np.ones(len(X)), (X - self.centre)[:, self.dimension :]])


class PyKrige:
    """Ordinary kriging with an exponential variogram fitted by PyKrige."""

    def fit(self, X, y):
        from pykrige.ok import OrdinaryKriging

        self.model = OrdinaryKriging(*X.T, y, variogram_model="exponential", nlags=15, weight=True)
        return self

    def predict(self, X, return_std=True):
        mean, variance = self.model.execute("points", *X.T)
        return np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))
