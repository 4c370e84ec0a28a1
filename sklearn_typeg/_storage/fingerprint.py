"""Bytes that identify an estimator and its data in any process and any release."""

import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache
from inspect import signature
from numbers import Real
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone

from .._mesh import Mesh

_WITHOUT_EFFECT = ("n_jobs", "verbose")
"""The arguments that do not change a fit's result, and so are no part of a fingerprint."""
_CACHED: Any = type(cache(len))
"""The type of a function that `functools.cache` has wrapped."""
_CLASS_BOOKKEEPING = (
    *("__dict__", "__weakref__", "__doc__", "__slotnames__", "__firstlineno__"),
    *("__annotate_func__", "__annotations_cache__"),  # They change with use, from Python 3.14.
)


def fingerprint(value: Any) -> Iterator[bytes]:
    """Yield bytes that identify an estimator, an array or any other value by its content.

    Arguments left at their defaults are skipped, so that adding one keeps old checkpoints valid. A
    value that cannot be identified raises whatever pickling it does.
    """
    if hasattr(value, "get_params") and not isinstance(value, type):
        defaults, given = signature(type(value)).parameters, value.get_params(deep=False)
        changed = {
            name: argument
            for name, argument in given.items()
            if name not in _WITHOUT_EFFECT
            and (
                name not in defaults
                or list(fingerprint(argument)) != list(fingerprint(defaults[name].default))
            )
        }
        yield from fingerprint([type(value).__name__, changed])
        if _is_the_users(type(value).__module__):
            yield _ByContent(type(value)).pickled
        if hasattr(value, "fit") and clone(value) is value:  # Frozen, so its fit counts too.
            yield _ByContent(value).pickled
    elif isinstance(value, Mesh):
        yield from fingerprint([value.nodes, value.cells, value.geometry])
    elif isinstance(value, Mapping):
        yield from fingerprint(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from fingerprint(item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        yield str(value.shape).encode() + np.nan_to_num(value.astype("<f8"), nan=np.inf).tobytes()
    elif value is None or isinstance(value, str | Real):
        yield f"{'s' if isinstance(value, str) else 'n'}{value}".encode()
    else:
        content = _ByContent(value)
        yield content.pickled if content.spelled_out else str(joblib.hash(value)).encode()


class _ByContent(pickle.Pickler):
    """A pickler for hashing only, which writes out any code that its name does not identify.

    Such code is the user's functions and classes, and any closure, with the values they refer to.
    `pickled` holds the bytes, and `spelled_out` says whether there was any such code.
    """

    def __init__(self, value: Any) -> None:
        super().__init__(file := io.BytesIO(), protocol=4)
        self.spelled_out = False
        self.dump(value)
        self.pickled = file.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return str, (value.__name__,)
        if isinstance(value, staticmethod | classmethod):
            return list, ([value.__func__],)
        if isinstance(value, property):
            return list, ([value.fget],)
        if isinstance(value, MappingProxyType):
            return dict, (dict(value),)
        if isinstance(value, _CACHED) and _is_the_users(value.__module__):  # It pickles by name.
            return list, ([value.__wrapped__],)
        if isinstance(value, CodeType):
            return list, ([value.co_code, value.co_consts, value.co_names, value.co_varnames],)
        if not isinstance(value, type | FunctionType):
            return NotImplemented
        if not (_is_the_users(value.__module__) or "<" in value.__qualname__):
            return NotImplemented
        self.spelled_out = True
        # As a list's items, the contents are pickled after it, and so may refer back to it.
        return list, (), None, iter(_contents(value))

    def persistent_id(self, value: Any) -> Any:
        """Stand in for a set by its sorted items, since their order differs between processes."""
        return sorted(map(repr, value)) if isinstance(value, set | frozenset) else None


def _contents(value: type | FunctionType) -> list[Any]:
    """The code and the values that decide the behaviour of a class or a function."""
    if isinstance(value, type):
        items = vars(value).items()
        members = [
            item for item in items if item[0] not in _CLASS_BOOKKEEPING and "_abc_" not in item[0]
        ]
        return [value.__bases__, members]
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    contents = [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if _is_the_users(value.__module__):
        names = sorted(set(_names(value.__code__)))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [
            x for x in used + cells if isinstance(x, ModuleType) and _is_the_users(x.__name__)
        ]
        contents += [
            used,
            [vars(module)[name] for module in modules for name in names if name in vars(module)],
        ]
    return contents


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code, and any code within it, mentions."""
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


@cache
def _is_the_users(module: str | None) -> bool:
    """Whether a module is the user's script, notebook or project, and not an installed library."""
    if (module or "").partition(".")[0] in {*sys.stdlib_module_names, __name__.partition(".")[0]}:
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    installed = [sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()]
    return not (file and module != "__main__" and any(map(Path(file).is_relative_to, installed)))
