"""What every description of a model tells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._mesh import Elements, Triangulation
from .._model.dependence import correlation_matrix, correlation_of
from .._model.field import FieldModel
from .._model.nugget import Nugget
from .._typing import Array, Values
from .units import Units, in_internal_units, is_optional_std, refuse_unless_zero


@dataclass(frozen=True, kw_only=True)
class Description(ABC):
    """The structure of a model, without the values of its parameters.

    An estimator makes one from its arguments. The fit gives back a copy that also has whatever
    was chosen from the data, such as the mesh.
    """

    nugget: Nugget
    mesh: Triangulation | None = None
    own_mesh: bool = False
    """Whether the mesh was built in the fit, and so reaches well beyond the data."""

    @abstractmethod
    def field_units(self, units: Units) -> Values:
        """The user's value of one internal unit of each attribute of the field that can be held."""

    @abstractmethod
    def as_parameters(self, values: Values) -> Values:
        """Rearrange values that are named and shaped like attributes into the model's own."""

    @abstractmethod
    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        """The field's parameters as the user sees them. `covariance` is its own at one site."""

    @abstractmethod
    def summary_lines(self) -> list[str]: ...

    def choices(self) -> dict[str, bool]:
        """Whether the model has each of its optional parts."""
        return {}

    def standard_errors(self) -> Values:
        """Of those attributes that were estimated before the fit, and held in it."""
        return {}

    def n_piloted(self) -> float:
        """How many parameters those are."""
        return 0

    @property
    def scale_freedom(self) -> float:
        """The number of parameters that any local scale is worth."""
        return 0.0

    def axis_ranges(self, range_: Array, values: Values) -> Array | None:
        """The range along each coordinate, if the model can be anisotropic."""
        return None

    def holding(self, fixed: Values) -> Self:
        """The model that these held parameters imply, or an error if it cannot have them."""
        if not self.nugget.correlated:
            refuse_unless_zero(fixed, "nugget_rho", "Use nugget='correlated'.")
        return self

    def inward(self, given: Mapping[str, Any], units: Units) -> Values:
        """The model's parameters from values given by attribute name, in the user's units."""
        return self.as_parameters(in_internal_units(given, self._all_units(units)))

    def warm_start(self, estimates: Values, units: Units) -> Values:
        """The same from an earlier fit's estimates, less those that only restate others."""
        names = estimates.keys() & self._all_units(units).keys() - {"range", "correlation"}
        start = {name: estimates[name] for name in names}
        for name in filter(is_optional_std, names):  # An absent part says nothing of its size.
            start[name] = np.where(start[name] == 0, np.nan, start[name])
        return self.inward(start, units)

    def outward(self, values: Values, units: Units, covariance: Array) -> Values:
        """The attributes of the field and the nugget, in the user's units."""
        return self.field_attributes(values, units, covariance) | {
            "correlation": correlation_of(covariance),
            "nugget_std": units.like_y(values["nugget_std"] * units.scale),
            "nugget_correlation": correlation_matrix(values["nugget_rho"], units.n_outputs),
        }

    def _all_units(self, units: Units) -> Values:
        pure = np.ones((units.n_outputs, units.n_outputs))
        return self.field_units(units) | {"nugget_std": units.scale, "nugget_correlation": pure}


@dataclass(frozen=True, kw_only=True)
class MeshDescription(Description):
    """A model of the form K w = noise, y = B beta + A w + nugget."""

    @abstractmethod
    def build(self, elements: Elements) -> FieldModel:
        """The model on the finite elements of its mesh."""

    def adapted_to(self, values: Values) -> Self | None:
        """The model rebuilt for these estimates, or None if it suits them as it is."""
        return None

    @property
    def fitted_mesh(self) -> Triangulation:
        assert self.mesh is not None, "The mesh is chosen in the fit."
        return self.mesh
