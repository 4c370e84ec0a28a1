"""The threads that one call shares its work among.

Work is split in a way that depends on the problem alone, and results are combined in a fixed
order, so they do not depend on the number of threads.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(eq=False)
class _Batch:
    """The jobs of one `Team.map`."""

    function: Callable[[Any], Any]
    items: list[Any]
    within: tuple["_Batch", ...]
    """The batches that this one is nested in, outermost first. A job of the last began it."""
    begun: int = 0
    """The number of items that some thread has taken."""
    results: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, BaseException] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        return len(self.results) + len(self.errors) == len(self.items)


class Team:
    """The calling thread and up to `size` - 1 helpers, which start when there is work for them.

    A job may itself call `map`, as in a recursion over a tree. An executor's threads would then
    wait idly for one another. Here a thread that waits works on whatever it is waiting for.
    """

    def __init__(self, size: int, context: AbstractContextManager[Any]) -> None:
        """Make a team of up to `size` threads, whose helpers each run inside `context`."""
        self.size, self._context = size, context
        self._helpers: list[threading.Thread] = []
        self._open: list[_Batch] = []
        self._changed, self._closed = threading.Condition(), False

    def map(self, function: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
        """Apply `function` to the items in parallel, and give the results in the items' order.

        If any jobs fail, the error of the earliest item is raised once all have finished.
        """
        if self.size == 1 or len(items) < 2:
            return [function(item) for item in items]
        batch = _Batch(function, items, own.within)
        with self._changed:
            self._open.append(batch)
            if len(self._helpers) < self.size - 1:
                self._hire(len(items) - 1)
            self._changed.notify_all()
        self._work(batch)
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        return [batch.results[index] for index in range(len(items))]

    def close(self) -> None:
        """Drop any jobs that have not begun, as after Ctrl-C, and wait for the helpers."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()

    def _hire(self, wanted: int) -> None:
        """Start up to `wanted` more helper threads, within the team's size."""

        def help_out() -> None:
            own.team = self
            with self._context:
                self._work(None)

        for _ in range(min(wanted, self.size - 1 - len(self._helpers))):
            self._helpers.append(threading.Thread(target=help_out, daemon=True))
            self._helpers[-1].start()

    def _work(self, awaited: _Batch | None) -> None:
        """Run jobs until a batch is finished, or else until the team is closed."""
        outer = own.within
        while job := self._next(awaited):
            (batch, index), outcomes = job, job[0].results
            own.within = (*batch.within, batch)
            try:
                outcome = batch.function(batch.items[index])
            except Exception as error:
                outcome, outcomes = error, batch.errors
            finally:
                own.within = outer
            with self._changed:
                outcomes[index] = outcome
                self._changed.notify_all()
            del job, batch, outcome, outcomes  # Free these before a wait that may be long.
        if awaited is not None and not awaited.finished:
            raise RuntimeError("The call was interrupted.")

    def _next(self, awaited: _Batch | None) -> tuple[_Batch, int] | None:
        """Wait for a job, as a batch and an index; None if `awaited` ends or the team closes.

        A thread that awaits a batch takes only jobs of that batch, or of batches nested in it. The
        oldest such batch comes first, since its jobs are the largest.
        """
        with self._changed:
            while not (self._closed or (awaited and awaited.finished)):
                for batch in self._open:
                    if awaited in (None, batch, *batch.within):
                        batch.begun += 1
                        if batch.begun == len(batch.items):
                            self._open.remove(batch)
                        return batch, batch.begun - 1
                self._changed.wait(1.0)  # An endless wait would not see Ctrl-C on Windows.
        return None


class _Own(threading.local):
    """Each thread's team, if it has one, and the batches whose job it is running."""

    team: Team | None = None
    within: tuple[_Batch, ...] = ()


own = _Own()
"""The calling thread's team and enclosing batches. Each thread sees its own values."""


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map `function` over the items on the calling thread's team, or serially if it has none."""
    return own.team.map(function, list(items)) if own.team else list(map(function, items))


def team_size() -> int:
    """The number of threads in the calling thread's team, or 1 if it has none."""
    return own.team.size if own.team else 1


def together(*calls: Callable[[], Any], worthwhile: bool = True) -> list[Any]:
    """Run independent calls in parallel, and give their results in order.

    Unless `worthwhile`, they run in turn, since short calls would only contend for the GIL.
    """
    return in_parallel(lambda call: call(), calls) if worthwhile else [call() for call in calls]
