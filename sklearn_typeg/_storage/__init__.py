"""The stored formats of models and checkpoints. Nothing outside this package knows a stored key.

A state is ``{"format": n, "attributes": ..., "fitted": ...}``: the estimator's arguments and public
attributes as they are, and its fitted model as plain data, or None. "times" says how its dates were
read, and a type G model adds "deferred", the data of its Gaussian fit. An older state is brought up
to date one format at a time, as plain data, and then read like a new one.
"""

import copyreg
from inspect import signature
from typing import Any

from .._specification import AnySpecification, Specification, SpecificationByOutput
from . import format1, format2, format3
from .records import Codec
from .schema import DEFERRED, FITTED, SPECIFICATION, TIMES

FORMAT = 4
"""The present format's number.

Raise it, and add a migration, whenever an older release could misread a state.
"""
_MIGRATIONS = {1: format1.upgraded, 2: format2.upgraded, 3: format3.upgraded}
AS_RELEASED: dict[str, Any] = dict.fromkeys(("anisotropy", "warp", "local_scale", "bounds"), False)
AS_RELEASED |= {"time": None, "period": None, "domain": None, "effects": "linear"}
AS_RELEASED |= {"family": "normal", "exposure": None, "specification": None}
"""The value that switches off each argument added since the first release.

An estimator that was stored without such an argument is loaded with this value.
"""


STATE: dict[str, Codec] = {"_fitted": FITTED, "_deferred": DEFERRED, "_times": TIMES}
"""The private attributes that a fit leaves on an estimator, each with its codec."""


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state to store, from an estimator's ``__dict__``."""
    public = {name: value for name, value in attributes.items() if name not in STATE}
    private = {
        name[1:]: x.write(attributes[name]) for name, x in STATE.items() if name in attributes
    }
    return {"format": FORMAT, "attributes": public, "fitted": None} | private


def attributes_of(state: dict[str, Any], estimator_class: type) -> dict[str, Any]:
    """An estimator's ``__dict__``, from a state of any released format."""
    _check_format(state)
    for number in range(state["format"], FORMAT):
        state = _MIGRATIONS[number](state)
    added = AS_RELEASED.keys() & signature(estimator_class).parameters.keys()
    attributes = {name: AS_RELEASED[name] for name in added} | state["attributes"]
    private = {name: x.read(state[name[1:]]) for name, x in STATE.items() if state.get(name[1:])}
    return attributes | private


def _check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']}, but this version of "
            f"sklearn-typeg reads formats up to {FORMAT}. Upgrade the package."
        )


def _stored_specification(state: dict[str, Any]) -> Any:
    """Read a specification from its state. Pickles find this function in `sklearn_typeg` itself."""
    _check_format(state)
    return SPECIFICATION.read(state["specification"])


def _reduced(specification: AnySpecification) -> Any:
    """Reduce a specification for pickle, to plain data with a format number."""
    return _stored_specification, (
        {"format": FORMAT, "specification": SPECIFICATION.write(specification)},
    )


_stored_specification.__module__ = __name__.partition(".")[0]
copyreg.pickle(Specification, _reduced)
copyreg.pickle(SpecificationByOutput, _reduced)
