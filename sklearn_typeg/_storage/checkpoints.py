"""Finished windows on disk."""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Iterator, Mapping
from inspect import signature
from numbers import Real
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .._mesh import Mesh
from .._windows.task import Task, Window
from .schema import WINDOW

_HEADER = b"sklearn-typeg window 1\n"
_WITHOUT_EFFECT = ("n_jobs", "verbose")


class Checkpoints:
    """Implements `Store`: one file per window, named by a digest of its rows and settings.

    A file is the header, a SHA-256 of that digest and the payload, and the payload. So a file
    that is cut short, damaged, or renamed from another run never passes for a result.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise ValueError(
                f"checkpoint_dir={folder!r} is not a writable folder ({error}). Choose another."
            ) from error

    def load(self, task: Task) -> Window | None:
        key = _key(task)
        if not (path := self._folder / f"{key}.window").is_file():
            return None
        content = path.read_bytes()
        payload = content[len(_HEADER) + hashlib.sha256().digest_size :]
        return WINDOW.read(pickle.loads(payload)) if content == _sealed(key, payload) else None

    def save(self, task: Task, window: Window) -> None:
        key = _key(task)
        partial = self._folder / f"{key}.{os.getpid()}.partial"
        partial.write_bytes(_sealed(key, pickle.dumps(WINDOW.write(window), protocol=4)))
        partial.replace(self._folder / f"{key}.window")


def _key(task: Task) -> str:
    """A digest of all that decides a task's result."""
    rows = task.rows
    parts = [
        task.estimator,
        task.trend,
        rows.spatial,
        rows.trend,
        task.y,
        task.y_err,
        task.longitude,
    ]
    return hashlib.sha256(b"\0".join(_canonical(parts))).hexdigest()[:32]


def _sealed(key: str, payload: bytes) -> bytes:
    """The content of a file."""
    return _HEADER + hashlib.sha256(key.encode() + payload).digest() + payload


def _canonical(value: Any) -> Iterator[bytes]:
    """Bytes that identify a value in any process and any release.

    Arguments left at their defaults are skipped, so that adding one keeps old checkpoints valid.
    """
    if hasattr(value, "get_params"):
        defaults, given = signature(type(value)).parameters, value.get_params(deep=False)
        changed = {
            name: one
            for name, one in given.items()
            if name not in _WITHOUT_EFFECT
            and (
                name not in defaults
                or list(_canonical(one)) != list(_canonical(defaults[name].default))
            )
        }
        yield from _canonical([type(value).__name__, changed])
    elif isinstance(value, Mesh):
        yield from _canonical([value.nodes, value.cells, value.geometry])
    elif isinstance(value, Mapping):
        yield from _canonical(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _canonical(item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        yield str(value.shape).encode() + np.nan_to_num(value.astype("<f8"), nan=np.inf).tobytes()
    elif value is None or isinstance(value, str | Real):
        yield f"{'s' if isinstance(value, str) else 'n'}{value}".encode()
    else:
        yield str(joblib.hash(value)).encode()
