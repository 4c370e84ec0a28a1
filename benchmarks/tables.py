"""Tables with categories, gaps and curved effects, beside a quantile forest.

Usage: python benchmarks/tables.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
from common import evaluate, external, isolated, main, measure, show, splits_of, summarise
from joblib import Memory, Parallel, delayed
from scipy import sparse
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_typeg import MaternSPDERegressor, RegressionKriging, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

NAMES = ["oregon_tree_height", "ames_prices", "berne_ph", "ebergoetzen_sand", "plant_richness"]
remembered = Memory("build/peers", verbose=0).cache


def tables():
    """{name: (X, y, X_test, y_test)}. A file has coordinates, covariates, y and a split."""
    found = {}
    for name in NAMES:
        if (frame := external(f"tables/{name}.csv")) is not None:
            X, y = frame.iloc[:, :-2], frame.iloc[:, -2].to_numpy(float)
            found[name] = [x for rows in splits_of(frame)[0] for x in (X.iloc[rows], y[rows])]
    return found


def table_tasks():
    """The tables as tasks of `ablation.py`."""
    found = {}
    for name, (X, y, X_test, y_test) in tables().items():
        rows = np.split(np.arange(len(y) + len(y_test)), [len(y)])
        geometry = "lonlat" if X.columns[0] == "lon" else "euclidean"
        found[name] = pd.concat([X, X_test]), np.append(y, y_test), [rows], {"geometry": geometry}
    return found


def quantile_forest(X, y, X_test, y_test):
    """It predicts the distribution of the training values that share a leaf (Meinshausen 2006)."""
    both = pd.get_dummies(pd.concat([X, X_test])).astype(float)
    both = both.fillna(both[: len(X)].median()).to_numpy()
    forest = RandomForestRegressor(200, min_samples_leaf=3, max_features=0.4, random_state=0)
    leaves = forest.fit(both[: len(X)], y).apply(both)
    member = sparse.csr_array(OneHotEncoder().fit_transform(leaves))
    shares = member[: len(X)].multiply(1 / np.maximum(member[: len(X)].sum(axis=0), 1) / 200)
    weights = (member[len(X) :] @ shares.T).toarray()
    spread = (weights @ np.abs(y[:, None] - y) * weights).sum(axis=1)
    crps = (weights * np.abs(y - y_test[:, None])).sum(axis=1) - spread / 2
    return {"CRPS": crps.mean(), "RMSE": np.sqrt(np.mean((weights @ y - y_test) ** 2))}


def encoded(regressor):
    text = make_column_selector(dtype_exclude="number")
    dummies = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(
        make_column_transformer((dummies, text), remainder="passthrough"), regressor
    )


def scores(name, X, *rest):
    geometry = "lonlat" if X.columns[0] == "lon" else "euclidean"
    type_g = TypeGFieldRegressor(geometry=geometry, random_state=0)
    forest = RandomForestRegressor(100, min_samples_leaf=3, max_features=0.4, random_state=0)
    model = {
        "TypeG": type_g,
        "TypeG, linear": TypeGFieldRegressor(geometry=geometry, effects="linear", random_state=0),
        "MaternSPDE, auto": MaternSPDERegressor(geometry=geometry, effects="auto", warp="auto"),
        "Boosted": RegressionKriging(encoded(HistGradientBoostingRegressor()), type_g),
        "Forest and field": RegressionKriging(encoded(forest), type_g),
    }[name]
    return summarise([evaluate(model, X, *rest)])


def compare(*names):
    problems = tables()
    keys = [(task, name) for task in problems for name in names]
    results = Parallel(-1)(delayed(scores)(name, *problems[task]) for task, name in keys)
    ours = pd.DataFrame(dict(zip(keys, results))).T.unstack(sort=False)
    forest = pd.DataFrame({task: remembered(quantile_forest)(*x) for task, x in problems.items()}).T
    for score in ("CRPS", "RMSE"):
        ratios = ours[score].div(forest[score], axis=0)
        ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
        show(f"{score} over the forest's", ratios.assign(forest=forest[score]))
    for score in ("coverage", "seconds"):
        show(score, ours[score])


def fields():
    compare("TypeG", "TypeG, linear", "MaternSPDE, auto")


def trends():
    compare("Boosted", "Forest and field")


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
    main(fields, trends, straight, large)
