"""Compiling numeric loops, and caching them on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_INLINED = ("_linalg/blas.py", "_linalg/symbolic.py", "_model/matern.py", "_kernels.py")
"""Files that shape the kernels of other files. numba itself watches only a kernel's own."""


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a numeric loop on first use, cache it on disk and run it without the GIL."""
    fast = {"reassoc", "contract"}
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fast)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable, or there is no source.
        compiled._cache = _OptionalCache(function, _digest())
    return compiled


class _OptionalCache(FunctionCache):
    """What ``cache=True`` installs, except that a full disk or a damaged file costs only time."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        self._digest = digest

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), self._digest


@cache
def _digest() -> str:
    sources = ((Path(__file__).parent / name).read_bytes() for name in _INLINED)
    return hashlib.sha256(b"".join(sources)).hexdigest()
