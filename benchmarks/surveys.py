"""Indices from trawl surveys beside sdmTMB's published ones, and the cost of totals.

Usage: python benchmarks/surveys.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
from accuracy import remembered
from common import external, isolated, main, peak_gigabytes, show

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field
from sklearn_typeg.maps import aggregate

SDMTMB = pd.DataFrame(
    {
        "mean": [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
        "lower": [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544],
        "upper": [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035],
    },
    index=[2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017],
)
"""Tonnes of cod, from a Tweedie model with fixed years, a spatial field and yearly ones."""
COD_MODELS = {
    "fixed years": ({"family": "tweedie", "effects": {"year": "fixed"}}, []),
    "default": ({}, []),
    "default, with depth": ({}, ["depth"]),
}


def cod_index(arguments, covariates):
    """The index from the raw table, the family, and the seconds that all of it takes."""
    start = time.perf_counter()
    hauls, cells = external("surveys/cod.csv"), external("surveys/cod_grid.csv")
    model = TypeGFieldRegressor(time="year", random_state=0, **arguments)
    model.fit(hauls[["x", "y", "year", *covariates]], hauls["density"] / 1000)
    grid = cells.merge(hauls[["year"]].drop_duplicates(), how="cross")
    index = aggregate(model, grid, weights="area", by="year", random_state=0).to_frame()
    return index.set_index("year"), model.family_, time.perf_counter() - start


def cod():
    if external("surveys/cod.csv") is None:
        return
    table = {}
    for name, arguments in COD_MODELS.items():
        index, family, seconds = isolated(cod_index, *arguments)
        ratio = index["mean"] / SDMTMB["mean"]
        width = (index["upper"] - index["lower"]) / (SDMTMB["upper"] - SDMTMB["lower"])
        show(name, index.assign(ratio=ratio, width=width))
        table[name] = {
            "family": family,
            "highest over lowest": index["mean"].max() / index["mean"].min(),
        }
        table[name]["seconds"] = seconds
    show("The index of cod", table)


def dogfish():
    """sdmTMB has the power 1.59, the slope -2.37 with an error of 0.29, and the range 39 km."""
    if (hauls := external("surveys/dogfish.csv")) is not None:
        X = hauls[["x", "y", "swept"]].assign(log_depth=np.log(hauls["depth"]))
        model = MaternSPDERegressor(family="tweedie", exposure="swept").fit(X, hauls["catch"])
        slope = pd.DataFrame(model.summary().coefficients).iloc[0]
        row = {"power": model.power_, "range": model.range_} | dict(
            slope[["estimate", "std_error"]]
        )
        show("Dogfish, with a straight slope in log depth", {"Tweedie": row})


def million_cells():
    hauls = external("surveys/cod.csv")
    model = MaternSPDERegressor(time="year", family="delta")
    model.fit(hauls[["x", "y", "year"]], hauls["density"])
    axes = [np.linspace(*hauls[name].quantile([0, 1]), 1000) for name in "xy"]
    year, x, y = (axis.ravel() for axis in np.meshgrid(np.arange(2008, 2018), *axes, indexing="ij"))
    grid, start = pd.DataFrame({"x": x, "y": y, "year": year}), time.perf_counter()
    del year, x, y
    aggregate(model, grid, by="year", random_state=0)
    return {"seconds": time.perf_counter() - start, "peak GB": peak_gigabytes()}


def large():
    """The memory includes the table of ten million rows."""
    if external("surveys/cod.csv") is not None:
        show("Totals of a million cells in each of ten years", {"delta": isolated(million_cells)})


def simulated(family):
    """2,000 sites to fit, and 500 to predict."""
    X, field = make_field(2500, kappa=12, sigma=1, nugget_std=0, random_state=0)
    rng, mean = np.random.default_rng(0), np.exp(field)
    y = {
        "tweedie": np.sqrt(mean) * rng.standard_gamma(rng.poisson(np.sqrt(mean))),
        "delta": (rng.random(2500) < mean / (1 + mean)) * mean * rng.gamma(2, 1 / 2, 2500),
        "beta": rng.beta(10 * mean / (1 + mean), 10 / (1 + mean)).clip(1e-9, 1 - 1e-9),
    }[family]
    return X[:2000], y[:2000], X[2000:], y[2000:]


def our_cost(family):
    X, y, X_test, y_test = simulated(family)
    MaternSPDERegressor(family=family).fit(X[:100], y[:100])  # This loads the kernels.
    start = time.perf_counter()
    mean, _ = MaternSPDERegressor(family=family).fit(X, y).predict(X_test, return_std=True)
    return time.perf_counter() - start, np.sqrt(np.mean((mean - y_test) ** 2))


def gpboost_cost(family):
    """With 20 Vecchia neighbours. The delta model is a logistic one times a gamma one."""
    import gpboost

    def predicted(likelihood, X, y):
        model = gpboost.GPModel(
            gp_coords=X, likelihood=likelihood, gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=y, X=np.ones((len(X), 1)))
        ones = np.ones((len(X_test), 1))
        return model.predict(
            gp_coords_pred=X_test, X_pred=ones, predict_response=True, predict_var=True
        )["mu"]

    (X, y, X_test, y_test), start = simulated(family), time.perf_counter()
    if family == "delta":
        mean = predicted("bernoulli_logit", X, np.sign(y)) * predicted("gamma", X[y > 0], y[y > 0])
    else:
        mean = predicted(family, X, y)
    return time.perf_counter() - start, np.sqrt(np.mean((mean - y_test) ** 2))


def speed():
    table = {}
    for family in ("tweedie", "delta", "beta"):
        costs = *isolated(our_cost, family), *remembered(isolated)(gpboost_cost, family)
        table[family] = dict(zip(["seconds", "RMSE", "GPBoost's seconds", "its RMSE"], costs))
    show("Fitting 2,000 simulated sites, and predicting 500", table)


if __name__ == "__main__":
    main(cod, dogfish, large, speed)
