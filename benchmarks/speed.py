"""Time and memory beside GaussianProcessRegressor, GPBoost and CHOLMOD.

Usage: python benchmarks/speed.py [part ...], with the parts named at the end of this file.

Every measurement has a fresh process, in which a small fit first loads the compiled kernels.
Rivals take turns, three times or as often as the environment's ROUNDS says.
"""

import os
import time
import timeit
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import (
    GaussianProcess,
    GPBoost,
    boreholes_split,
    evaluate,
    external,
    isolated,
    main,
    measure,
    peak_gigabytes,
    reset_peak,
    satellite_split,
    show,
    splits_of,
    summarise,
    wide_tasks,
)
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_limits

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg._inference.posterior import Posterior
from sklearn_typeg._linalg import analyse
from sklearn_typeg.datasets import load_pacific_northwest, make_field

GAUSSIAN, TYPE_G = MaternSPDERegressor(), TypeGFieldRegressor(random_state=0)
OURS = {"MaternSPDE": GAUSSIAN, "TypeG": TYPE_G}
EXACT = GaussianProcess(nus=(0.5,))
ROUNDS = int(os.environ.get("ROUNDS", "3"))


def subset(split, n, seed=0):
    rng = np.random.default_rng(seed)
    train, test = rng.permutation(len(split[0]))[:n], rng.permutation(len(split[2]))[:5000]
    return split[0][train], split[1][train], split[2][test], split[3][test]


def alternating(title, runs, rounds=ROUNDS):
    """The medians of some runs, each a function and its arguments, that take turns."""
    results = [{name: isolated(*run) for name, run in runs.items()} for _ in range(rounds)]
    show(
        title,
        pd.concat([pd.DataFrame(one).T for one in results]).groupby(level=0, sort=False).median(),
    )


def side_by_side(title, models, data):
    alternating(title, {name: (measure, model, *data) for name, model in models.items()})


def layouts():
    """The splits of pixels on a grid, of scattered stations and of clustered houses."""
    splits = {"satellite": satellite_split()}
    for name in ("gravity", "house_prices"):
        if (frame := external(f"large/{name}.csv.gz")) is not None:
            X, y, ((train, test),) = (
                *np.split(frame.iloc[:, :3].to_numpy(), [2], 1),
                splits_of(frame),
            )
            splits[name] = X[train], y[train, 0], X[test], y[test, 0]
    return {name: split for name, split in splits.items() if split is not None}


def refitted(model, *data):
    """The measurement of a fit under the specification that a search has found."""
    found = clone(model).fit(*data[:2]).specification_
    return measure(clone(model).set_params(specification=found), *data)


def peers():
    models = OURS | {"GPBoost": GPBoost()}
    for name, split in layouts().items():
        side_by_side(f"{name}, 1000 points", models | {"GP": EXACT}, subset(split, 1000))
        side_by_side(f"{name}, 5000 points", models, subset(split, 5000))


def refits():
    for name, split in layouts().items():
        ways, data = {"search": measure, "refit": refitted}, subset(split, 1000)
        runs = {(x, way): (ways[way], OURS[x], *data) for x in OURS for way in ways}
        alternating(f"{name}, 1000 points", {" ".join(key): run for key, run in runs.items()})


def exact():
    """It takes minutes, so once is enough."""
    if (split := satellite_split()) is not None:
        alternating("5000 points", {"GP": (measure, EXACT, *subset(split, 5000))}, rounds=1)


def satellite():
    """Longitude and latitude are also covariates; coverage is of 95% intervals."""
    if (split := satellite_split(trend=True)) is not None:
        side_by_side("The whole split", OURS | {"GPBoost": GPBoost()}, split)


def limited(n_threads, *arguments):
    with threadpool_limits(n_threads):
        return measure(*arguments)


def threads():
    if (split := satellite_split(trend=True)) is not None:
        alternating("Threads", {n: (limited, n, GAUSSIAN, *split) for n in (1, 2)})


def boreholes():
    if (split := boreholes_split()) is not None:
        ours = {name: clone(model).set_params(coords=[0, 1, 2]) for name, model in OURS.items()}
        side_by_side("All the boreholes", ours | {"GPBoost": GPBoost(dimension=3)}, split)
        X, y, ((train, test),) = wide_tasks()["boreholes"]
        side_by_side("1,000 rows of them", ours, (X[train], y[train], X[test], y[test]))


def subsets():
    """The test points lie in large gaps, so one subset's CRPS says little. Five say more."""
    if (split := satellite_split()) is None:
        return
    table = {}
    for n, name, peer in [
        (1000, "GP", EXACT),
        (1000, "GPBoost", GPBoost()),
        (5000, "GPBoost", GPBoost()),
    ]:
        ours, theirs = (
            [summarise([evaluate(model, *subset(split, n, seed))])["CRPS"] for seed in range(5)]
            for model in (GAUSSIAN, peer)
        )
        ratios = np.divide(ours, theirs)
        table[f"{n}, {name}"] = {"mean": ratios.mean(), "best": ratios.min(), "worst": ratios.max()}
    show("CRPS of MaternSPDE over the peer's", table)


def fastest(function, repeats=7):
    """The best of several runs, and of half a second's worth if they are short."""
    first = timeit.timeit(function, number=1)
    return min(first, *timeit.repeat(function, number=1, repeat=max(repeats - 1, int(0.5 / first))))


