"""The result of a fit: its data, estimates and posterior draws, in internal units."""

from dataclasses import dataclass

from .._model.parameters import Space
from .._typing import Array, Values
from .data import Data
from .posterior import Mixing
from .shrinkage import RIDGE

_LARGEST_SHARE = 1 / 3
"""The cap on k / n in `inflation`, at which the variance is doubled.

With fewer values for each parameter the correction means little.
"""


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The data and the estimates of a fitted model."""

    data: Data
    space: Space
    x: Array
    """The estimates of the free parameters, on the optimiser's scale; `space` decodes them."""
    beta: Array
    n_iter: int
    converged: bool
    log_likelihood: float | None = None
    """The log-likelihood at the estimates. Only a Gaussian fit has one."""
    information: Array | None = None
    """The information matrix of x. Only a Gaussian fit has one."""
    draws: list[Mixing] | None = None
    """A type G fit's draws of the mixing variables: a `Mixing` per replicate, a draw per row.

    A series that is cut into stretches has a `Mixing` for each of those instead.
    """
    r_hat: float | None = None
    """A type G fit's largest split R-hat of any parameter."""
    restricted: bool = False
    trend_information: Array | None = None
    """The inverse of beta's covariance, where one posterior's tables do not give it."""
    draws_per_covariance: int = 1
    """How many successive draws take the covariance of w from the first of them."""
    errors: Array | None = None
    """Each value's residual under a heavy-tailed nugget, shape (n, p).

    The unit is the typical difference between neighbouring values.
    """
    scale_freedom: float = 0.0
    """The effective number of parameters in any local scale, and of prior variances."""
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
        The `scale_freedom` counts in any model. Leave-one-out and simulation are defined with the
        parameters held, and go without it.
        """
        count = self.scale_freedom
        if self.draws is not None or self.restricted:
            count += self.space.size
        n_flat = int((self.data.trend_prior[0] <= RIDGE).sum())
        n_free = max(self.data.n_values - self.restricted * n_flat, 1)
        share = min(count / n_free, _LARGEST_SHARE)
        return (1 + share) / (1 - share)
