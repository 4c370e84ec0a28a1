"""What the tuning constants are worth, and what a change does to the accuracy suites.

Usage: python benchmarks/ablation.py [part ...], with the parts named at the end of this file.
"""

import os
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from unittest import mock

import numpy as np
import pandas as pd
from accuracy import OURS
from calibration import autoregression, network
from common import main, show, tasks, wide_tasks
from sklearn.base import clone
from space_time import IN_TIME, TYPE_G, network_tasks
from tables import table_tasks

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.datasets import load_meuse

SWITCHED_OFF = {
    "Warped": {
        "_fitting.pilot.shape._EASILY_MIMICKED": 1,
        "_fitting.pilot.shape._ELONGATED": np.inf,
        "_inference.pilot.output._TAIL": 0,
        "_fitting.pilot.scale.WIDEST": np.inf,
        "_fitting.pilot.scale._ROUNDS": 1,
        "_inference.pilot.vecchia._SETTLED": np.inf,
        "_inference.pilot.neighbours._JITTER": 0,
        "_inference.outliers._GROSS": np.inf,
        "_fitting.gaussian.search._REFINEMENTS": 0,
        "_fitting.gaussian.selection._LEAST_SHARE": np.inf,
        "_fitting.gaussian.meshing._ALIKE": 0,
        "_fitting.pilot.shape._UNRESOLVED": 0,
        "_fitting.gaussian.structure._CLEAR": np.inf,
        "_fitting.gaussian.search.LARGE": np.inf,
    },
    "TypeG": {
        "_inference.outliers._LONE": np.inf,
        "_inference.type_g.draws._MOST_THINNING": 1,
        "_inference.peaks._LOWEST": np.inf,
        "_fitting.second_opinion._limits": lambda draft: np.zeros(1),
    },
    "Time": {
        "_terms.series._Series.other_start": lambda *_: None,
        "_terms.series._BRIEFEST": 0.3,
        "_terms.lasting.SpatialField.other_start": lambda *_: None,
        "_terms.lasting.SpatialField.comes_with": (),
        "_terms.time._SLOW": 1,
    },
}
"""By model: each special case of default fits, and the constant or function that removes it."""


MODELS = OURS | {"Time": IN_TIME, "TypeG in time": TYPE_G, "TypeG on tables": OURS["TypeG"]}


def rarely_visited():
    """Tasks in which each site has a slow series, and is measured at one step in eight."""
    problems = {}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = network(rng, 150, np.arange(60))
        y += autoregression(rng.normal(size=(60, 150)), 0.98).ravel()
        visited, train = rng.random(len(y)) < 0.125, rng.random(len(y)) < 0.8
        splits = [(visited & train, visited & ~train)]
        problems[f"rare visits {seed}"] = X.to_numpy(), y, splits, {}
    return problems


def suites_of(name):
    """A model's tasks by suite. A task has X, y, the splits, and the arguments that X needs."""
    if "time" in name.lower():
        return network_tasks() | {"simulated": rarely_visited()}
    if "tables" in name:
        return {"tables": table_tasks()}
    return {
        suite: {task: (*x, {"coords": range(x[0].shape[1])}) for task, x in problems.items()}
        for suite, problems in (("first", tasks()), ("wide", wide_tasks()))
    }


def switch_off(name, case):
    warnings.simplefilter("ignore")
    if case:
        mock.patch(f"sklearn_typeg.{case}", SWITCHED_OFF[name][case]).start()


def fold_scores(name, X, y, arguments, train, test):
    """The scores of each test value, and the seconds of the fit."""
    start, rows = time.process_time(), getattr(X, "iloc", X)
    model = clone(MODELS[name]).set_params(**arguments).fit(rows[train], y[train])
    seconds, found = time.process_time() - start, model.predict_distribution(rows[test])
    lower, upper = found.interval(0.9)
    covered = (lower <= y[test]) & (y[test] <= upper)
    return np.array([found.crps(y[test]), (found.mean() - y[test]) ** 2, covered]), seconds


def scores(name, case=None):
    """The scores and the seconds of fitting, by suite and task, from fresh processes."""
    table = {}
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(None, get_context("spawn"), switch_off, (name, case)) as pool,
    ):
        jobs = {
            (suite, task): [pool.submit(fold_scores, name, X, y, arguments, *x) for x in splits]
            for suite, of_suite in suites_of(name).items()
            for task, (X, y, splits, arguments) in of_suite.items()
        }
        for key, folds in jobs.items():
            each, seconds = zip(*(fold.result() for fold in folds))
            crps, squared, covered = np.hstack(each).mean(axis=1)
            table[key] = {"crps": crps, "rmse": np.sqrt(squared), "coverage": covered}
            table[key]["seconds"] = np.median(seconds)
    return pd.DataFrame(table).T


def compared(changed, usual):
    """The ratios of the scores and the times, and the change in the coverage of 90% intervals."""
    ratios = changed / usual
    crps = ratios["crps"]
    means = np.exp(np.log(crps).groupby(level=0).mean())
    return dict(means) | {
        "worst": crps.max(),
        "worst task": crps.idxmax()[1],
        "best": crps.min(),
        "worst RMSE": ratios["rmse"].max(),
        "coverage": (changed - usual)["coverage"].mean(),
        "time": np.exp(np.log(ratios["seconds"]).mean()),
    }


def constants():
    for name, cases in SWITCHED_OFF.items():
        usual = scores(name)
        table = {case: compared(scores(name, case), usual) for case in cases}
        show(f"{name}: CRPS without each special case, over that with it", table)


def checkout():
    """Against the checkout in the folder SKLEARN_TYPEG_BASELINE."""
    if (folder := os.environ.get("SKLEARN_TYPEG_BASELINE")) is None:
        print("Skipping: set SKLEARN_TYPEG_BASELINE to another checkout.", file=sys.stderr)
        return
    ours = {name: scores(name) for name in MODELS}
    with mock.patch.object(sys, "path", [folder, *sys.path]):  # New processes inherit it.
        table = {name: compared(ours[name], scores(name)) for name in MODELS}
    show("CRPS over that of the baseline", table)


def is_numeric(value):
    if isinstance(value, dict | tuple):
        numbers = value.values() if isinstance(value, dict) else value
        return all(isinstance(x, int | float) for x in numbers)
    return isinstance(value, int | float | np.ndarray)


@contextmanager
def constants_read():
    """Fills a set with the numeric constants that the called functions of the package name."""
    found = set()

    def note(frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith("sklearn_typeg"):
            for name in filter(str.isupper, frame.f_globals.keys() & frame.f_code.co_names):
                if is_numeric(frame.f_globals[name]):
                    found.add((module * name.startswith("_"), name))

    for install in (sys.setprofile, threading.setprofile):
        install(note)
    yield found
    for install in (sys.setprofile, threading.setprofile):
        install(None)


def count():
    meuse = load_meuse(as_frame=True).frame
    with constants_read() as default:
        TypeGFieldRegressor(random_state=0).fit(meuse[["x", "y"]], meuse["zinc"])
    show("Constants that a default type G fit reads", {"count": {"all": len(default)}})


if __name__ == "__main__":
    main(count, constants, checkout)