def factorisations(model):
    """Milliseconds for the posterior precision of a fitted model."""
    from sksparse import cholmod

    predictor = model._fitted.sparse_field
    operator, seen = predictor.field.model.operator, predictor.replicates[0]
    values = operator.gram.product(predictor.field.matrix.data, 1 / operator.h)
    values += seen.precision(Posterior(predictor.field, seen).working.precision)
    matrix = sparse.csc_matrix(operator.pattern.matrix(values))
    theirs = cholmod.analyze(matrix, ordering_method="nesdis")
    adapter = analyse(operator.pattern, operator.points, "cholmod")
    with threadpool_limits(1):
        times = {
            "CHOLMOD": fastest(lambda: theirs.cholesky_inplace(matrix)),
            "built-in": fastest(lambda: operator.cholesky.factor(values)),
            "inverse": fastest(operator.cholesky.factor(values).selected_inverse),
            "solver='cholmod', both": fastest(lambda: adapter.factor(values).selected_inverse(), 3),
        }
    return {"unknowns": operator.n_weights} | {name: 1e3 * t for name, t in times.items()}


def solver_row(n):
    fixed = {"kappa": 20, "sigma": 1, "nugget_std": 0.3}
    X = np.random.default_rng(0).random((n * 3 // 4, 2))
    model = MaternSPDERegressor(mesh=n, fixed=fixed, specification="plain")
    return factorisations(model.fit(X, X[:, 0]))


def weather_row(outputs):
    X, y = load_pacific_northwest(return_X_y=True)
    model = clone(TYPE_G).set_params(dependence="triangular")  # One factorisation serves both.
    seconds = fastest(lambda: model.fit(X, y[:, outputs]).predict(X, return_std=True), 3)
    row = factorisations(model)
    cost = {"seconds": seconds, "in factorisations": 1e3 * seconds / row["CHOLMOD"]}
    return {"unknowns": row["unknowns"], "CHOLMOD ms": row["CHOLMOD"]} | cost


def solver():
    os.environ["OMP_THREAD_LIMIT"] = "1"  # CHOLMOD's own threads only slow it on two cores.
    show("Milliseconds", {n: isolated(solver_row, n) for n in (1000, 10_000, 100_000)})
    outputs = {"pressure": 0, "both outputs": slice(2)}
    show("Type G on 157 points", {k: isolated(weather_row, v) for k, v in outputs.items()})
    del os.environ["OMP_THREAD_LIMIT"]


def compilation():
    """A new process with every kernel to compile, and then with all of them cached."""
    with TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        seconds = [timeit.timeit(lambda: isolated(int), number=1) for _ in range(2)]
        del os.environ["NUMBA_CACHE_DIR"]
    show("Import and a small fit", {"seconds": dict(zip(["first use", "later"], seconds))})


def growth():
    if (split := satellite_split()) is not None:
        alternating("Growth", {n: (measure, GAUSSIAN, *subset(split, n)) for n in (10**4, 10**5)})


def predict_a_million(model):
    X, y = make_field(2000, noise="nig", random_state=0)
    model.fit(X, y)
    before, start = reset_peak(), time.perf_counter()
    model.predict(np.random.default_rng(0).random((10**6, 2)), return_std=True)
    return {"seconds": time.perf_counter() - start, "extra GB": peak_gigabytes() - before}


def prediction():
    show("A million predictions", {k: isolated(predict_a_million, m) for k, m in OURS.items()})


def seconds_of(function, *arguments):
    return timeit.timeit(lambda: function(*arguments), number=1)


def in_fits(n, n_threads):
    X, y = make_field(n, noise="nig", eta=100, random_state=0)
    with threadpool_limits(n_threads):
        fit = seconds_of(TYPE_G.fit, X, y)
        calls = {"standard errors": TYPE_G.summary, "leave-one-out": TYPE_G.loo_distribution}
        return {"fit, seconds": fit} | {k: seconds_of(call) / fit for k, call in calls.items()}


def under_a_warp():
    (X, y), new = make_field(500, random_state=0), np.random.default_rng(0).random((10**5, 2))
    gaussian, warped = GAUSSIAN.fit(X, np.exp(y)), TYPE_G.fit(X, np.exp(y))
    assert warped.warp_.bends
    calls = {
        "mean": warped.predict,
        "mean and spread": lambda X: warped.predict(X, return_std=True),
        "interval": lambda X: warped.predict_distribution(X).interval(0.9),
    }
    unit = fastest(lambda: gaussian.predict(new, return_std=True), 2)
    return {name: fastest(lambda x=call: x(new), 2) / unit for name, call in calls.items()}


def after_a_fit():
    sizes = {"300 rows, one thread": (in_fits, 300, 1), "2,000 rows": (in_fits, 2000, 2)}
    alternating("Type G, in fits", sizes)
    alternating("Under a warp, over the Gaussian mean and spread", {"TypeG": (under_a_warp,)})


def million():
    X, y = make_field(1_005_000, kappa=50, nugget_std=0.3, random_state=0)
    data = X[5000:], y[5000:], X[:5000], y[:5000]
    show("A million training points", {"MaternSPDE": isolated(measure, GAUSSIAN, *data)})


def search():
    """Whether parallel fits compete for threads."""
    X, y = make_field(8000, kappa=30, random_state=0)
    seconds = {
        n: fastest(lambda n=n: cross_val_score(GAUSSIAN, X, y, cv=4, n_jobs=n), 2) for n in (1, 2)
    }
    show("Four folds", {f"n_jobs={n}": {"seconds": value} for n, value in seconds.items()})


if __name__ == "__main__":
    main(
        peers,
        refits,
        exact,
        subsets,
        satellite,
        threads,
        boreholes,
        solver,
        compilation,
        growth,
        prediction,
        after_a_fit,
        million,
        search,
    )
