"""Running the windows' fits, on any of joblib's backends."""

from typing import Protocol

from .._runtime import progress
from .parallel import as_completed
from .task import Task, Window

_KILLED = "KilledWorker: the window ended its process each time it ran, perhaps for lack of memory."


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
        slowest_first = sorted(tasks.keys() - finished.keys(), key=lambda box: -len(tasks[box].y))
        for box, window in as_completed({box: tasks[box].run for box in slowest_first}, n_jobs):
            window = window or Window(None, [], tasks[box].longitude, _KILLED)
            if store and window.estimator is not None:
                store.save(tasks[box], window)
            finished[box] = window
            bar.update()
    return finished
