"""Fields in time, against peers and published results.

Usage: python benchmarks/space_time.py [part ...], with the parts named at the end of this file.
"""

import numpy as np
import pandas as pd
from accuracy import remembered
from common import external, isolated, main, measure, pooled, show
from scipy import signal
from sklearn.base import BaseEstimator, clone
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GroupKFold

from sklearn_typeg import MaternSPDERegressor, PredictiveDistribution, TypeGFieldRegressor

IN_TIME, REPLICATES = MaternSPDERegressor(time=2), MaternSPDERegressor(replicate=2)
TYPE_G = TypeGFieldRegressor(time=2, random_state=0)
SPLIT = {
    "northeast_temperature": {},
    "irish_wind": {"geometry": "lonlat"},
    "satellite_wind": {"geometry": "lonlat"},
}
NETWORKS = {
    "germany_pm10.csv.gz": ("pm10", ["altitude_m"], 9000),
    "july_rain.csv": ("precipitation_in", [], None),
    "piemonte_pm10.csv": ("pm10", ["altitude_m", "wind_m_s", "temperature_k", "emissions"], None),
    "new_york_ozone.csv": ("ozone_ppb", ["tmax_c", "wind_knots", "humidity"], None),
    "northeast_temperature.csv.gz": ("value", ["elev"], 13_000),
    "irish_wind.csv.gz": ("value", [], 5000),
    "satellite_wind.csv.gz": ("windspeed", [], 3000),
}
"""Each file's column of values, its covariates, and how many of its first rows a task takes."""


class SpaceTimeGPBoost(BaseEstimator):
    """GPBoost's exponential covariance in space and time, with 20 Vecchia neighbours.

    Longitudes and latitudes become points on the unit sphere. Further columns have slopes.
    """

    def __init__(self, spherical=False):
        self.spherical = spherical

    def fit(self, X, y):
        import gpboost

        self.model_ = gpboost.GPModel(
            gp_coords=self._sites(X),
            cov_function="matern_space_time",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
            num_neighbors=20,
        )
        self.model_.fit(y=y, X=np.c_[np.ones(len(X)), X[:, 3:]])
        return self

    def predict(self, X, return_std=True):
        design = np.c_[np.ones(len(X)), X[:, 3:]]
        out = self.model_.predict(gp_coords_pred=self._sites(X), X_pred=design, predict_var=True)
        return out["mu"], np.sqrt(out["var"])

    def _sites(self, X):
        lon, lat = np.radians(X[:, :2]).T
        on_sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.c_[X[:, 2], on_sphere if self.spherical else X[:, :2]]


def network_tasks():
    """The start of each series, as tasks of `ablation.py`: new stations, and the last times."""
    suites = {"new stations": {}, "forecasts": {}}
    for name, (value, covariates, n_rows) in NETWORKS.items():
        if (frame := external(f"space_time/{name}")) is not None:
            frame = frame.dropna(subset=value).sort_values(frame.columns[2], kind="stable")[:n_rows]
            X, y = frame[[*frame.columns[:3], *covariates]].to_numpy(), frame[value].to_numpy()
            arguments = {"geometry": "lonlat" if frame.columns[0] == "lon" else "euclidean"}
            arguments |= {"period": 12} if "northeast" in name else {}
            site = np.unique(X[:, :2], axis=0, return_inverse=True)[1].ravel()
            ends = [
                np.quantile(X[:, 2], shares) for shares in ([0.65, 0.72], [0.79, 0.86], [0.93, 1])
            ]
            folds = (
                [(site % 4 != k, site % 4 == k) for k in range(4)],
                [(X[:, 2] <= a, (a < X[:, 2]) & (X[:, 2] <= b)) for a, b in ends],
            )
            for tasks, splits in zip(suites.values(), folds):
                tasks[name.partition(".")[0]] = X, y, splits, arguments
    return suites


def german_tasks():
    """X in kilometres and days, y, and the splits of each task; or None."""
    if (frame := external("space_time/germany_pm10.csv.gz")) is None:
        return None
    X, day = frame[["x_m", "y_m", "day"]].to_numpy() / [1000, 1000, 1], frame["day"].to_numpy()
    gaps = np.random.default_rng(0).random(len(X)) < 0.1
    splits = {
        "gaps": [(~gaps, gaps)],
        "next day": [
            ((last - 90 < day) & (day <= last), day == last + 1) for last in range(94, 365, 18)
        ],
        "new stations": list(GroupKFold(5).split(X, groups=frame["station"])),
    }
    return X, frame["pm10"].to_numpy(), splits


