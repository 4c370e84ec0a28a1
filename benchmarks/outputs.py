"""Several outputs, beside separate fits and beside giving the others as covariates.

Usage: python benchmarks/outputs.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
from common import external, isolated, main, peak_gigabytes, show, splits_of, warm_up
from joblib import Parallel, delayed

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

NAMES = ["atlantic_water", "texas_weather", "kola_humus", "windarling_ore"]


def tasks():
    """{name: (geometry, X, Y, test)}. A file has coordinates, outputs and a split."""
    frames = {name: external(f"outputs/{name}.csv") for name in NAMES}
    if (jura := external("jura.csv")) is not None:
        frames["jura"] = jura[["Xloc", "Yloc", "Cd", "Ni", "Zn", "split"]]
    return {
        name: (
            "lonlat" if frame.columns[0] == "lon" else "euclidean",
            frame.iloc[:, :2].to_numpy(float),
            frame.iloc[:, 2:-1].to_numpy(float),
            np.isin(np.arange(len(frame)), splits_of(frame)[0][1]),
        )
        for name, frame in frames.items()
        if frame is not None
    }


def scored(geometry, X, y, X_test, y_test, estimator=TypeGFieldRegressor, **arguments):
    """The CRPS and the 90% coverage of each output, the seconds, and the model."""
    model, start = estimator(geometry=geometry, random_state=0, **arguments), time.perf_counter()
    model.fit(X, y).predict(X_test, return_std=True)
    seconds, predicted = time.perf_counter() - start, model.predict_distribution(X_test)
    lower, upper = predicted.interval(0.9)
    covered = (lower <= y_test) & (y_test <= upper)
    return predicted.crps(y_test).mean(axis=0), covered.mean(axis=0), seconds, model


def each_task(title, measure):
    rows = Parallel(-1)(delayed(warmed)(measure, *task) for task in tasks().values())
    show(title, pd.DataFrame(rows, index=list(tasks())))


def warmed(measure, *task):
    warm_up()
    return measure(*task)


def blinded(Y, test):
    blind = Y.copy()
    blind[test, 0] = np.nan
    return blind


def known():
    def measure(geometry, X, Y, test):
        y, blind, XY = Y[:, 0], blinded(Y, test), np.column_stack([X, Y[:, 1:]])
        ratios = []
        for _ in range(3):  # The seeds are fixed, so only the times differ.
            singles = [
                scored(geometry, X[rows], own[rows], X[test], own[test])
                for own, rows in zip(Y.T, ~np.isnan(blind.T))
            ]
            crps, coverage, seconds, model = scored(geometry, X, blind, X[test], Y[test])
            ratios.append(seconds / sum(one[2] for one in singles))
        straight = scored(geometry, XY[~test], y[~test], XY[test], y[test], effects="linear")[0]
        return {
            "alone": singles[0][0],
            "as covariates": straight,
            "default": crps[0],
            "over the better": crps[0] / min(singles[0][0], straight),
            "coverage": coverage[0],
            "time over single fits": np.median(ratios),
            "form": model.dependence_,
        }

    each_task("CRPS of the first output, where the others are known", measure)


def unknown():
    def measure(geometry, X, Y, test):
        singles = [scored(geometry, X[~test], y[~test], X[test], y[test])[0] for y in Y.T]
        crps, coverage, _, model = scored(geometry, X[~test], Y[~test], X[test], Y[test])
        return {
            "first output": crps[0] / singles[0],
            "geometric mean": np.exp(np.log(crps / singles).mean()),
            "worst": np.max(crps / singles),
            "coverage": coverage.mean(),
            "form": model.dependence_,
        }

    each_task("CRPS over that of separate fits, where no output is known", measure)


def scattered():
    """A tenth of all values are missing at random, so that no order nests the gaps."""

    def measure(geometry, X, Y, _):
        gaps = np.random.default_rng(0).random(Y.shape) < 0.1
        model, start = TypeGFieldRegressor(geometry=geometry, random_state=0), time.perf_counter()
        predicted = model.fit(X, np.where(gaps, np.nan, Y)).predict_distribution(X)
        seconds, crps = time.perf_counter() - start, predicted.crps(Y).mean(axis=0, where=gaps)
        singles = [scored(geometry, X[~x], y[~x], X[x], y[x]) for y, x in zip(Y.T, gaps.T)]
        return {
            "geometric mean": np.exp(np.log(crps / [one[0] for one in singles]).mean()),
            "coverage": np.mean(np.abs(predicted.cdf(Y)[gaps] - 0.5) < 0.45),
            "time over single fits": seconds / sum(one[2] for one in singles),
        }

    each_task("CRPS in the gaps, over that of separate fits", measure)


def forms():
    """Why the triangular form loses. Gaussian fits, on the first three outputs at most."""

    def measure(geometry, X, Y, test):
        data = geometry, X, blinded(Y, test)[:, :3], X[test], Y[test, :3], MaternSPDERegressor
        triangular = scored(*data, dependence="triangular")
        correlated = scored(*data, dependence="triangular", nugget="correlated")
        conditional = scored(*data, dependence="conditional")[0][0]
        model = correlated[3]
        return {
            "triangular": triangular[0][0] / conditional,
            "with correlated nuggets": correlated[0][0] / conditional,
            "their correlation": max(model.nugget_correlation_[0, 1:], key=abs),
            "nugget over sigma": model.nugget_std_[0] / model.sigma_[0],
        }

    each_task("CRPS of the first output, over that of the conditional form", measure)


def simulated(n_sites, n_outputs):
    """Outputs that share a field and five factors, and have a field and noise of their own."""
    X, shared = make_field(n_sites, kappa=8, random_state=0)
    rng = np.random.default_rng(0)
    waves = rng.standard_t(2, (2, 300)) * 6
    basis = np.cos(X @ waves + rng.uniform(0, 2 * np.pi, 300)) / np.sqrt(150)
    count = 5 + n_outputs
    own = basis @ rng.standard_normal((300, count)) + 0.3 * rng.standard_normal((n_sites, count))
    factors = own[:, :5] @ rng.normal(0, 0.6, (5, n_outputs))
    return X, factors + 0.5 * own[:, 5:] + 0.5 * shared[:, None]


def fit_many(estimator):
    X, Y = simulated(2200, 50)
    test = np.arange(2200) >= 2000
    crps, coverage, seconds, _ = scored(
        "euclidean", X, blinded(Y, test), X[test], Y[test], estimator
    )
    alone = scored("euclidean", X[~test], Y[~test, 0], X[test], Y[test, 0], estimator)
    return {
        "CRPS over the output alone": crps[0] / alone[0],
        "coverage": coverage[0],
        "seconds": seconds,
        "one output's seconds": alone[2],
        "peak GB": peak_gigabytes(),
    }


def many():
    estimators = {"MaternSPDE": MaternSPDERegressor, "TypeG": TypeGFieldRegressor}
    table = {name: isolated(fit_many, estimator) for name, estimator in estimators.items()}
    show("50 simulated outputs at 2,200 sites", table)


def over_single_fits(estimator, X, Y):
    """The seconds of a conditional model and of separate fits, to predict at 100 new sites."""
    each = [scored("euclidean", X[100:], y[100:], X[:100], y[:100], estimator)[2] for y in Y.T]
    joint = scored("euclidean", X[100:], Y[100:], X[:100], Y[:100], estimator)
    assert joint[3].dependence_ == "conditional"
    return {"together": joint[2], "one by one": sum(each), "ratio": joint[2] / sum(each)}


def twelve():
    table = {
        estimator.__name__: isolated(over_single_fits, estimator, *simulated(500, 12))
        for estimator in (MaternSPDERegressor, TypeGFieldRegressor)
    }
    show("Seconds for twelve simulated outputs at 400 sites", table)


if __name__ == "__main__":
    main(known, unknown, scattered, forms, twelve, many)
