"""Fields in time and fields within a shore, against peers and published results.

Usage: python benchmarks/settings.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
import shapely
from accuracy import remembered
from common import FOLDS, evaluate, external, isolated, main, measure, show, summarise
from separable import DailyNetwork
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GroupKFold, LeaveOneGroupOut

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor

IN_TIME, REPLICATES = MaternSPDERegressor(time=2), MaternSPDERegressor(replicate=2)


class SpaceTimeGPBoost(BaseEstimator):
    """GPBoost's exponential covariance in space and time, with 20 Vecchia neighbours."""

    def fit(self, X, y):
        import gpboost

        self.model_ = gpboost.GPModel(
            gp_coords=X[:, [2, 0, 1]],
            cov_function="matern_space_time",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
            num_neighbors=20,
        )
        self.model_.fit(y=y, X=np.ones(len(y)))
        return self

    def predict(self, X, return_std=True):
        sites, design = X[:, [2, 0, 1]], np.ones(len(X))
        out = self.model_.predict(gp_coords_pred=sites, X_pred=design, predict_var=True)
        return out["mu"], np.sqrt(out["var"])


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


def pooled(model, X, y, splits):
    return summarise([evaluate(clone(model), X[a], y[a], X[b], y[b]) for a, b in splits])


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
        models = {"time": IN_TIME, "GPBoost": SpaceTimeGPBoost()}
        table = {
            name: isolated(measure, one, X, y, X[test], y[test]) for name, one in models.items()
        }
        half = X[:, 2] <= 182
        table["time, half the days"] = isolated(
            measure, IN_TIME, X[half], y[half], X[test], y[test]
        )
        show("All the rows", pd.DataFrame(table).T[["seconds", "peak GB"]])
        robust = TypeGFieldRegressor(time=2, random_state=0)
        show("gaps", {"TypeG": isolated(measure, robust, X[train], y[train], X[test], y[test])})


def germany_published():
    """Each station left out whole, with the parameters of the fit to all held."""
    if (frame := external("space_time/germany_pm10.csv.gz")) is None:
        return
    X, y, table = frame[["x_m", "y_m", "day"]].to_numpy(), frame["pm10"].to_numpy(), {}
    for name, model in {"time": IN_TIME, "replicate": REPLICATES}.items():
        fitted, errors = clone(model).fit(X, y), []
        names = [
            "kappa",
            "sigma",
            "nugget_std",
            "time_range",
            "site_std",
            "lasting_sigma",
            "lasting_kappa",
        ]
        names += ["long_kappa", "long_sigma", "anisotropy_ratio", "anisotropy_angle"]
        fixed = {x: getattr(fitted, x + "_") for x in names if hasattr(fitted, x + "_")}
        held = clone(model).set_params(fixed=fixed, nu=fitted.nu_, mesh=fitted.mesh_)
        for station in frame["station"].unique():
            out = (frame["station"] == station).to_numpy()
            errors.append(held.fit(X[~out], y[~out]).predict(X[out]) - y[out])
        table[name] = {"RMSE": np.sqrt(np.mean(np.concatenate(errors) ** 2))}
    show("Germany, leaving out each station", table)


def germany_exact():
    """The same with no mesh, and then with a part that is each station's own and lasts for days."""
    if (tasks := german_tasks()) is None:
        return
    X, y, _ = tasks
    network, fitted = DailyNetwork(X, y), clone(IN_TIME).fit(X, y)
    names = "kappa sigma nugget_std time_range site_std lasting_kappa lasting_sigma"
    ours = {name: getattr(fitted, name + "_") for name in names.split()}
    models = {
        "our estimates": ours,
        "with a local part": network.fit(ours | {"local_std": fitted.nugget_std_ / 2}),
    }
    table = {name: {"RMSE": network.rmse_at_new_stations(x)} | x for name, x in models.items()}
    show("Germany with exact covariances, leaving out each station", table)


def piemonte():
    if (frame := external("space_time/piemonte_pm10.csv")) is None:
        return
    frame, table = frame.dropna(subset="pm10"), {}
    X = frame.drop(columns=["pm10", "station", "date"])
    alone = {"fixed": {"site_std": 0, "lasting_sigma": 0}, "anisotropy": False}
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


def with_replicates_trend(X, y):
    """A field in time, with the coefficients of a fit that takes the days for independent."""
    coef = clone(REPLICATES).fit(X, y).coef_
    return clone(IN_TIME).set_params(fixed={"coef": coef}).fit(X, y)


