"""Tables with categories, gaps and curved effects, beside a forest and GPBoost.

Usage: python benchmarks/tables.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
from accuracy import remembered
from common import evaluate, external, isolated, main, measure, show, splits_of, summarise
from joblib import Parallel, delayed
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from table_rivals import RIVALS, by_split, geometry_of

from sklearn_typeg import MaternSPDERegressor, RegressionKriging, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

EARLIER = ["oregon_tree_height", "ames_prices", "berne_ph", "ebergoetzen_sand", "plant_richness"]
HARDER = ["miami_prices", "sacramento_prices", "boston_values", "colorado_minimum"]
HARDER += ["washington_cover", "ocean_chlorophyll"]


def tables():
    """{name: (X, y, splits)}. A file has coordinates, covariates, y and any split."""
    found = {}
    for name in EARLIER + HARDER:
        if (frame := external(f"tables/{name}.csv")) is not None:
            columns = frame.drop(columns="split", errors="ignore")
            found[name] = (
                columns.iloc[:, :-1],
                columns.iloc[:, -1].to_numpy(float),
                splits_of(frame),
            )
    return found


def table_tasks():
    """The tables as tasks of `ablation.py`."""
    return {name: (*task, {"geometry": geometry_of(task[0])}) for name, task in tables().items()}


def encoded(regressor):
    text = make_column_selector(dtype_exclude="number")
    dummies = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(
        make_column_transformer((dummies, text), remainder="passthrough"), regressor
    )


def scores(name, X, y, splits):
    if name in RIVALS:
        return remembered(by_split)(RIVALS[name], X, y, splits)
    geometry = geometry_of(X)
    type_g = TypeGFieldRegressor(geometry=geometry, random_state=0)
    forest = RandomForestRegressor(100, min_samples_leaf=3, max_features=0.4, random_state=0)
    model = {
        "TypeG": type_g,
        "TypeG, linear": TypeGFieldRegressor(geometry=geometry, effects="linear", random_state=0),
        "MaternSPDE, auto": MaternSPDERegressor(geometry=geometry, effects="auto", warp="auto"),
        "Boosted": RegressionKriging(encoded(HistGradientBoostingRegressor()), type_g),
        "Forest and field": RegressionKriging(encoded(forest), type_g),
    }[name]
    return by_split(evaluate, X, y, splits, model)


def compare(*names):
    problems = tables()
    keys = [(task, name) for task in problems for name in (*names, "Oblique forest")]
    results = Parallel(-1)(delayed(scores)(name, *problems[task]) for task, name in keys)
    found = pd.DataFrame(dict(zip(keys, results))).T.unstack(sort=False)
    for score in ("CRPS", "RMSE"):
        forest = found[score]["Oblique forest"]
        ratios = found[score][list(names)].div(forest, axis=0)
        for label, group in {"the earlier five": EARLIER, "the harder six": HARDER}.items():
            ratios.loc[label] = np.exp(np.log(ratios.reindex(group)).mean())
        show(f"{score} over the oblique forest's", ratios.assign(forest=forest))
    for score in ("coverage", "seconds"):
        show(score, found[score])


def default():
    compare("TypeG")


def fields():
    compare("TypeG, linear", "MaternSPDE, auto")


def trends():
    compare("Boosted", "Forest and field")


def peers():
    compare("GPBoost")


def straight():
    """What it costs to look for curves where there are none."""
    ratios = []
    for seed, (n, q) in enumerate([(150, 2), (300, 5), (600, 10)] * 3):
        rng, (sites, y) = (
            np.random.default_rng(seed),
            make_field(n + 1000, kappa=8, random_state=seed),
        )
        covariates = rng.standard_normal((len(y), q))
        X, y = np.column_stack([sites, covariates]), y + covariates @ rng.normal(0, 0.5, q)
        models = [TypeGFieldRegressor(effects=x, random_state=0) for x in ("auto", "linear")]
        jobs = (delayed(evaluate)(model, X[:n], y[:n], X[n:], y[n:]) for model in models)
        auto, linear = (summarise([one])["CRPS"] for one in Parallel(-1)(jobs))
        ratios.append(auto / linear)
    show(
        "CRPS over that of straight slopes", {"auto": {"mean": np.mean(ratios), "max": max(ratios)}}
    )


def tariff():
    """Volumes that are a rounded formula of a tree's diameter, for one species or for three."""

    def scores_of(seed, n_species):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.random((1500, 2)), columns=["x", "y"])
        diameter, species = (
            np.round(12 + rng.gamma(1.5, 13, 1500)),
            rng.integers(n_species, size=1500),
        )
        X = X.assign(diameter=diameter, species=pd.Categorical(species))
        logs = np.log(diameter)
        y = np.round(np.exp(-9.9 + 0.1 * species + 2.9 * logs - 0.002 * logs**4), 2)
        model = TypeGFieldRegressor(random_state=0)
        return summarise([evaluate(model, X[:500], y[:500], X[500:], y[500:])])

    table = {
        n: pd.DataFrame(Parallel(-1)(delayed(scores_of)(seed, n) for seed in range(6))).mean()
        for n in (1, 3)
    }
    show("Means over six data sets, by the number of species; coverage is of 90% intervals", table)


def large():
    """100,000 simulated rows with 29 numeric covariates, and a category of 10,000 levels."""
    rng, (sites, y) = np.random.default_rng(0), make_field(102_000, kappa=20, random_state=0)
    covariates, level = rng.standard_normal((len(y), 29)), rng.integers(10_000, size=len(y))
    y = y + np.sin(2 * covariates[:, :5]).sum(axis=1) + covariates[:, 5:15] @ rng.normal(0, 0.3, 10)
    y += rng.normal(0, 0.3, 10_000)[level]
    X = pd.DataFrame(np.column_stack([sites, covariates])).rename(columns=str)
    X, start = X.assign(level=pd.Categorical(level)), time.perf_counter()
    row = isolated(
        measure, TypeGFieldRegressor(random_state=0), X[2000:], y[2000:], X[:2000], y[:2000]
    )
    show(
        f"Type G, in {time.perf_counter() - start:.0f} s; coverage is of 95% intervals",
        {"auto": row},
    )


if __name__ == "__main__":
    main(default, fields, trends, peers, straight, tariff, large)
