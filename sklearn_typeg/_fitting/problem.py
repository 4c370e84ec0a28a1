"""What a fit is given, and what it gives back."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np

from .._families.family import Family
from .._inference.data import Data
from .._inference.newton import Maximum
from .._inference.prediction.predictor import Predictor
from .._inference.solution import Solution
from .._mesh import Triangulation
from .._mesh.shore import Shore
from .._model.parameters import FEW_VALUES
from .._runtime import Workers, workers
from .._specification import AnyField, Specification
from .._terms.local_scale import LocalScale
from .._typing import Values

_LEAST_STARTING_STD = 0.02
"""Nearer zero the likelihood is too flat for a warm start to climb away."""
_VALUES_PER_TOL = 1000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit runs."""

    title: str = "The fit"
    """What a warning calls it."""
    solver: str = "auto"
    max_iter: int = 100
    tol: float = 1e-3
    """The tolerance of Newton's method."""
    ascent_tol: float = 0.2
    n_chains: int = 1
    n_draws: int | None = None
    random_state: Any = None
    """These four are for a model that is fitted by sampling."""
    n_jobs: int | None = None
    verbose: int = 0

    def workers(self, title: str) -> AbstractContextManager[Workers]:
        return workers(self.n_jobs, self.verbose, title)


@dataclass(frozen=True, kw_only=True)
class Problem(Generic[AnyField]):
    """A model to fit to data. `fixed` and `warm` hold values, or NaN, by parameter."""

    specification: Specification[AnyField]
    data: Data
    spherical: bool
    restricted: bool
    """Whether to maximise the restricted likelihood; see `trend`."""
    fixed: Values
    warm: Values
    mesh: Triangulation | int | None
    """The user's mesh or number of nodes, if any."""
    settings: Settings
    pilot: Values | None = None
    """The estimates of the pilot fit, if there has been one."""
    shore: Shore | None = None
    divisible: bool = False
    """Whether a series that is too long for one factorisation may be cut into stretches."""

    @property
    def field(self) -> AnyField:
        return self.specification.field

    @property
    def family(self) -> Family:
        return self.specification.family

    @property
    def tolerance(self) -> float:
        """Newton's `tol` is per thousand values, once there are more."""
        return self.settings.tol * max(1, self.data.n_values / _VALUES_PER_TOL)

    @property
    def keeps_field(self) -> bool:
        """Whether the values are too few, though not all equal, to be taken for noise."""
        varies = (np.nanmax(np.abs(self.data.y), axis=0) > 0.5).all()
        return bool(varies and self.data.measured_rows.sum() < FEW_VALUES)

    @property
    def start(self) -> Values:
        """The warm start, as Newton's method can use it."""
        spreads = self.warm.keys() & {"sigma", "nugget_std"}
        return self.warm | {x: np.maximum(self.warm[x], _LEAST_STARTING_STD) for x in spreads}

    def solution(self, specification: Specification[Any], **found: Any) -> Solution:
        """The solution of the data under the final `specification`, with what the fit has found."""
        scales = (one for one in specification.choices if isinstance(one, LocalScale))
        return Solution(
            data=self.data,
            restricted=self.restricted,
            scale_freedom=sum(one.freedom for one in scales),
            own_mesh=not isinstance(self.mesh, Triangulation),
            **found,
        )

    def solution_at(self, maximum: Maximum, specification: Specification[Any]) -> Solution:
        """The solution at a maximum of the Gaussian likelihood."""
        return self.solution(
            specification,
            space=maximum.space,
            x=maximum.x,
            beta=maximum.beta,
            n_iter=maximum.n_iter,
            converged=bool(maximum.converged),
            log_likelihood=float(maximum.plain),
            information=maximum.information,
        )


class Solved(NamedTuple):
    """The end of a fit. The predictor could be rebuilt from the rest, but is at hand."""

    specification: Specification[Any]
    solution: Solution
    predictor: Predictor
