"""What a fit is given, and what it gives back."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._description.base import Description
from .._description.parameters import FEW_VALUES
from .._mesh import Triangulation
from .._mesh.shore import Shore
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
_OVERFITTING = 2
"""How many times each parameter counts in `inflation`. Those of tails, skewness and
small nuggets overfit more than Akaike assumes: twice gave better held-out coverage, CRPS and
log scores on twenty real tasks."""
_LARGEST_SHARE = 1 / 3
"""At which the variance is doubled; with fewer values the correction means little."""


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
    restricted: bool = False
    trend_information: Array | None = None
    """The inverse of beta's covariance, where one posterior's tables do not give it."""
    draws_per_covariance: int = 1
    """How many successive draws take the covariance of w from the first of them."""
    errors: Array | None = None
    """What a heavy-tailed nugget took of each value, in typical differences between neighbours."""

    @classmethod
    def at(
        cls, maximum: Maximum, description: Description, problem: Problem[Description]
    ) -> "Solution":
        return cls(
            description=description,
            data=problem.data,
            restricted=problem.restricted,
            space=maximum.space,
            x=maximum.x,
            beta=maximum.beta,
            n_iter=maximum.n_iter,
            converged=bool(maximum.converged),
            log_likelihood=float(maximum.plain),
            information=maximum.information,
        )

    @property
    def values(self) -> Values:
        return self.space.values(self.x)

    @property
    def inflation(self) -> float:
        """The variance inflation of predictions, which allows for the error of the parameters.

        With k parameters fitted to n values, the squared error on new data exceeds what the fit
        expects by (n + k) / (n - k), Akaike's final prediction error. It matters for type G noise,
        and where coefficients use up values and are weighted by the fitted covariance.
        A local scale counts in any model. Leave-one-out and simulation are defined with the
        parameters held, and go without it.
        """
        count = self.description.scale_freedom
        if self.draws is not None or self.restricted:
            count += _OVERFITTING * self.space.size
        n_free = max(self.data.n_values - self.restricted * len(self.beta), 1)
        share = min(count / n_free, _LARGEST_SHARE)
        return (1 + share) / (1 - share)
