"""How much sampling a type G fit is worth."""

from dataclasses import dataclass

import numpy as np

from ..._description.type_g import TypeGField
from ..problem import Problem

_SPECIFIED_CHECK, _AUTOMATIC_CHECK, _EARLIEST_CHECK = 100, 50, 30
"""Iterations. Shorter runs leave the estimates, and then the predictions, dependent on the seed."""
_VALUES_PER_TOL = 200
"""The same error of the estimates, in standard errors, matters ever less to the predictions as
the values grow in number. So beyond this many, an automatic model stops sooner."""
_FEWEST_DRAWS, _MOST_DRAWS, _STORED_NUMBERS = 40, 100, 400_000
"""The default number of draws falls between these as they come to fill that much memory."""
_SMALL = 4000
"""Weights. Below this many, sweeps are cheap enough to keep only some of them."""
_SPECIFIED_THINNING, _AUTOMATIC_THINNING, _PER_COVARIANCE = 3, 2, 3


@dataclass(frozen=True)
class SamplerSettings:
    max_iter: int
    first_check: float
    """The iteration from which on the ascent may stop."""
    tol: float
    n_draws: int
    thinning: int
    """Sweeps for each draw."""
    per_covariance: int
    """Successive draws that are alike enough to share one selected inverse."""
    draws_trend: bool
    """Whether the draws for prediction include beta, which costs a solve for each coefficient."""

    @classmethod
    def of(
        cls, problem: Problem[TypeGField], n_weights: int, n_draws: int | None
    ) -> "SamplerSettings":
        """An automatic model is there for its predictions, and any other for its estimates too."""
        size, automatic = n_weights * problem.data.n_replicates, problem.description.automatic
        ease = max(problem.data.n_values / _VALUES_PER_TOL, 1) if automatic else 1
        first_check = (_AUTOMATIC_CHECK if automatic else _SPECIFIED_CHECK) / np.sqrt(ease)
        affordable = int(np.clip(_STORED_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        return cls(
            max_iter=problem.settings.max_iter,
            first_check=max(first_check, _EARLIEST_CHECK),
            tol=ease * problem.settings.tol,
            n_draws=n_draws or affordable,
            thinning=1
            if size >= _SMALL
            else _AUTOMATIC_THINNING
            if automatic
            else _SPECIFIED_THINNING,
            draws_trend=problem.restricted and not automatic,
            per_covariance=_PER_COVARIANCE if size >= _SMALL else 1,
        )
