"""Running the windows' fits, on any of joblib's backends."""

from collections.abc import Iterator
from typing import Protocol

from sklearn.utils.parallel import Parallel, delayed

from .._runtime import progress
from .task import Task, Window


class Store(Protocol):
    """Where finished windows are kept between runs."""

    def load(self, task: Task) -> Window | None: ...

    def save(self, task: Task, window: Window) -> None: ...


def run(
    tasks: dict[int, Task], store: Store | None, n_jobs: int | None, verbose: int
) -> dict[int, Window]:
    """Each task's window, from the store if it is there."""
    finished = {}
    with progress(verbose, "Windows", len(tasks)) as bar:
        for box, task in tasks.items():
            if store and (window := store.load(task)):
                finished[box] = window
                bar.update()
        waiting = {box: task for box, task in tasks.items() if box not in finished}
        for box, window in _as_completed(waiting, n_jobs):
            if store and window.estimator is not None:
                store.save(tasks[box], window)
            finished[box] = window
            bar.update()
    return finished


def _as_completed(tasks: dict[int, Task], n_jobs: int | None) -> Iterator[tuple[int, Window]]:
    slowest_first = sorted(tasks, key=lambda box: -len(tasks[box].y))
    parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    return parallel(delayed(_numbered)(box, tasks[box]) for box in slowest_first)


def _numbered(box: int, task: Task) -> tuple[int, Window]:
    """Run a task, and say which it was."""
    return box, task.run()
