"""What the tuning constants are worth, and what a change does to the accuracy suites.

Usage: python benchmarks/ablation.py [part ...], with the parts named at the end of this file.
"""

import importlib
import os
import sys
import threading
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
        "_inference.pilot.vecchia._LARGEST_STD": 1e3,
        "_inference.pilot.neighbours._JITTER": 0,
        "_inference.outliers._GROSS": np.inf,
        "_fitting.gaussian.search._REFINEMENTS": 0,
        "_fitting.gaussian.selection._LEAST_SHARE": np.inf,
        "_fitting.gaussian.meshing._ALIKE": 0,
    },
    "TypeG": {
        "_inference.outliers._LONE": np.inf,
        "_inference.solution._OVERFITTING": 1,
        "_inference.type_g.draws._MOST_THINNING": 1,
        "_inference.peaks._LOWEST": np.inf,
    },
}
"""By model: each special case of default fits, and the value of its constant that removes it."""


def switch(constant, value):
    warnings.simplefilter("ignore")
    if constant:
        module, _, name = f"sklearn_typeg.{constant}".rpartition(".")
        assert name in vars(importlib.import_module(module)), constant
        setattr(sys.modules[module], name, value)


def fold_crps(name, X, y, train, test):
    model = clone(OURS[name]).set_params(coords=range(X.shape[1])).fit(X[train], y[train])
    return model.predict_distribution(X[test]).crps(y[test])


def scores(name, constant=None, value=None):
    """The CRPS by suite and task, from fresh processes."""
    suites = {"first": tasks(), "wide": wide_tasks()}
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(None, get_context("spawn"), switch, (constant, value)) as pool,
    ):
        jobs = {
            (suite, task): [pool.submit(fold_crps, name, X, y, *split) for split in splits]
            for suite, own in suites.items()
            for task, (X, y, splits) in own.items()
        }
        return pd.Series(
            {k: np.hstack([x.result() for x in own]).mean() for k, own in jobs.items()}
        )


def summary_of(ratios):
    means = np.exp(np.log(ratios).groupby(level=0).mean())
    return dict(means) | {"worst": ratios.max(), "worst task": ratios.idxmax()[1]}


def constants():
    for name, cases in SWITCHED_OFF.items():
        usual = scores(name)
        table = {x: summary_of(scores(name, x, value) / usual) for x, value in cases.items()}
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
