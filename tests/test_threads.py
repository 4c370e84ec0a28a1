"""The team of threads: its size, its results, and how it ends."""

import _thread
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor, _runtime
from sklearn_typeg._inference.prediction import loo
from sklearn_typeg._runtime import our_threads, thread_map
from sklearn_typeg._threads import in_parallel, team_size
from sklearn_typeg.datasets import make_field


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(_runtime, "_n_cores", lambda: 4)
    with threadpool_limits(4):
        yield


def size_of_a_team(*_):
    with our_threads():
        return team_size()


def test_it_follows_the_limits_in_force(four_cores):
    assert size_of_a_team() == 4
    for limit, api in ((1, None), (2, "openmp"), (3, "blas"), (64, None)):
        with threadpool_limits(limit, api):
            assert size_of_a_team() == min(limit, 4)
    with our_threads():  # Our own limit on BLAS is not the user's.
        assert _runtime.single_threaded_blas.users_limit() == 4
    with thread_map(2) as mapper:
        assert list(mapper(size_of_a_team, range(2))) == [1, 1]
        assert list(mapper(size_of_a_team, range(1))) == [4]


@pytest.mark.slow
def test_joblibs_workers_share_the_cores():
    assert Parallel(max(_runtime.cpu_count(), 2))(delayed(size_of_a_team)() for _ in range(2)) == [
        1,
        1,
    ]


def test_jobs_nest_keep_their_order_and_pass_errors_on(four_cores):
    def leaves(span):
        time.sleep(1e-4)
        if len(span) == 1:
            return [(span[0], threading.get_ident())]
        halves = in_parallel(leaves, [span[: len(span) // 2], span[len(span) // 2 :]])
        return halves[0] + halves[1]

    before = threading.active_count()
    with our_threads():
        numbers, threads = zip(*leaves(range(200)))
        with pytest.raises(ZeroDivisionError):
            in_parallel(lambda k: in_parallel(lambda j: 1 / (j + k), range(3)), range(3))
    assert numbers == tuple(range(200))
    assert 1 < len(set(threads)) <= 4
    assert threading.active_count() == before


def test_ctrl_c_drops_the_jobs_that_have_not_begun(four_cores, request):
    done, before = [], threading.active_count()

    def job(k):
        if k == 8:
            _thread.interrupt_main()
        time.sleep(0.01)
        done.append(k)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread gets signals.")
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    with pytest.raises(KeyboardInterrupt), our_threads():
        in_parallel(job, range(1000))
    assert len(done) < 100
    assert threading.active_count() == before


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize(
    "estimator", [MaternSPDERegressor(), TypeGFieldRegressor(max_iter=4, n_draws=4)]
)
@pytest.mark.slow
def test_fits_do_not_depend_on_the_threads_or_on_one_another(estimator, four_cores):
    X, y = make_field(700, noise="nig", random_state=0)

    def predictions(_=None):
        model = type(estimator)(**estimator.get_params() | {"mesh": 5000, "random_state": 0})
        return np.array(model.fit(X, y).predict(X + 0.01, return_std=True))

    with threadpool_limits(1):
        alone = predictions()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(predictions)
        assert np.array_equal(predictions(), alone)
        assert np.array_equal(other.result(), alone)


def test_leave_one_out_chains_do_not_depend_on_the_threads(four_cores, monkeypatch):
    monkeypatch.setattr(loo, "_SWEEPS", 100)
    X, y = make_field(10, noise="nig", random_state=0)
    fixed = {"kappa": 5, "sigma": 1, "nugget_std": 0.2, "mu": 0.1, "eta": 1, "intercept": 0}
    model = TypeGFieldRegressor(mesh=300, fixed=fixed, nugget_noise="normal", n_draws=2)
    model.set_params(random_state=0).fit(X, y)
    with threadpool_limits(1):
        alone = model.loo_distribution().crps(y)
    assert np.isfinite(alone).all()
    assert np.array_equal(model.loo_distribution().crps(y), alone)
