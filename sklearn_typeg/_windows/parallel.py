"""Running the windows' jobs through joblib or Dask, surviving dead workers and saving results."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from inspect import signature
from itertools import islice
from typing import Any, Protocol, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

from .._runtime import progress
from .task import Task, Window

_Result = TypeVar("_Result")
_IN_FLIGHT = 2
"""The number of jobs per worker that joblib hands out ahead."""
_POLL = 1
"""The seconds between checks on a Dask cluster."""
_DESERTED = 120
"""The seconds for which a Dask cluster may have no worker before the fit gives up."""
_KILLED = "KilledWorker: the window ended its process each time it ran, perhaps for lack of memory."


def in_order(jobs: Iterable[Callable[[], _Result]], n_jobs: int | None) -> list[_Result]:
    """Run jobs in parallel, and return their results in order. Any failure is raised."""
    return list(Parallel(n_jobs)(delayed(_configured)(get_config(), job) for job in jobs))


def as_completed(
    jobs: dict[int, Callable[[], _Result]], n_jobs: int | None
) -> Iterator[tuple[int, _Result | None]]:
    """Run jobs in parallel, and yield each job's key and result as it finishes.

    The result is None if the job kills its worker even when run alone. A dying worker takes other
    jobs with it, so those that were probably running are tried again one at a time.
    """
    waiting = {key: partial(_keyed, key, get_config(), job) for key, job in jobs.items()}
    while waiting:
        for key, result in _attempt(list(waiting.values()), n_jobs):
            del waiting[key]
            yield key, result
        for key in list(islice(waiting, _IN_FLIGHT * effective_n_jobs(n_jobs) if waiting else 0)):
            yield key, dict(_attempt([waiting.pop(key)], n_jobs)).get(key)


def _configured(config: dict[str, Any], job: Callable[[], _Result]) -> _Result:
    """Run a job under the caller's scikit-learn settings.

    scikit-learn's own ``Parallel`` does that too, but resets the warning filters of all threads.
    """
    with config_context(**config):
        return job()


def _keyed(key: int, config: dict[str, Any], job: Callable[[], _Result]) -> tuple[int, _Result]:
    return key, _configured(config, job)


def _attempt(jobs: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Run the jobs, and yield the results of those that finish despite any worker's death."""
    backend, _ = get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        yield from _on_dask(jobs, backend)
    elif backend.supports_return_generator:
        try:
            parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
            yield from parallel(delayed(job)() for job in jobs)
        except BrokenProcessPool as error:
            if error.__cause__ is not None:  # A worker that died leaves no traceback.
                cause = str(error.__cause__).strip("\n\"'").splitlines()[-1]
                raise ValueError(
                    f"A window could not be sent to or from a worker ({cause}). Define the trend "
                    "in a module that the workers can import, or use n_jobs=1."
                ) from error
    else:
        size = _IN_FLIGHT * effective_n_jobs(n_jobs)  # In rounds, so that checkpoints are saved.
        with Parallel(n_jobs, batch_size=1) as parallel:
            for start in range(0, len(jobs), size):
                yield from parallel(delayed(job)() for job in jobs[start : start + size])


def _on_dask(jobs: list[Any], backend: Any) -> Iterator[Any]:
    """Run the jobs on a Dask cluster, and yield the results of those that finish.

    This uses the client itself, since joblib never hears of a job that the scheduler gave up.
    """
    import distributed

    client, last_seen, patience = backend.client, time.monotonic(), backend.wait_for_workers_timeout
    if patience == signature(type(backend)).parameters["wait_for_workers_timeout"].default:
        patience = _DESERTED  # The default is too short for a cluster that is still starting.
    options = backend.submit_kwargs | {"pure": False}
    pending = {client.submit(_Opaque(job), **options) for job in jobs}
    try:
        with backend.retrieval_context():
            while pending:
                with suppress(TimeoutError):
                    distributed.wait(pending, _POLL, "FIRST_COMPLETED")
                for future in [future for future in pending if future.done()]:
                    pending.remove(future)
                    with suppress(distributed.KilledWorker):
                        yield future.result()
                if client.nthreads():
                    last_seen, patience = time.monotonic(), max(patience, _DESERTED)
                elif time.monotonic() - last_seen > patience:
                    raise TimeoutError(
                        f"The Dask cluster has had no worker for {patience:g} seconds. Restart it "
                        "and fit again; with checkpoint_dir, finished windows are kept."
                    )
    finally:
        client.cancel(list(pending))


class _Opaque:
    """A job that Dask does not take apart to look for its own collections."""

    def __init__(self, job: Callable[[], Any]) -> None:
        self._job, self.__name__ = job, "window"

    def __call__(self) -> Any:
        return self._job()


class Store(Protocol):
    """Where finished windows are kept between runs."""

    def load(self, task: Task) -> Window | None: ...

    def save(self, task: Task, window: Window) -> None: ...


def run(
    tasks: dict[int, Task], store: Store | None, n_jobs: int | None, verbose: int
) -> dict[int, Window]:
    """Fit each task's window, or load it from the store. Return the windows by box."""
    finished = {}
    with progress(verbose, "Windows", len(tasks)) as bar:
        for box, task in tasks.items():
            if store and (window := store.load(task)):
                finished[box] = window
                bar.update()
        slowest_first = sorted(tasks.keys() - finished.keys(), key=lambda box: -len(tasks[box].y))
        for box, window in as_completed({box: tasks[box].run for box in slowest_first}, n_jobs):
            window = window or Window(None, [], tasks[box].longitude, _KILLED)
            if store and window.estimator is not None:
                store.save(tasks[box], window)
            finished[box] = window
            bar.update()
    return finished
