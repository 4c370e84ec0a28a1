"""The end of a fit, in internal units."""

from dataclasses import dataclass

from .._model.parameters import Space
from .._typing import Array, Values
from .data import Data
from .posterior import Mixing

_OVERFITTING = 2
"""How many times each parameter counts in `inflation`. Those of tails, skewness and
small nuggets overfit more than Akaike assumes: twice gave better held-out coverage, CRPS and
log scores on twenty real tasks."""

_LARGEST_SHARE = 1 / 3
"""At which the variance is doubled; with fewer values the correction means little."""


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The data and the estimates of a fitted model."""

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
    scale_freedom: float = 0.0
    """The number of parameters that any local scale is worth."""
    own_mesh: bool = False
    """Whether the mesh was built in the fit, and so reaches well beyond the data."""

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
        count = self.scale_freedom
        if self.draws is not None or self.restricted:
            count += _OVERFITTING * self.space.size
        n_free = max(self.data.n_values - self.restricted * len(self.beta), 1)
        share = min(count / n_free, _LARGEST_SHARE)
        return (1 + share) / (1 - share)