def germany():
    """Each next day is predicted from the 90 before it."""
    if (tasks := german_tasks()) is not None:
        X, y, splits = tasks
        for task, own in splits.items():
            table = {
                "time": pooled(IN_TIME, X, y, own),
                "replicate": pooled(REPLICATES, X, y, own),
                "GPBoost": remembered(pooled)(SpaceTimeGPBoost(), X, y, own),
            }
            show(task, table)


def germany_cost():
    if (tasks := german_tasks()) is not None:
        X, y, splits = tasks
        ((train, test),) = splits["gaps"]
        data = X[train], y[train], X[test], y[test]
        table = {
            "time": isolated(measure, IN_TIME, *data),
            "TypeG": isolated(measure, TYPE_G, *data),
            "GPBoost": remembered(isolated)(measure, SpaceTimeGPBoost(), *data),
        }
        show("Germany's gaps", table)


def germany_published():
    """Each station left out whole, with the parameters of the fit to all held."""
    if (frame := external("space_time/germany_pm10.csv.gz")) is None:
        return
    X, y, table = frame[["x_m", "y_m", "day"]].to_numpy(), frame["pm10"].to_numpy(), {}
    for name, model in {"time": IN_TIME, "replicate": REPLICATES}.items():
        fitted, errors = clone(model).fit(X, y), []
        names = ["kappa", "sigma", "nugget_std", "time_range", "site_std"]
        names += ["lasting_kappa", "lasting_sigma", "long_kappa", "long_sigma"]
        names += ["local_std", "local_time_range", "shared_std", "shared_time_range"]
        names += ["anisotropy_ratio", "anisotropy_angle"]
        fixed = {x: getattr(fitted, x + "_") for x in names if hasattr(fitted, x + "_")}
        held = clone(model).set_params(fixed=fixed, nu=fitted.nu_, mesh=fitted.mesh_)
        for station in frame["station"].unique():
            out = (frame["station"] == station).to_numpy()
            errors.append(held.fit(X[~out], y[~out]).predict(X[out]) - y[out])
        table[name] = {"RMSE": np.sqrt(np.mean(np.concatenate(errors) ** 2))}
    show("Germany, leaving out each station", table)


def piemonte():
    if (frame := external("space_time/piemonte_pm10.csv")) is None:
        return
    frame, table = frame.dropna(subset="pm10"), {}
    X = frame.drop(columns=["pm10", "station", "date"])
    absent = dict.fromkeys(["site_std", "lasting_sigma", "local_std", "shared_std"], 0)
    alone = {"fixed": absent, "anisotropy": False, "nu": 1}
    for name, arguments in {"default": {}, "the moving field alone": alone}.items():
        model = MaternSPDERegressor(time="day", **arguments).fit(X, np.log(frame["pm10"]))
        names = [
            "range",
            "sigma",
            "nugget_std",
            "lasting_sigma",
            "site_std",
            "anisotropy_ratio",
            "aic",
        ]
        table[name] = {x: getattr(model, x + "_") for x in names}
        table[name]["lag one"] = np.exp(-2 / model.time_range_)
    show("Piemonte, log PM10", table)


def new_york():
    """The model is of the square root, and the published stations are held out."""
    if (frame := external("space_time/new_york_ozone.csv")) is None:
        return
    frame, table = frame.dropna(subset="ozone_ppb"), {}
    X = frame[["x_m", "y_m", "day", "tmax_c", "wind_knots", "humidity"]].to_numpy()
    y, out = frame["ozone_ppb"].to_numpy(), frame["holdout"].to_numpy() == 1
    for name, model in {"time": IN_TIME, "replicate": REPLICATES}.items():
        mean, std = clone(model).fit(X[~out], np.sqrt(y[~out])).predict(X[out], return_std=True)
        table[name] = {"RMSE": np.sqrt(np.mean((mean**2 + std**2 - y[out]) ** 2))}
    show("New York ozone", table)


