"""Behaviour that needs a process of its own: memory caps, interrupts and the kernel cache."""

import os
import signal
import subprocess
import sys
import textwrap
import time

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux resource limits")

START = """
import numpy as np, resource, sklearn_typeg as st
from sklearn_typeg.datasets import make_field
X, y = make_field(80, kappa=5, random_state=0)
def cap(extra):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + extra, resource.RLIM_INFINITY))
"""


def start(code, **options):
    command = [sys.executable, "-c", START + textwrap.dedent(code)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output
    return output


@pytest.mark.slow
def test_oversized_requests_are_refused_under_a_memory_cap():
    code = """
    model, many = st.MaternSPDERegressor().fit(X, y), np.random.default_rng(0).random((50_000, 2))
    cap(300_000_000)
    for request in (
        lambda: st.MaternSPDERegressor(mesh=10**9).fit(X, y),
        lambda: st.Mesh.from_points(X, n_nodes=10**9),
        lambda: model.predict(many, return_cov=True),
        lambda: st.MultivariateMaternRegressor().fit(many, many[:, 0]),
        lambda: st.ConditionalMaternRegressor(mesh=10**5).fit(X, y),
        lambda: st.MovingWindowRegressor(model, window=1e-6).fit(X, y),
    ):
        try:
            request()
        except ValueError as error:
            print(error)
    """
    messages = finish(start(code)).splitlines()
    assert len(messages) == 6
    assert all("beyond the limit" in message and "Use " in message for message in messages)


@pytest.mark.slow
def test_a_million_predictions_fit_under_a_memory_cap():
    code = """
    model = st.TypeGFieldRegressor(random_state=0).fit(X, y)
    model.predict(X, return_std=True)
    cap(500_000_000)
    print(np.isfinite(model.predict(np.random.default_rng(0).random((10**6, 2)), True)).sum())
    """
    assert finish(start(code)) == "2000000\n"


@pytest.mark.slow
def test_an_interrupt_stops_a_long_fit():
    code = """
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model = st.TypeGFieldRegressor(n_chains=2, n_jobs=2, n_draws=2).fit(X, y)
    print(flush=True)
    model.set_params(max_iter=10**9, tol=0).fit(X, y)
    """
    with start(code) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[0]
        finally:
            process.kill()


@pytest.mark.slow
def test_two_processes_compile_into_one_cache(tmp_path):
    code = "print(round(st.MaternSPDERegressor().fit(X, y).log_likelihood_, 6))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = map(finish, [start(code, env=environment) for _ in range(2)])
    assert float(first) == float(second)
    assert list(tmp_path.rglob("*.nbi"))


def test_kernels_work_with_nowhere_to_cache_them(monkeypatch):
    from numba.core import caching

    from sklearn_typeg._kernels import kernel

    def refuse(self):
        raise PermissionError

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(double)(4) == 8


@pytest.mark.slow
def test_a_full_disk_or_a_damaged_cache_costs_only_time(tmp_path):
    code = """
    import pathlib, resource, sys
    from sklearn_typeg import PredictiveDistribution
    if sys.argv[1] == "full":
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    print(PredictiveDistribution([[0.0, 0.0]], [[1.0, 1.0]]).crps([0.0]).round(4))
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for state in ("full", "damaged"):
        assert subprocess.check_output([*command, state], env=environment) == b"[0.2337]\n"
        for index in tmp_path.rglob("*.nbi"):
            index.write_bytes(index.read_bytes()[:30])


@pytest.mark.slow
def test_a_fit_leaves_the_start_method_to_the_user():
    code = """
    import multiprocessing
    st.MaternSPDERegressor(verbose=1).fit(X, y)
    print("\\n", multiprocessing.get_start_method(allow_none=True))
    """
    assert finish(start(code)).split()[-1] == "None"
