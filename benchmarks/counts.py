"""Presence, classes and counts, beside a forest, GPBoost and published fits.

Usage: python benchmarks/counts.py [part ...], with the parts named at the end of this file.
"""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from accuracy import remembered
from common import FOLDS, external, isolated, main, show
from count_rivals import RIVALS
from joblib import Parallel, delayed
from sklearn.base import clone

from sklearn_typeg import MaternSPDEClassifier, MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

LONLAT = {"geometry": "lonlat"}


class Task(NamedTuple):
    file: str
    y: str
    covariates: list[str]
    kind: str
    """ "classes", "binomial" or "count"."""
    arguments: dict = {}  # noqa: RUF012


LOALOA = ["elev1", "elev2", "elev3", "elev4", "maxNDVI1", "seNDVI", "examined"]
GAMBIA = ["net_use", "green", "health_centre", "examined"]
TRIALS = {"exposure": "examined"}
TASKS = {
    "moose, presence": Task("counts/moose.csv", "present", ["elev", "strat"], "classes"),
    "cod": Task("cod.csv", "present", ["s", "s2"], "classes"),
    "hemlock": Task("counts/hemlock.csv.gz", "present", [], "classes"),
    "loaloa": Task("counts/loaloa.csv", "positive", LOALOA, "binomial", TRIALS | LONLAT),
    "gambia": Task("counts/gambia.csv", "positive", GAMBIA, "binomial", TRIALS),
    "rongelap": Task("counts/rongelap.csv", "count", ["seconds"], "count", {"exposure": "seconds"}),
    "moose, counts": Task("counts/moose.csv", "count", ["elev", "strat"], "count"),
    "mackerel": Task(
        "counts/mackerel_2010.csv",
        "count",
        ["seabed_depth_m", "day", "volume"],
        "count",
        {"exposure": "volume"} | LONLAT,
    ),
    "webworms": Task("counts/webworms.csv", "count", ["spray", "lead"], "count"),
    "Jura rock": Task("counts/jura_classes.csv", "rock", [], "classes"),
    "soil types": Task("counts/soil_types.csv", "soil", [], "classes"),
}


def load(name):
    """X, y and the splits; or None."""
    task = TASKS[name]
    if (frame := external(task.file)) is None:
        return None
    covariates = task.covariates
    if name == "cod":
        s = (np.log(frame["depth_m"]) - 5.155194) / 0.444878
        frame = frame.assign(s=s, s2=s**2, present=frame["density"] > 0)
    if name == "loaloa":
        frame = frame.assign(maxNDVI1=np.minimum(frame["maxNDVI"], 0.8))
    if name == "hemlock":
        covariates = list(frame.columns[2:].drop("present"))
    splits = list(FOLDS.split(frame))[: 1 if len(frame) > 3000 else None]
    return frame[[*frame.columns[:2], *covariates]], frame[task.y].to_numpy(), splits


def ours(task, regressor=TypeGFieldRegressor, family=None):
    if task.kind == "classes":
        return MaternSPDEClassifier(**task.arguments)
    return regressor(family=family or task.kind, random_state=0, **task.arguments)


def losses(model, X, y, train, test):
    """Minus the log probability of each test value, its predicted mean, and the seconds."""
    start, model = time.perf_counter(), clone(model).fit(X.iloc[train], y[train])
    if isinstance(model, MaternSPDEClassifier):
        own = (model.predict_proba(X.iloc[test]) * (model.classes_ == y[test, None])).sum(axis=1)
        # A class that the training rows lack gets the chance of one more such row.
        loss, mean = -np.log(np.where(own > 0, own, 1 / len(train))), np.full(len(test), np.nan)
    else:
        predicted = model.predict_distribution(X.iloc[test])
        loss, mean = -predicted.logpdf(y[test]), predicted.mean()
    return loss, mean, time.perf_counter() - start


def scored(model, X, y, splits):
    loss, mean, seconds = zip(*Parallel(-1)(delayed(losses)(model, X, y, *x) for x in splits))
    tested, mean = np.concatenate([y[test] for _, test in splits]), np.concatenate(mean)
    total = np.nan if np.isnan(mean).any() else mean.sum() / tested.sum()
    return {"log loss": np.concatenate(loss).mean(), "total": total, "seconds": np.mean(seconds)}


def rival_loss(rival, name):
    """A rival's mean log loss on a task, or NaN if it cannot take that task."""
    X, y, splits = load(name)
    chances = [RIVALS[rival](TASKS[name], X.iloc[a], y[a], X.iloc[b], y[b]) for a, b in splits]
    return np.nan if chances[0] is None else -np.log(np.concatenate(chances)).mean()


def suite():
    table = {}
    for name, task in TASKS.items():
        if (data := load(name)) is not None:
            table[name] = scored(ours(task), *data)
            jobs = (delayed(remembered(rival_loss))(rival, name) for rival in RIVALS)
            rivals = dict(zip(RIVALS, Parallel(-1)(jobs)))
            best = np.nanmin(list(rivals.values()))
            table[name] |= rivals | {"ratio": table[name]["log loss"] / best}
    table["geometric mean"] = {
        "ratio": np.exp(np.mean([np.log(x["ratio"]) for x in table.values()]))
    }
    show("Held-out log loss, over the best rival's; and the predicted total over the true", table)


