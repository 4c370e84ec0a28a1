"""A fit's input (`Problem`, with its `Settings`) and its result (`Solved`)."""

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
"""The least sigma or nugget standard deviation of a warm start, in internal units. Nearer zero the
likelihood is too flat for the optimiser to climb away."""
_VALUES_PER_TOL = 1000
"""The number of values beyond which Newton's tolerance grows in proportion to the data."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit runs: its solver, tolerances, sampling effort and threads."""

    title: str = "The fit"
    """The fit's name in a warning, such as that of the estimator's class."""
    solver: str = "auto"
    max_iter: int = 100
    tol: float = 1e-3
    """The tolerance of Newton's method, as a gain in log-likelihood."""
    ascent_tol: float = 0.2
    """The tolerance of a type G model's stochastic ascent, as a gain in log-likelihood."""
    n_chains: int = 1
    """The number of Gibbs chains of a type G model."""
    n_draws: int | None = None
    """The number of draws of a type G model's mixing variables. None leaves it to the sampler."""
    random_state: Any = None
    """The seed or generator for a model that is fitted by sampling."""
    n_jobs: int | None = None
    verbose: int = 0

    def workers(self, title: str) -> AbstractContextManager[Workers]:
        return workers(self.n_jobs, self.verbose, title)


@dataclass(frozen=True, kw_only=True)
class Problem(Generic[AnyField]):
    """A specification, with the data in internal units and all else that its fit needs."""

    specification: Specification[AnyField]
    data: Data
    spherical: bool
    restricted: bool
    """Whether to maximise the restricted likelihood; see `_inference.trend`."""
    fixed: Values
    """The held values by parameter, with NaN for entries that are to be estimated."""
    warm: Values
    """An earlier fit's estimates by parameter, with NaN for entries that have none."""
    mesh: Triangulation | int | None
    """The user's mesh or number of nodes, if any."""
    settings: Settings
    pilot: Values | None = None
    """The estimates of the pilot fit, if there has been one."""
    shore: Shore | None = None
    divisible: bool = True
    """Whether a long series may be cut into stretches. The Gaussian start of type G may not be."""
    has_given_errors: bool = False
    """Whether the user gave the standard deviation of every value's error."""

    @property
    def field(self) -> AnyField:
        return self.specification.field

    @property
    def family(self) -> Family:
        return self.specification.family

    @property
    def tolerance(self) -> float:
        """The tolerance of Newton's method: `tol`, per thousand values if there are more."""
        return self.settings.tol * max(1, self.data.n_values / _VALUES_PER_TOL)

    @property
    def keeps_field(self) -> bool:
        """Whether the field is kept without a test against pure noise.

        It is kept if the rows are too few for that test, and no output is constant.
        """
        varies = (np.nanmax(np.abs(self.data.y), axis=0) > 0.5).all()
        return bool(varies and self.data.measured_rows.sum() < FEW_VALUES)

    @property
    def knows_errors(self) -> bool:
        """Whether each value's error follows from its law, as a count's does, or was given."""
        if self.family.is_propagated:
            return self.family.is_discrete
        return self.has_given_errors

    @property
    def start(self) -> Values:
        """The warm start, with sigma and the nugget raised far enough from zero to move."""
        spreads = self.warm.keys() & {"sigma", "nugget_std"}
        return self.warm | {x: np.maximum(self.warm[x], _LEAST_STARTING_STD) for x in spreads}

    def solution(self, specification: Specification[Any], **found: Any) -> Solution:
        """A `Solution` for these data and the final `specification`, with the `found` estimates."""
        scales = (choice for choice in specification.choices if isinstance(choice, LocalScale))
        n_variances = self.data.shrinkage.n_variances if self.data.shrinkage else 0
        return Solution(
            data=self.data,
            restricted=self.restricted,
            scale_freedom=sum(scale.freedom for scale in scales) + n_variances,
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
    """The result of a fit. The predictor could be rebuilt from the rest, but is already at hand."""

    specification: Specification[Any]
    solution: Solution
    predictor: Predictor
