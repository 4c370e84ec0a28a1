"""How much sampling a type G fit is worth."""

from dataclasses import dataclass

import numpy as np

from ..data import Data
from ..gibbs import PER_COVARIANCE

_USUAL_CHECK, _EARLIEST_CHECK = 50, 20
"""Iterations. Shorter runs leave the estimates, and then the predictions, dependent on the seed."""
_VALUES_PER_TOL = 200
"""The same error of the estimates, in standard errors, matters ever less to the predictions as
the values grow in number. So beyond this many, the ascent stops sooner."""
_FEWEST_DRAWS, _MOST_DRAWS, _STORED_NUMBERS = 40, 100, 400_000
"""The default number of draws falls between these as they come to fill that much memory."""
_ERROR = 0.05
"""The Monte Carlo error of the predicted means to aim at, as a share of their spread."""
_MOST_THINNING, _MOST_WORK = 8, 32_000
"""Sweeps for each draw, and those times the weights."""


@dataclass(frozen=True)
class Plan:
    """Of the draws for prediction."""

    n_draws: int
    thinning: int = 1
    """Sweeps for each draw."""

    @property
    def per_covariance(self) -> int:
        """Successive draws that are alike enough to share one selected inverse."""
        return PER_COVARIANCE if self.thinning == 1 and self.n_draws >= _FEWEST_DRAWS else 1


@dataclass(frozen=True)
class SamplerSettings:
    max_iter: int
    first_check: float
    """The iteration from which on the ascent may stop."""
    tol: float
    ease: float
    """Errors average out over a large map, so it may have this many times fewer sweeps."""
    least: Plan
    most: Plan

    @classmethod
    def of(
        cls, data: Data, n_weights: int, max_iter: int, tol: float, n_draws: int | None
    ) -> "SamplerSettings":
        """The settings for a field that has so many weights in each replicate of the data."""
        size = n_weights * data.n_replicates
        ease = max(data.n_values / _VALUES_PER_TOL, 1)
        most = n_draws or int(np.clip(_STORED_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        return cls(
            max_iter=max_iter,
            first_check=max(_USUAL_CHECK / np.sqrt(ease), _EARLIEST_CHECK),
            tol=ease * tol,
            ease=ease,
            least=Plan(n_draws or _FEWEST_DRAWS),
            most=Plan(most, int(np.clip(_MOST_WORK // size, 1, _MOST_THINNING))),
        )

    def plan(self, n_done: int, error: float) -> Plan:
        """For chains whose Monte Carlo error was this, after so many sweeps in all."""
        n_sweeps = n_done * (error / _ERROR) ** 2
        n_draws = int(np.clip(n_sweeps, self.least.n_draws, self.most.n_draws))
        thinning = np.ceil(n_sweeps / self.ease / self.most.n_draws)
        return Plan(n_draws, int(np.clip(thinning, self.least.thinning, self.most.thinning)))
