"""Warnings that point at the user's own line of code, and can be collected thread by thread."""

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from sklearn.exceptions import ConvergenceWarning

_OURS = (__package__, "contextlib")

Collected = dict[str, type[Warning]]
"""Collected warnings: the category of each distinct message."""
_collected: ContextVar[Collected | None] = ContextVar("collected", default=None)
"""Where `warn` puts this package's warnings within `collecting`; otherwise None."""
_foreign: ContextVar[Collected | None] = ContextVar("foreign", default=None)
"""Where other libraries' warnings go within `collecting_all`; otherwise None."""


class TotalWarning(UserWarning):
    """A law does not keep the total of its own data."""


class NoStructureWarning(UserWarning):
    """The data look like independent noise."""


class PeakWarning(UserWarning):
    """An isolated value was taken for an error of measurement."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on behalf of the nearest caller outside this package."""
    if (collected := _collected.get()) is not None:
        collected[message] = category
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(iteration: str, remedy: str) -> None:
    """Say that an inner iteration, which `max_iter` does not govern, has met its limit."""
    warn(
        f"{iteration} did not converge, so the results may be inexact. {remedy}", ConvergenceWarning
    )


class _Collector:
    """A stand-in for a warning filter's message pattern, which records the messages it sees.

    It matches only in a thread that is within `collecting_all`, and so leaves other threads alone.
    ``catch_warnings`` would swap state that all threads share.
    """

    pattern = "(?!)"
    """A regular expression that never matches, for code that copies filters to another process."""

    def match(self, message: str) -> bool:
        if (collected := _foreign.get()) is not None:
            collected.setdefault(message, UserWarning)
        return collected is not None


_FILTER = ("ignore", _Collector(), Warning, None, 0)
_lock = threading.Lock()


@contextmanager
def collecting() -> Iterator[Collected]:
    """Collect this package's warnings in this thread, instead of showing them."""
    collected: Collected = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def collecting_all() -> Iterator[Collected]:
    """Collect all warnings in this thread, from any library, instead of showing them.

    Other libraries' warnings may lose their category, and be recorded as UserWarning.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # Then each thread has its own filters.
        with (
            collecting() as collected,
            warnings.catch_warnings(action="always", record=True) as log,
        ):
            yield collected
        collected |= {str(entry.message): entry.category for entry in log or ()}
        return
    filters: Any = warnings.filters
    with collecting() as collected:
        token = _foreign.set(collected)
        with _lock:
            filters.insert(0, _FILTER)
        try:
            yield collected
        finally:
            with _lock, suppress(ValueError):  # The filters may have been reset meanwhile.
                filters.remove(_FILTER)
            _foreign.reset(token)
