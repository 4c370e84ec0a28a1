"""Compiling numeric loops, and caching them on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.registry import CPUDispatcher

from ._folders import ensure_writable

_INLINED = (
    "_linalg/blas.py",
    "_linalg/symbolic.py",
    "_model/matern.py",
    "_distribution/normal.py",
    "_kernels.py",
)
"""The files whose code is compiled into other files' kernels.

Their hash is part of every cache key, since numba watches only the file that defines a kernel.
"""


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a numeric loop on first use, cache it on disk and run it without the GIL.

    The kernels call BLAS by address and cannot run as Python. So unlike ``njit``, this compiles
    them even under NUMBA_DISABLE_JIT, which is meant for debugging other code.
    """
    options = {"nopython": True, "nogil": True, "error_model": "numpy"}
    compiled = CPUDispatcher(
        function, targetoptions=options | {"fastmath": {"reassoc", "contract"}}
    )
    with suppress(RuntimeError, OSError):  # No folder is writable, or there is no source.
        compiled._cache = _OptionalCache(function, _digest())
    return compiled


class _QuickProbe:
    """A mixin for numba's cache locators that gives up at once on an unwritable folder."""

    def ensure_cache_path(self: Any) -> None:
        ensure_writable(self.get_cache_path())


class _Folders(CompileResultCacheImpl):
    """numba's cache implementation, with `_QuickProbe` mixed into each of its locators."""

    _locator_classes: ClassVar = [
        type(locator.__name__, (_QuickProbe, locator), {})
        for locator in CompileResultCacheImpl._locator_classes
    ]


class _OptionalCache(FunctionCache):
    """The disk cache of ``cache=True``, but a full disk or a damaged file only costs time."""

    _impl_class = _Folders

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
    """The SHA-256 hash of the sources in `_INLINED`."""
    sources = ((Path(__file__).parent / name).read_bytes() for name in _INLINED)
    return hashlib.sha256(b"".join(sources)).hexdigest()
