"""Finding out whether a folder can be written to."""

import os
import uuid
from pathlib import Path


def ensure_writable(folder: str | os.PathLike[str]) -> None:
    """Create the folder if need be, and raise an OSError unless a file can be written in it.

    This avoids `tempfile`, which on Windows would try two billion names in a folder that denies
    access.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    probe = Path(folder) / f"{uuid.uuid4().hex}.partial"
    probe.touch()
    probe.unlink()