def ozone_scores(fit, X, y, splits):
    """The model is of the square root."""
    errors, slopes = [], []
    for train, test in splits:
        model = fit(X[train], np.sqrt(y[train]))
        mean, std = model.predict(X[test], return_std=True)
        errors.append(mean**2 + std**2 - y[test])
        slopes.append(model.coef_[0])
    rmse = np.sqrt(np.mean(np.concatenate(errors) ** 2))
    return {"RMSE": rmse, "temperature's coefficient": np.mean(slopes)}


def new_york():
    if (frame := external("space_time/new_york_ozone.csv")) is None:
        return
    frame = frame.dropna(subset="ozone_ppb")
    X = frame[["x_m", "y_m", "day", "tmax_c", "wind_knots", "humidity"]].to_numpy()
    y, out = frame["ozone_ppb"].to_numpy(), frame["holdout"].to_numpy() == 1
    fits = {
        "time": clone(IN_TIME).fit,
        "replicate": clone(REPLICATES).fit,
        "time, with replicate's trend": with_replicates_trend,
    }
    tasks = {
        "the published split": [(~out, out)],
        "each station in turn": list(LeaveOneGroupOut().split(X, groups=frame["station"])),
    }
    for task, splits in tasks.items():
        table = {name: ozone_scores(fit, X, y, splits) for name, fit in fits.items()}
        show(f"New York ozone, {task}", table)


def ramsay(x, y):
    along = np.where(
        x >= 0, np.sign(y) * (np.pi / 4 + x), -np.arctan(y / np.minimum(x, -1e-300)) / 2
    )
    return along + (np.where(x >= 0, np.abs(y), np.hypot(x, y)) - 0.5) ** 2


def scattered(shape, count, rng):
    points = rng.uniform(*np.reshape(shape.bounds, (2, 2)), (20 * count, 2))
    return points[shapely.contains_xy(shape, *points.T)][:count]


def horseshoe():
    """Twenty draws of 100 sites with noise 0.1."""
    if (frame := external("coasts/horseshoe_shore.csv")) is None:
        return
    shape, rows = shapely.Polygon(frame.to_numpy()), []
    new = scattered(shape, 2000, np.random.default_rng(99))
    models = {
        "plain": MaternSPDERegressor(),
        "domain": MaternSPDERegressor(domain=shape),
        "domain, type G": TypeGFieldRegressor(domain=shape, random_state=0),
    }
    for rng in map(np.random.default_rng, range(20)):
        X = scattered(shape, 100, rng)
        y = ramsay(*X.T) + rng.normal(0, 0.1, len(X))
        errors = {name: one.fit(X, y).predict(new) - ramsay(*new.T) for name, one in models.items()}
        rows.append({name: np.sqrt(np.mean(error**2)) for name, error in errors.items()})
    show("RMSE on the horseshoe", pd.DataFrame(rows).agg(["mean", "max"]))


def aral():
    frame, shore = external("coasts/aral.csv"), external("coasts/aral_shore.csv")
    if frame is None or shore is None:
        return
    X, y, table = frame[["lon", "lat"]].to_numpy(), frame["chl"].to_numpy(), {}
    for model in (MaternSPDERegressor(), TypeGFieldRegressor(random_state=0)):
        for name, domain in {"plain": None, "domain": [shore.to_numpy()]}.items():
            model.set_params(geometry="lonlat", domain=domain)
            table[f"{type(model).__name__}, {name}"] = pooled(model, X, y, FOLDS.split(X))
    show("Chlorophyll in the Aral Sea", table)


def archipelago():
    if (frame := external("coasts/archipelago_shore.csv")) is None:
        return
    rings = [ring[["x", "y"]].to_numpy() for _, ring in frame.groupby("ring")]
    X, table = scattered(shapely.Polygon(rings[0], rings[1:]), 500, np.random.default_rng(0)), {}
    y = np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 2) + np.random.default_rng(1).normal(0, 0.2, len(X))
    for name, domain in {"plain": None, "domain": rings}.items():
        start, model = time.perf_counter(), MaternSPDERegressor(domain=domain).fit(X, y)
        table[name] = {"seconds": time.perf_counter() - start, "nodes": model.mesh_.n_nodes}
    show("A whole fit to 500 sites among the islands", table)


if __name__ == "__main__":
    main(
        germany,
        germany_cost,
        germany_published,
        germany_exact,
        piemonte,
        new_york,
        horseshoe,
        aral,
        archipelago,
    )