def families():
    """What "count" has to choose from, and the Gaussian estimator with its straight slopes."""
    table = {}
    for name, task in TASKS.items():
        if task.kind == "count" and (data := load(name)) is not None:
            models = {x: ours(task, family=x) for x in ("poisson", "negative_binomial")}
            for title, model in (models | {"MaternSPDE": ours(task, MaternSPDERegressor)}).items():
                table[name, title] = scored(model, *data)
    show("Other families", table)


def published():
    """Each with the published model's covariates and smoothness, and nothing automatic."""
    plain, table = {"specification": "plain"}, {}
    if (data := load("cod")) is not None:
        for title, arguments in (("cod, default", {}), ("cod, as published", plain)):
            model = MaternSPDEClassifier(**arguments).fit(*data[:2])
            table[title] = estimates(model)
    if (data := load("rongelap")) is not None:
        model = MaternSPDERegressor(family="poisson", exposure="seconds", nu=0.5, **plain)
        table["rongelap"] = estimates(model.set_params(fixed={"nugget_std": 0}).fit(*data[:2]))
    if (data := load("loaloa")) is not None:
        model = MaternSPDERegressor(family="binomial", nu=0.5, **TRIALS, **plain)
        table["loaloa"] = estimates(model.fit(data[0][["lon", "lat", "examined"]], data[1]))
    show("Estimates", table)


def estimates(model):
    own = {x: getattr(model, x + "_") for x in ("intercept", "range", "sigma", "log_likelihood")}
    return own | {f"coef {k}": x for k, x in enumerate(model.coef_)}


def gpboost_seconds(task, X, y, train, test):
    """With its defaults and 20 Vecchia neighbours, and a negative binomial for counts."""
    import gpboost

    exposure = task.arguments.get("exposure")
    offset = np.log(X[exposure].to_numpy()) if exposure else np.zeros(len(X))
    numbers = X.drop(columns=[exposure] if exposure else []).to_numpy(float)
    sites, covariates = numbers[:, :2], numbers[:, 2:]
    design = np.c_[np.ones(len(X)), (covariates - covariates.mean(0)) / covariates.std(0)]
    start = time.perf_counter()
    likelihood = "negative_binomial" if task.kind == "count" else "bernoulli_logit"
    model = gpboost.GPModel(
        gp_coords=sites[train], likelihood=likelihood, gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=y[train].astype(float), X=design[train], offset=offset[train])
    model.predict(
        gp_coords_pred=sites[test],
        X_pred=design[test],
        offset_pred=offset[test],
        predict_response=True,
    )
    return time.perf_counter() - start


def our_seconds(model, X, y, train, test):
    """After a small fit, which loads the kernels of counts."""
    MaternSPDEClassifier().fit(*separate_halves())
    return losses(model, X, y, train, test)[2]


def separate_halves():
    X = np.random.default_rng(0).random((40, 2))
    return X, X[:, 0] > 0.5


def gaussian_seconds(X, y, train, test):
    start = time.perf_counter()
    MaternSPDERegressor().fit(X.iloc[train], 1.0 * y[train]).predict(X.iloc[test], return_std=True)
    return time.perf_counter() - start


def speed():
    """The first split of each task of over 1,000 rows that GPBoost has a likelihood for."""
    table = {}
    for name in ("cod", "webworms", "mackerel", "hemlock"):
        if (data := load(name)) is not None:
            task, data = TASKS[name], (*data[:2], *data[2][0])
            table[name] = {"default": isolated(our_seconds, ours(task), *data)}
            if task.kind == "count":
                plain = ours(task, family="negative_binomial")
                table[name]["negative binomial"] = isolated(our_seconds, plain, *data)
            table[name]["Gaussian"] = isolated(gaussian_seconds, *data)
            table[name]["GPBoost"] = remembered(isolated)(gpboost_seconds, task, *data)
    show("Seconds to fit and predict", table)


def sparse_total(family, level, sigma, n, seed):
    """The predicted total at 2,000 new sites, and the expected one given the true field."""
    X, field = make_field(n + 2000, kappa=12, sigma=sigma, nugget_std=0, random_state=seed)
    rate, rng = level * np.exp(field - sigma**2 / 2), np.random.default_rng(seed)
    y = rng.poisson(rate[:n] * (1 if family == "poisson" else rng.gamma(2, 1 / 2, n)))
    model = TypeGFieldRegressor(family=family, random_state=0).fit(X[:n], y)
    return model.predict(X[n:]).sum() / rate[n:].sum()


def totals():
    table = {}
    for family in ("poisson", "negative_binomial", "count"):
        for level, sigma, n in [(0.1, 1, 1000), (0.3, 1.5, 400), (1, 1, 200)]:
            jobs = (delayed(sparse_total)(family, level, sigma, n, seed) for seed in range(20))
            ratios = pd.Series(Parallel(-1)(jobs))
            table[family, level, sigma, n] = {"mean": ratios.mean(), "its error": ratios.sem()}
    show("Predicted total over the true one, by family, mean count, sigma and rows", table)


if __name__ == "__main__":
    main(suite, families, published, speed, totals)
