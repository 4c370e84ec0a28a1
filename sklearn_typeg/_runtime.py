"""Controlling threads, seeding and showing progress."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ._threads import Team, own

Mapper: TypeAlias = Callable[..., Iterator[Any]]
"""Anything that behaves like the built-in ``map``."""
_PATIENCE = 10.0
"""The seconds that `progress_if_slow` waits before it shows a bar."""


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


def child_generator(rng: np.random.Generator) -> np.random.Generator:
    """An independent generator, seeded by a draw from `rng`.

    Unlike ``rng.spawn``, this depends only on the parent's current state, and works for any parent.
    """
    return np.random.default_rng(rng.integers(2**63, size=4, dtype=np.uint64))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _set_threads(limits: dict[Any, int]) -> None:
    """Set each library's number of threads, without keeping control of it.

    threadpoolctl obeys only the thread that set a limit, until that thread leaves a ``with``
    block. The block here is over no library, and so undoes nothing.
    """
    with _controller().select(user_api=[]).limit():
        for library, count in limits.items():
            library.set_num_threads(count)


def _is_per_thread(library: Any) -> bool:
    """Whether each thread has a limit of its own in this BLAS."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _has_threads(library: Any) -> bool:
    """Whether a library was built with threads. If not, its limit of one is not the user's."""
    return getattr(library, "threading_layer", "") not in ("disabled", "sequential")


class _SingleThreadedBlas:
    """Hold BLAS to one thread while any of our calls runs, and restore it after the last.

    Threaded BLAS is slower on small supernodes, makes parallel fits compete for cores, and
    rounds differently with the number of threads.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._shared: dict[Any, int] = {}
        """The limits to restore in libraries whose limit applies to the whole process."""
        self._own: dict[int, list[dict[Any, int]]] = {}
        """Each thread's stack of the limits to restore in libraries with per-thread limits."""

    def __enter__(self) -> None:
        with self._lock:
            libraries = _controller().select(user_api="blas").lib_controllers
            threaded = {blas: blas.num_threads for blas in libraries if (blas.num_threads or 1) > 1}
            _set_threads(dict.fromkeys(threaded, 1))
            limits = {blas: threaded.pop(blas) for blas in list(threaded) if _is_per_thread(blas)}
            self._own.setdefault(threading.get_ident(), []).append(limits)
            self._shared, self._users = threaded | self._shared, self._users + 1

    def users_limit(self) -> int:
        """The least of the limits on BLAS and OpenMP, as they were before any call of ours."""
        with self._lock:
            libraries = filter(_has_threads, _controller().lib_controllers)
            return min((self._shared.get(x, x.num_threads) or 1 for x in libraries), default=1)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            limits, self._users = self._own[threading.get_ident()].pop(), self._users - 1
            if self._users == 0:
                limits, self._shared, self._own = limits | self._shared, {}, {}
            _set_threads(limits)


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def our_threads() -> Iterator[None]:
    """Run on a team of as many threads as the limits in force allow, each with a serial BLAS.

    joblib and Dask set those limits in their workers, and threadpoolctl sets them anywhere.
    """
    with ExitStack() as stack:
        if own.team is None:
            _keep_freed_memory()
            own.team = Team(
                min(single_threaded_blas.users_limit(), _n_cores()), single_threaded_blas
            )
            stack.callback(own.team.close)
            stack.callback(setattr, own, "team", None)
        stack.enter_context(single_threaded_blas)
        yield


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, so that glibc keeps freed memory for reuse.

    glibc hands large blocks back to the system until it has seen one as large being freed. Faulting
    in the pages of each new Cholesky factor would take a quarter of a small fit's time.
    """
    np.empty(4_000_000)


@cache
def _n_cores() -> int:
    """The number of cores this process may use. In a container, BLAS may see far more."""
    return cpu_count()


def _work_alone() -> None:
    """Give this thread a team of one, so that it starts no helper threads."""
    own.team = Team(1, single_threaded_blas)


@contextmanager
def thread_map(n_jobs: int | None) -> Iterator[Mapper]:
    """Give an ordered ``map`` over `n_jobs` threads, each of which then works alone.

    The tasks last milliseconds and share large arrays, which is too fine a grain for joblib. Nor
    is joblib asked for the number, since under Dask it would count the whole cluster's cores.
    """
    n_threads = max(cpu_count() + 1 + n_jobs, 1) if n_jobs and n_jobs < 0 else n_jobs or 1
    if n_threads == 1:
        yield map
    else:
        with ThreadPoolExecutor(n_threads, initializer=_work_alone) as pool:

            def spread(function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
                """Map over the pool, but run a single task on the caller's thread and its team."""
                lists = [list(each) for each in arguments]
                return (pool.map if len(lists[0]) > 1 else map)(function, *lists)

            yield spread


class _Bar(tqdm):
    """A tqdm progress bar that starts no monitor thread and uses no multiprocessing lock."""

    monitor_interval = 0  # Otherwise even a silent bar leaves a thread running.


_Bar.set_lock(threading.RLock())  # The default lock fixes multiprocessing's start method.


def progress(verbose: int, title: str, total: int | None = None) -> tqdm:
    """A progress bar, silent unless `verbose`."""
    return _Bar(desc=title, total=total, disable=not verbose)


def progress_if_slow(items: list[Any], title: str) -> tqdm:
    """The items, with a progress bar once the wait is long enough to look like a hang."""
    return _Bar(items, desc=title, delay=_PATIENCE, leave=False)


@dataclass(frozen=True)
class Workers:
    """A fit's `map` over its threads, and a `tick` that advances its progress bar by one."""

    map: Mapper = map
    tick: Callable[[], object] = lambda: None


@contextmanager
def workers(n_jobs: int | None, verbose: int, title: str) -> Iterator[Workers]:
    """Open `n_jobs` threads and a progress bar, for the length of a ``with`` block."""
    with thread_map(n_jobs) as mapper, progress(verbose, title) as bar:
        yield Workers(mapper, bar.update)
