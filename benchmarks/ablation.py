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
from common import main, show, tasks, wide_tasks
from sklearn.base import clone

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
        "_fitting.gaussian.search._LARGE": np.inf,
    },
    "TypeG": {
        "_inference.outliers._LONE": np.inf,
        "_inference.solution._OVERFITTING": 1,
        "_inference.type_g.draws._MOST_THINNING": 1,
        "_inference.peaks._LOWEST": np.inf,
        "_fitting.second_opinion._limits": lambda draft: np.zeros(1),
    },
}
"""By model: each special case of default fits, and the constant or function that removes it."""


def switch_off(name, case):
    warnings.simplefilter("ignore")
    if case:
        mock.patch(f"sklearn_typeg.{case}", SWITCHED_OFF[name][case]).start()


def fold_scores(name, X, y, train, test):
    """The CRPS of each test value, and the seconds of the fit."""
    start = time.process_time()
    model = clone(OURS[name]).set_params(coords=range(X.shape[1])).fit(X[train], y[train])
    seconds = time.process_time() - start
    return model.predict_distribution(X[test]).crps(y[test]), seconds


def scores(name, case=None):
    """The CRPS and the seconds of fitting, by suite and task, from fresh processes."""
    suites, table = {"first": tasks(), "wide": wide_tasks()}, {}
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(None, get_context("spawn"), switch_off, (name, case)) as pool,
    ):
        jobs = {
            (suite, task): [pool.submit(fold_scores, name, X, y, *split) for split in splits]
            for suite, of_suite in suites.items()
            for task, (X, y, splits) in of_suite.items()
        }
        for key, folds in jobs.items():
            crps, seconds = zip(*(fold.result() for fold in folds))
            table[key] = {"crps": np.hstack(crps).mean(), "seconds": np.median(seconds)}
    return pd.DataFrame(table).T


def summary_of(ratios):
    crps = ratios["crps"]
    means = np.exp(np.log(crps).groupby(level=0).mean())
    worst = {"worst": crps.max(), "worst task": crps.idxmax()[1], "best": crps.min()}
    return dict(means) | worst | {"time": np.exp(np.log(ratios["seconds"]).mean())}


def constants():
    for name, cases in SWITCHED_OFF.items():
        usual = scores(name)
        table = {case: summary_of(scores(name, case) / usual) for case in cases}
        show(f"{name}: CRPS without each special case, over that with it", table)


def checkout():
    """Against the checkout in the folder SKLEARN_TYPEG_BASELINE."""
    if (folder := os.environ.get("SKLEARN_TYPEG_BASELINE")) is None:
        print("Skipping: set SKLEARN_TYPEG_BASELINE to another checkout.", file=sys.stderr)
        return
    ours = {name: scores(name) for name in OURS}
    with mock.patch.object(sys, "path", [folder, *sys.path]):  # New processes inherit it.
        table = {name: summary_of(ours[name] / scores(name)) for name in OURS}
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
