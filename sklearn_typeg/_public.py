"""Pickling the public classes under their public names, so that the private modules can move."""

import sys
from typing import Any, SupportsIndex


def _blank(name: str) -> Any:
    """An empty instance of a public class. Pickles call this as ``sklearn_typeg._blank``."""
    return object.__new__(getattr(sys.modules[_blank.__module__], name))


_blank.__module__ = __name__.partition(".")[0]


def reduce_publicly(self: Any, protocol: SupportsIndex) -> Any:
    """The ``__reduce_ex__`` of a public class."""
    name = type(self).__name__
    if getattr(sys.modules[_blank.__module__], name, None) is not type(self):
        return object.__reduce_ex__(self, protocol)  # A user's subclass.
    return _blank, (name,), self.__getstate__()
