"""How the time and memory of a default fit grow with each size of a table.

Usage: python benchmarks/scaling.py [part ...], with the parts named at the end of this file.
Each size is measured at a usual value and at ten times it, with the others at their usual values.
"""

import time
import warnings

import numpy as np
import pandas as pd
from calibration import network
from common import isolated, main, peak_gigabytes, reset_peak, show

from sklearn_typeg import MaternSPDEClassifier, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field

ROWS = 400


def cost(model, X, y):
    """The seconds and the further memory to fit a model and to predict its training rows."""
    before, start = reset_peak(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y).predict(X)
    return {"seconds": time.perf_counter() - start, "GB": peak_gigabytes() - before}


def survey(n_rows=ROWS, n_numbers=0, n_categories=0, n_levels=0):
    """A table in which each covariate has a slope, and each level an effect."""
    rng, (sites, y) = np.random.default_rng(0), make_field(n_rows, kappa=10, random_state=0)
    X = pd.DataFrame(sites, columns=["x", "y"])
    for j in range(n_numbers):
        X[f"number {j}"] = rng.normal(size=n_rows)
        y = y + 0.3 * X[f"number {j}"].to_numpy()
    for j in range(n_categories):
        level = rng.permutation(n_rows) % n_levels
        X[f"category {j}"], y = pd.Categorical(level), y + rng.normal(0, 0.3, n_levels)[level]
    return X, y


def type_g(**arguments):
    return TypeGFieldRegressor(random_state=0, **arguments)


def compare(title, sizes, problem):
    """Show the cost at each size. `problem` gives the model, X and y of a size."""
    show(title, {size: isolated(cost, *problem(size)) for size in sizes})


def rows():
    compare("Rows", (ROWS, 10 * ROWS), lambda n: (type_g(), *survey(n, 3)))


def covariates():
    compare("Numeric covariates", (5, 50), lambda q: (type_g(), *survey(n_numbers=q)))


def varying_slopes():
    def problem(q):
        X, y = survey(n_numbers=q)
        return type_g(effects=dict.fromkeys(X.columns[2:], "varying")), X, y

    compare("Varying slopes", (1, 10), problem)


def levels():
    """A category of over 100 levels is held in a sparse matrix, so both sides of that are timed."""
    compare(
        "Levels of each of twenty categories",
        (9, 90, 110),
        lambda m: (type_g(), *survey(n_categories=20, n_levels=m)),
    )


def classes():
    def problem(count):
        X, y = survey(1000)
        return MaternSPDEClassifier(), X, pd.qcut(y, count, labels=False)

    compare("Classes, in 1,000 rows", (3, 30), problem)


def steps():
    def problem(count):
        return type_g(time="t"), *network(np.random.default_rng(0), 20, np.arange(count))

    compare("Time steps of 20 stations", (50, 500), problem)


def outputs():
    def problem(count):
        X, fields = make_field(ROWS, n_outputs=count, random_state=0)
        return type_g(), X, fields + fields.sum(axis=1, keepdims=True) / np.sqrt(count)

    compare("Outputs", (2, 20), problem)


if __name__ == "__main__":
    main(rows, covariates, varying_slopes, levels, classes, steps, outputs)
