"""Moving windows on the real backends, and checkpoints of users' own trends."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from contextlib import contextmanager, nullcontext

import dask
import distributed
import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import PLAIN
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_typeg import MaternSPDERegressor, MovingWindowRegressor, _runtime
from sklearn_typeg._windows.task import Task
from sklearn_typeg.datasets import make_field

X, Y = make_field(1200, n_outputs=2, kappa=15, nugget_std=0.2, random_state=0)
FEW, y = X[:300], Y[:300, 0]


@pytest.fixture
def model():
    inner = MaternSPDERegressor(**PLAIN)
    return MovingWindowRegressor(inner, window=0.5, margin=0.05, min_samples=30)


@contextmanager
def cluster(folder, **more):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(folder)}
    # The scheduler serves a health check even without a dashboard; keep that on the loopback too.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options |= {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL} | more
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client


def deadly_in_one_corner():
    class Deadly(DummyRegressor):
        def fit(self, X, y):
            if (X.mean(axis=0) < 0.5).all():
                os._exit(1)
            return super().fit(X, y)

    return Deadly()


@pytest.mark.filterwarnings("ignore")  # Dask reports the lost worker in many ways.
@pytest.mark.slow
def test_a_cluster_gives_the_serial_result_even_if_a_worker_dies(model, tmp_path):
    serial = clone(model.set_params(window=0.25, margin=0.08)).fit(X, Y)
    with cluster(tmp_path) as client:
        pids, folder, finished_at_kill = (
            list(client.run(os.getpid).values()),
            tmp_path / "windows",
            [],
        )

        def kill_midway():
            deadline = time.monotonic() + 120
            while len(list(folder.glob("*.window"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(pids[0], signal.SIGKILL)
            finished_at_kill.append(len(list(folder.glob("*.window"))))

        with joblib.parallel_config(backend="dask"):
            healthy = clone(model).fit(X, Y)
            killer = threading.Thread(target=kill_midway)
            killer.start()
            wounded = clone(model).set_params(checkpoint_dir=folder).fit(X, Y)
            killer.join()
    assert 0 < finished_at_kill[0] < 16
    for remote in (healthy, wounded):
        assert_array_equal(remote.predict(X[:200], True), serial.predict(X[:200], True))
    assert len(pickle.dumps(serial)) < 5_000_000


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", ["dask", "loky"])
@pytest.mark.slow
def test_a_window_that_kills_its_worker_is_the_only_one_to_fail(model, backend, tmp_path):
    model.set_params(trend=deadly_in_one_corner(), n_jobs=2)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster(tmp_path) if backend == "dask" else nullcontext(),
        joblib.parallel_config(backend=backend),
        pytest.warns(FitFailedWarning, match="1 of 4 windows failed.*KilledWorker"),
    ):
        model.fit(FEW, y)
    assert model.windows_["status"].tolist() == ["failed", "fitted", "fitted", "fitted"]


@pytest.mark.filterwarnings("ignore")
def test_a_fit_on_a_cluster_takes_only_the_threads_that_it_was_given(model, tmp_path, monkeypatch):
    sizes, pool = [], _runtime.ThreadPoolExecutor
    monkeypatch.setattr(
        _runtime, "ThreadPoolExecutor", lambda n, **options: sizes.append(n) or pool(n, **options)
    )
    threads = {"n_workers": 4, "processes": False, "protocol": "tcp://"}
    with cluster(tmp_path, **threads), joblib.parallel_config(backend="dask"):
        for n_jobs in (None, 2):
            model.set_params(estimator__n_jobs=n_jobs).fit(FEW, y)
    assert sizes == [2] * 4


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.slow
def test_every_backend_gives_the_serial_result(model, backend, tmp_path):
    function = np.square if backend == "multiprocessing" else lambda X: X**2
    model.set_params(trend=make_pipeline(FunctionTransformer(function), LinearRegression()))
    expected = model.fit(FEW, y).predict(X, True)
    with joblib.parallel_config(backend=backend):
        model.set_params(n_jobs=2, checkpoint_dir=tmp_path).fit(FEW, y)
        assert_array_equal(model.predict(X, True), expected)
    assert len(list(tmp_path.iterdir())) == 4


def test_threads_keep_their_own_warnings_and_leave_the_users_alone(model):
    class Talkative(DummyRegressor):
        def fit(self, X, y):
            together.wait(60)
            warnings.warn(f"{len(X)} rows.", stacklevel=1)
            together.wait(60)
            return super().fit(X, y)

    together, filters = threading.Barrier(2), list(warnings.filters)
    east = FEW[:, 0] > 0.45
    noisy = np.where(east, np.random.default_rng(0).normal(size=300), y)
    with joblib.parallel_config(backend="threading"):
        table = model.set_params(trend=Talkative(), n_jobs=2).fit(FEW, noisy).windows_
    for message, count, centre in zip(table["message"], table["n_samples"], table["centre_0"]):
        assert message.startswith(f"{count} rows.")
        assert message.count("rows.") == 1
        assert ("No spatial structure" in message) == (centre > 0.5)
    assert [one for one in warnings.filters if one in filters] == filters
    with pytest.raises(UserWarning):
        warnings.warn("The user's own.", stacklevel=1)


@pytest.mark.slow
def test_overlapping_threads_restore_the_blas_limit():
    script = """
    import threading
    from threadpoolctl import threadpool_info, threadpool_limits
    from sklearn_typeg._runtime import single_threaded_blas

    def blas():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    def elsewhere(function):
        thread = threading.Thread(target=function)
        thread.start(), thread.join()

    def users_own():
        with threadpool_limits(1, "blas"):
            print(blas())

    elsewhere(lambda: threadpool_limits(2, "blas"))
    single_threaded_blas.__enter__()
    inside, leave = threading.Event(), threading.Event()

    def second():
        with single_threaded_blas:
            inside.set(), leave.wait()
            print(blas())

    (thread := threading.Thread(target=second)).start()
    inside.wait(), single_threaded_blas.__exit__(), leave.set(), thread.join()
    print(blas())
    elsewhere(users_own)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    assert subprocess.check_output(command, text=True).split() == ["{1}", "{2}", "{1}"]


