"""Importing the libraries of the ``geo`` extra, only when they are used."""

from importlib import import_module
from typing import Any


def geo_library(name: str, purpose: str) -> Any:
    """Import the library `name`, or raise an ImportError saying that `purpose` needs it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name}. Install it, or the 'geo' extra of sklearn-typeg."
        ) from error
