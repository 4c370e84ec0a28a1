"""Held-out accuracy beside GaussianProcessRegressor, GPBoost and PyKrige.

Usage: python benchmarks/accuracy.py [part ...], with the parts named at the end of this file.
"""

import numpy as np
import pandas as pd
from common import (
    FOLDS,
    GaussianProcess,
    GPBoost,
    LogGaussianProcess,
    PyKrige,
    evaluate,
    external,
    isolated,
    main,
    measure,
    other_tasks,
    show,
    splits_of,
    summarise,
    tasks,
    wide_tasks,
)
from joblib import Memory, Parallel, delayed
from sklearn.base import clone

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

OURS = {
    "MaternSPDE": MaternSPDERegressor(),
    "Warped": MaternSPDERegressor(warp="auto", local_scale="auto"),
    "TypeG": TypeGFieldRegressor(random_state=0),
}
remembered = Memory("build/peers", verbose=0).cache
"""The peers' scores are kept between runs. Delete that folder when a peer changes."""


def held_out(model, X, y, splits):
    if hasattr(model, "coords"):
        model = clone(model).set_params(coords=range(X.shape[1]))
    jobs = (delayed(evaluate)(model, X[a], y[a], X[b], y[b]) for a, b in splits)
    return summarise(Parallel(-1)(jobs))


def suite():
    compare(tasks(), {"GPBoost": GPBoost(), "PyKrige": PyKrige()})


def wide():
    compare(wide_tasks(), {})


def others():
    compare(other_tasks(), {})


def compare(problems, rivals):
    models = {"GP": GaussianProcess(), "Log GP": LogGaussianProcess(), **OURS, **rivals}
    results = {
        (task, name): (held_out if name in OURS else remembered(held_out))(model, *data)
        for task, data in problems.items()
        for name, model in models.items()
    }
    tables = pd.DataFrame(results).T.unstack(sort=False)
    for score in ("CRPS", "RMSE"):
        ratios = tables[score].div(tables[score]["GP"], axis=0)
        means = {
            "geometric mean": ratios,
            "without joker": ratios.drop("SIC2004 joker", errors="ignore"),
        }
        means = pd.DataFrame({name: np.exp(np.log(part).mean()) for name, part in means.items()})
        show(f"{score} over the GP's", pd.concat([ratios, means.T]).assign(GP=tables[score]["GP"]))
    for score in ("coverage", "seconds"):
        show(score, pd.concat([tables[score], tables[score].mean().to_frame("mean").T]))


def simulated():
    """Gaussian fields, on which the type G model has nothing to gain."""
    scores = {name: [] for name in OURS}
    for seed, (n, kappa, nugget) in enumerate([(150, 6, 0.3), (300, 10, 0.1), (400, 15, 0.5)] * 3):
        X, y = make_field(n + 1000, kappa=kappa, nugget_std=nugget, random_state=seed)
        jobs = (delayed(evaluate)(model, X[:n], y[:n], X[n:], y[n:]) for model in OURS.values())
        for name, result in zip(OURS, Parallel(-1)(jobs)):
            scores[name].append(summarise([result])["CRPS"])
    ratios = pd.DataFrame(scores).div(scores["MaternSPDE"], axis=0)
    show("CRPS over MaternSPDE's, on nine fields", ratios.agg(["mean", "max"]))


def censored():
    """Mostly zeros, with years or days as replicates."""
    for name in ("cod.csv", "space_time/july_rain.csv"):
        if (frame := external(name)) is not None:
            X, y = (
                frame.iloc[:, :3].to_numpy(float),
                frame.filter(regex="density|precip").values[:, 0],
            )
            table = {}
            for model in ("MaternSPDE", "TypeG"):
                jobs = (delayed(zeros)(OURS[model], X, y, *split) for split in FOLDS.split(X))
                rows = pd.concat(Parallel(-1)(jobs))
                table[model] = {
                    "CRPS": rows.crps.mean(),
                    "RMSE": np.sqrt(np.mean((rows["mean"] - rows.y) ** 2)),
                    "total over the true one": rows["mean"].sum() / rows.y.sum(),
                    "coverage where y > 0": rows.covered[rows.y > 0].mean(),
                }
            show(name, table)
            bins = rows.assign(zero=rows.y == 0).groupby(pd.cut(rows.none, 5), observed=True)
            show(
                "Type G's probability of zero", bins[["none", "zero"]].mean().assign(n=bins.size())
            )


def zeros(model, X, y, train, test):
    fitted = clone(model).set_params(replicate=2).fit(X[train], y[train])
    predicted, y = fitted.predict_distribution(X[test]), y[test]
    lower, upper = predicted.interval(0.9)
    columns = {
        "y": y,
        "mean": predicted.mean(),
        "crps": predicted.crps(y),
        "none": predicted.cdf(0),
    }
    return pd.DataFrame(columns | {"covered": (lower <= y) & (y <= upper)})


def seeds():
    table = {}
    for task in ("PNW pressure", "Meuse zinc", "SIC2004 joker"):
        data = tasks()[task]
        crps = [held_out(TypeGFieldRegressor(random_state=s), *data)["CRPS"] for s in range(5)]
        table[task] = {"range": np.ptp(crps), "std": np.std(crps, ddof=1)}
        table[task] = {name: value / np.mean(crps) for name, value in table[task].items()}
    show("Spread of the CRPS over five seeds, as a share of its mean", table)


def kaust():
    """Gaussian fields of known parameters, against kriging with those."""
    table = {}
    for name in ("nu0.6_exact", "nu1.5_exact", "nu2.3_exact", "nu2.3_noisy"):
        if (frame := external(f"kaust/{name}.csv.gz")) is not None:
            ((train, test),), (X, y) = splits_of(frame), (frame[["x", "y"]].values, frame.z.values)
            model, ideal = MaternSPDERegressor(), frame.ideal_mean.values[test] - y[test]
            row = summarise([evaluate(model, X[train], y[train], X[test], y[test])])
            row["RMSE"] /= np.sqrt(np.mean(ideal**2))
            table[name] = row | {"nu": model.nu_, "nodes": model.mesh_.n_nodes}
    show("RMSE over that of ideal kriging", table)


def large():
    """X is the coordinates alone, and coverage is of 95% intervals."""
    for name in ("gravity", "bathymetry", "house_prices"):
        if (frame := external(f"large/{name}.csv.gz")) is not None:
            ((train, test),), numbers = splits_of(frame), frame.iloc[:, :3].to_numpy(float)
            data = [
                part for rows in (train, test) for part in (numbers[rows, :2], numbers[rows, 2])
            ]
            ours = isolated(measure, OURS["MaternSPDE"], *data)
            show(
                name,
                {"MaternSPDE": ours, "GPBoost": remembered(isolated)(measure, GPBoost(), *data)},
            )


if __name__ == "__main__":
    main(suite, wide, others, kaust, large, simulated, censored, seeds)
