"""What a fit is given, and what it gives back."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._description.base import Description
from .._mesh import Triangulation
from .._model.parameters import Space
from .._runtime import Workers, workers
from .._typing import Array, Values
from .data import Data
from .newton import Maximum
from .posterior import Mixing

Described = TypeVar("Described", bound=Description, covariant=True)

_LEAST_STARTING_STD = 0.02
"""Nearer zero the likelihood is too flat for a warm start to climb away."""
_VALUES_PER_TOL = 1000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit runs."""

    solver: str
    max_iter: int
    tol: float
    n_jobs: int | None
    verbose: int

    def workers(self, title: str) -> AbstractContextManager[Workers]:
        return workers(self.n_jobs, self.verbose, title)


@dataclass(frozen=True, kw_only=True)
class Problem(Generic[Described]):
    """A model to fit to data. `fixed` and `warm` hold values, or NaN, by parameter."""

    description: Described
    data: Data
    spherical: bool
    fixed: Values
    warm: Values
    mesh: Triangulation | int | None
    """The user's mesh or number of nodes, if any."""
    settings: Settings

    @property
    def tolerance(self) -> float:
        """Newton's `tol` is per thousand values, once there are more."""
        return self.settings.tol * max(1, self.data.n_values / _VALUES_PER_TOL)

    @property
    def start(self) -> Values:
        """The warm start, as Newton's method can use it."""
        spreads = self.warm.keys() & {"sigma", "nugget_std"}
        return self.warm | {x: np.maximum(self.warm[x], _LEAST_STARTING_STD) for x in spreads}


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A fitted model in internal units. It is all that prediction needs, and all that is stored."""

    description: Description
    data: Data
    space: Space
    x: Array
    beta: Array
    n_iter: int
    converged: bool
    log_likelihood: float | None = None
    information: Array | None = None
    """On x. A Gaussian fit has these two, and a type G fit the next two."""
    draws: list[Mixing] | None = None
    """For each replicate, v and u with one draw to a row."""
    r_hat: float | None = None

    @classmethod
    def at(cls, maximum: Maximum, description: Description, data: Data) -> "Solution":
        return cls(
            description=description,
            data=data,
            space=maximum.space,
            x=maximum.x,
            beta=maximum.beta,
            n_iter=maximum.n_iter,
            converged=bool(maximum.converged),
            log_likelihood=float(maximum.value),
            information=maximum.information,
        )

    @property
    def values(self) -> Values:
        return self.space.values(self.x)