def script(source):
    """The trend that a user's script defines."""
    names = {
        "__name__": "__main__",
        **{x.__name__: x for x in (make_pipeline, FunctionTransformer, LinearRegression)},
    }
    exec(source, names)
    return names["trend"]


PIPELINE = "\ntrend = make_pipeline(FunctionTransformer(features), LinearRegression())"
SUBCLASS = """
class Own(LinearRegression):
    def predict(self, X):
        return super().predict(X) + X[:, 0] ** {}
trend = Own()
"""
TRENDS = {
    "function": lambda k: script(f"def features(X): return X**{k}" + PIPELINE),
    "lambda": lambda k: script(f"features = lambda X: X**{k}" + PIPELINE),
    "global": lambda k: script(f"K = {{'k': {k}}}\ndef features(X): return X**K['k']" + PIPELINE),
    "helper": lambda k: script(f"def f(X): return X**{k}\ndef features(X): return f(X)" + PIPELINE),
    "closure": lambda k: script(f"features = (lambda k: lambda X: X**k)({k})" + PIPELINE),
    "class": lambda k: script(SUBCLASS.format(k)),
    "frozen": lambda k: FrozenEstimator(LinearRegression().fit(FEW, k * y)),
}


@pytest.mark.parametrize("kind", TRENDS)
def test_checkpoints_serve_the_same_trend_and_no_other(model, kind, tmp_path, monkeypatch):
    runs, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task: runs.append(task) or run(task))
    model.set_params(window=5, checkpoint_dir=tmp_path)
    first, other, again = (
        model.set_params(trend=TRENDS[kind](k)).fit(FEW[:80], y[:80]).predict(FEW)
        for k in (2, 3, 2)
    )
    assert len(runs) == 2
    assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-3


def test_a_trend_that_cannot_be_identified_runs_without_checkpoints(model, tmp_path):
    source = "import threading\nlock = threading.Lock()\ndef features(X):\n with lock: return X"
    model.set_params(trend=script(source + PIPELINE), checkpoint_dir=tmp_path)
    with pytest.warns(UserWarning, match="checkpoint_dir is not used"):
        assert model.fit(FEW, y).score(FEW, y) > 0.8
    assert not list(tmp_path.iterdir())


def test_the_wait_for_a_first_worker_is_the_one_that_was_asked_for(model, tmp_path):
    with (
        cluster(tmp_path, n_workers=0),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=1),
        pytest.raises(TimeoutError, match="no worker for 1 second"),
    ):
        model.fit(FEW, y)
