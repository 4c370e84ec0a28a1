"""What a fit leaves behind, and its form in a pickle."""

from dataclasses import asdict, dataclass, field
from typing import Any

from .._inference.data import Data, Sites
from .._inference.predictor import Predictor
from .._mesh import Frame
from .._model.parameters import Parameter, Space
from .._typing import Array, Values
from .encoding import Encoding
from .inputs import Roles

FORMAT = 1
"""Raise this, and convert older states in `upgraded`, whenever a stored field changes."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A stored state of any released format, in the present one."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']}, but this version of "
            f"sklearn-typeg reads formats up to {FORMAT}. Upgrade the package."
        )
    return state


@dataclass
class Solution:
    """A fitted model in internal units."""

    encoding: Encoding
    data: Data
    model: dict[str, Any]
    """Plain data from which the estimator can rebuild its predictor."""
    space: Space
    x: Array
    beta: Array
    information: Array | None
    """On x, or on x and then beta; None until it is first needed."""
    predictor: Predictor | None = None
    """Never stored."""
    reported: list[str] = field(default_factory=list)
    """The names of the fitted attributes that are parameters."""

    @property
    def values(self) -> Values:
        return self.space.values(self.x)

    def plain(self) -> dict[str, Any]:
        return {
            "encoding": asdict(self.encoding),
            "data": asdict(self.data),
            "model": self.model,
            "parameters": {name: asdict(one) for name, one in self.space.parameters.items()},
            "x": self.x,
            "beta": self.beta,
            "information": self.information,
            "reported": self.reported,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Solution":
        encoding, data = plain["encoding"], plain["data"]
        parts = {"roles": Roles(**encoding["roles"]), "frame": Frame(**encoding["frame"])}
        return cls(
            Encoding(**encoding | parts),
            Data(**data | {"sites": Sites(**data["sites"])}),
            plain["model"],
            Space({name: Parameter(**one) for name, one in plain["parameters"].items()}),
            plain["x"],
            plain["beta"],
            plain["information"],
            reported=plain["reported"],
        )