def held_out(name):
    """Training X and y, and test X and y, of a data set that comes with a split; or None."""
    if (frame := external(f"space_time/{name}.csv.gz")) is None:
        return None
    X, y, test = (
        frame.iloc[:, :-2].to_numpy(),
        frame.iloc[:, -2].to_numpy(),
        frame["split"] != "train",
    )
    return X[~test], y[~test], X[test], y[test]


def gaps():
    """A random twentieth of the values is held out."""
    for name, arguments in SPLIT.items():
        if (data := held_out(name)) is not None:
            peer = SpaceTimeGPBoost(spherical="geometry" in arguments)
            table = {
                "time": isolated(measure, clone(IN_TIME).set_params(**arguments), *data),
                "GPBoost": remembered(isolated)(measure, peer, *data),
            }
            show(name, table)


def small_networks():
    """The first 2,400 rows of three networks, of which a random third is held out."""
    table, gaps = {}, np.random.default_rng(0).random(2400) < 1 / 3
    for name in ("germany_pm10", "piemonte_pm10", "new_york_ozone"):
        if task := network_tasks()["forecasts"].get(name):
            X, y = task[0][:2400, :3], task[1][:2400]
            data = X[~gaps[: len(y)]], y[~gaps[: len(y)]], X[gaps[: len(y)]], y[gaps[: len(y)]]
            table[name, "time"] = isolated(measure, IN_TIME, *data)
            table[name, "GPBoost"] = remembered(isolated)(measure, SpaceTimeGPBoost(), *data)
    show("Small networks with many gaps", table)


def type_g():
    for name, arguments in SPLIT.items():
        if (data := held_out(name)) is not None:
            show(name, {"TypeG": isolated(measure, clone(TYPE_G).set_params(**arguments), *data)})


def seasons():
    """Twelve months from all before them, beside each station's own values of the same month."""
    if (data := held_out("northeast_temperature")) is None:
        return
    X, y, table = np.vstack(data[::2]), np.concatenate(data[1::2]), {}
    frame = pd.DataFrame({"station": X[:, 0], "month": X[:, 2] % 12, "y": y})
    for first in range(117, 70, -12):
        past, test = X[:, 2] < first, (first <= X[:, 2]) & (X[:, 2] < first + 12)
        groups = frame[past].groupby(["station", "month"])["y"]
        keys = list(zip(frame["station"][test], frame["month"][test]))
        mean, std = (x[keys].to_numpy()[:, None] for x in (groups.mean(), groups.std()))
        ensembles = zip(groups.agg(np.array)[keys], y[test])
        model = clone(IN_TIME).set_params(period=12)
        table[f"from month {first}"] = {
            "time": pooled(model, X, y, [(past, test)])["CRPS"],
            "climatology, normal": PredictiveDistribution(mean, std).crps(y[test]).mean(),
            "climatology, as an ensemble": np.mean(
                [np.abs(x - one).mean() - np.abs(x - x[:, None]).mean() / 2 for x, one in ensembles]
            ),
        }
    show("CRPS of a year's forecasts", table)


def simulated_network(n_stations, n_days):
    """A field, a series and a level at each station, a yearly cycle and noise; 1% is held out."""
    rng = np.random.default_rng(0)
    sites, days = rng.random((n_stations, 2)), np.arange(n_days)

    def series(rho):
        noise = np.sqrt(1 - rho**2) * rng.standard_normal((n_days + 100, n_stations))
        return signal.lfilter([1], [1, -rho], noise, axis=0)[100:]

    field = series(0.6) @ np.linalg.cholesky(Matern(0.15, nu=1)(sites)).T
    cycle = np.outer(np.cos(2 * np.pi * days / 365.25), 1 + sites[:, 1])
    y = field + 0.3 * series(0.8) + cycle + rng.normal(0, 0.5, n_stations)
    X = np.column_stack([np.tile(sites, (n_days, 1)), np.repeat(days, n_stations)])
    y, test = y.ravel() + rng.normal(0, 0.2, len(X)), rng.random(len(X)) < 0.01
    return measure(clone(IN_TIME).set_params(period=365.25), X[~test], y[~test], X[test], y[test])


def large():
    sizes = [(500, 1217), (500, 3652), (2000, 60)]
    show("Stations and days", {str(size): isolated(simulated_network, *size) for size in sizes})


if __name__ == "__main__":
    main(
        germany,
        germany_cost,
        germany_published,
        gaps,
        small_networks,
        type_g,
        seasons,
        large,
        piemonte,
        new_york,
    )
