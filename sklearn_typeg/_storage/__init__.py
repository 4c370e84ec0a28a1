"""The stored formats of models and checkpoints. Nothing outside this package knows a stored key.

A state is ``{"format": n, "attributes": ..., "fitted": ...}``: the estimator's arguments and
public attributes as they are, and its fitted model as plain data, or None. An older state is
brought up to date one format at a time, as plain data, and then read like a new one.
"""

from inspect import signature
from typing import Any

from . import format1
from .schema import FITTED

FORMAT = 2
"""Raise this, and add a migration, whenever an older release could misread a state."""
_MIGRATIONS = {1: format1.upgraded}
AS_RELEASED: dict[str, Any] = dict.fromkeys(("anisotropy", "warp", "local_scale", "bounds"), False)
AS_RELEASED |= {"time": None, "domain": None}
"""For each argument added since the first release, the value that switches its feature off."""


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    public = dict(attributes)
    fitted = public.pop("_fitted", None)
    return {"format": FORMAT, "attributes": public, "fitted": fitted and FITTED.write(fitted)}


def attributes_of(state: dict[str, Any], estimator_class: type) -> dict[str, Any]:
    """An estimator's ``__dict__``, from a state of any released format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']}, but this version of "
            f"sklearn-typeg reads formats up to {FORMAT}. Upgrade the package."
        )
    for number in range(state["format"], FORMAT):
        state = _MIGRATIONS[number](state)
    added = AS_RELEASED.keys() & signature(estimator_class).parameters.keys()
    attributes = {name: AS_RELEASED[name] for name in added} | state["attributes"]
    return attributes | ({"_fitted": FITTED.read(state["fitted"])} if state["fitted"] else {})
