"""Checkpoints: fitted windows saved on disk, so that an interrupted fit can resume."""

import hashlib
import os
import pickle
import uuid
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle

from .._folders import ensure_writable
from .._warnings import warn
from .._windows.task import Task, Window
from . import FORMAT
from .fingerprint import fingerprint
from .schema import WINDOW

_HEADER = b"sklearn-typeg window 1\n"


class Checkpoints:
    """A `Store` with one file per window, named by a digest of its rows and settings.

    A file is the header, a SHA-256 of that digest and the payload, and the payload. So a file
    that is cut short, damaged, or renamed from another run never passes for a result.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder, self._warned = Path(folder), False
        self._keys: dict[int, str] = {}
        self._formats: set[int | None] = set()
        try:
            ensure_writable(self._folder)
        except OSError as error:
            raise ValueError(
                f"checkpoint_dir={folder!r} is not a writable folder ({error}). Choose another."
            ) from error

    def load(self, task: Task) -> Window | None:
        """The task's saved window, or None if there is none.

        The key for `save` is taken here, since running the task may change objects that it refers
        to.
        """
        if (key := self._key(task)) is None:
            return None
        self._keys[id(task)] = key
        return self._read(key) or self._read_earlier(task)

    def _read(self, key: str) -> Window | None:
        """The window saved under this key; None if its file is missing or damaged."""
        if not (path := self._folder / f"{key}.window").is_file():
            return None
        content = path.read_bytes()
        payload = content[len(_HEADER) + hashlib.sha256().digest_size :]
        if content != _sealed(key, payload):
            return None
        stored = pickle.loads(payload)
        self._note_format(stored.get("format"))
        return WINDOW.read(stored)

    def _note_format(self, number: int | None) -> None:
        """Record a window's format, and warn if the windows come from different releases.

        Windows from before format 4 have no number.
        """
        self._formats.add(number)
        if len(self._formats) > 1:
            self._warn_once(
                "checkpoint_dir holds windows that an earlier release fitted, by methods that "
                "differ from those of the other windows. Empty the folder to fit them all alike."
            )

    def _read_earlier(self, task: Task) -> Window | None:
        """The window of a task with dependence="triangular", under its key of format 1 or 2.

        That value was then the default, and so had no part in a key.
        """
        if not _is_triangular(task.estimator):
            return None
        key = self._key(replace(task, estimator=copy(task.estimator)._with(dependence=None)))
        window = self._read(key) if key else None
        return window if window and _is_triangular(window.estimator) else None

    def save(self, task: Task, window: Window) -> None:
        """Write a window atomically, under the key that `load` took. A failure only warns."""
        if (key := self._keys.get(id(task))) is None:
            return
        partial = self._folder / f"{key}.{uuid.uuid4().hex}.partial"
        self._note_format(FORMAT)
        stored = (WINDOW.write(window) or {}) | {"format": FORMAT}
        try:
            partial.write_bytes(_sealed(key, cloudpickle.dumps(stored, protocol=4)))
            partial.replace(self._folder / f"{key}.window")
        except (OSError, pickle.PicklingError, TypeError) as error:
            partial.unlink(missing_ok=True)
            self._warn_once(f"A window could not be saved ({error}), and a later fit will redo it.")

    def _key(self, task: Task) -> str | None:
        """A digest of all that decides a task's result; None, with a warning, if there is none."""
        rows, models = task.rows, [task.estimator, task.trend]
        parts = [*models, rows.spatial, rows.trend, task.y, task.y_err, task.longitude]
        try:
            return hashlib.sha256(b"\0".join(fingerprint(parts))).hexdigest()[:32]
        except (
            pickle.PicklingError,
            TypeError,
            AttributeError,
            ValueError,
            RecursionError,
        ) as error:
            self._warn_once(
                f"checkpoint_dir is not used, since the trend refers to something that cannot be "
                f"compared between runs ({error}). Keep files and connections out of its code."
            )
            return None

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def _is_triangular(estimator: Any) -> bool:
    return estimator is not None and estimator.get_params().get("dependence") == "triangular"


def _sealed(key: str, payload: bytes) -> bytes:
    """The content of a checkpoint file: the header, a checksum, and the payload."""
    return _HEADER + hashlib.sha256(key.encode() + payload).digest() + payload
