"""Compiling kernels, controlling threads, seeding and showing progress."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numba
import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Mapper: TypeAlias = Callable[..., Iterator[Any]]
"""Anything that behaves like the built-in ``map``."""


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a numeric loop on first use, cache it on disk and run it without the GIL."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the installation nor the home folder is writable.
        return numba.njit(**options)(function)


def random_generator(random_state: Any) -> np.random.Generator:
    """A generator from a ``random_state`` argument. None gives fresh entropy, not global state."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a whole number that is not negative, a RandomState or a "
            f"Generator; got {random_state!r}."
        ) from error


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SingleThreadedBlas:
    """Hold BLAS to one thread while any of our calls runs, and restore it after the last.

    Threaded BLAS is slower on small supernodes, makes parallel fits compete for cores, and
    rounds differently with the number of threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def thread_map(n_jobs: int | None) -> Iterator[Mapper]:
    """Give an ordered ``map`` over `n_jobs` threads.

    The tasks last milliseconds and share large arrays, which is too fine a grain for joblib.
    """
    n_threads = effective_n_jobs(n_jobs)
    if n_threads == 1:
        yield map
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            yield pool.map


class _Bar(tqdm):
    monitor_interval = 0  # Otherwise even a silent bar leaves a thread running.


def progress(verbose: int, title: str, total: int | None = None) -> tqdm:
    """A progress bar, silent unless `verbose`."""
    return _Bar(desc=title, total=total, disable=not verbose)


@dataclass(frozen=True)
class Workers:
    """What a fit runs on: a map over its threads, and a tick for each iteration."""

    map: Mapper = map
    tick: Callable[[], object] = lambda: None


@contextmanager
def workers(n_jobs: int | None, verbose: int, title: str) -> Iterator[Workers]:
    with thread_map(n_jobs) as mapper, progress(verbose, title) as bar:
        yield Workers(mapper, bar.update)
