"""Holding the weakly determined coefficients of beta during a type G ascent.

Each coefficient costs a solve in every iteration. One that the data say little of barely affects
the noise's parameters, so the ascent holds it. It has its place in the final posterior all the
same.

A coefficient with f degrees of freedom, held at its estimate, would leave the share (1 - f)^2 of
the variance along its column, where the noise has the share 1 - f. So it is held only
1 / (1 + sqrt(1 - f)) of the way from its prior mean to its estimate, which leaves the right share.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.field import Field
from ..._typing import Array
from ..gibbs import sweep_with_trend
from ..likelihood import GaussianLikelihood
from ..newton import Maximum
from ..observations import Observations
from .stochastic import Ascent

_LEAST_FREEDOM = 0.25
"""The effective degrees of freedom below which the ascent holds a coefficient."""
_MOST_MOVING = 25
"""The most shrunken coefficients that move in the ascent."""
_SWEEPS = 8
"""The Gibbs sweeps that estimate all of beta after an ascent that held some strong coefficients."""
_FIRM = 1e8
"""The prior precision that holds the factor on the held coefficients' sum at one."""


@dataclass(frozen=True)
class Holding:
    """The map between beta and the ascent's shorter vector of coefficients.

    That vector has the `moving` coefficients and then, if any are held, a factor on their sum.
    """

    beta: Array
    """The Gaussian estimate of beta."""
    moving: Array
    held: Array
    """The values at which the other coefficients are held, with zeros for the `moving` ones."""
    holds_strong: bool = False
    """Whether any held coefficient is well determined, and so is estimated again afterwards."""

    @classmethod
    def of(cls, gaussian: Maximum) -> "Holding":
        """Hold what the Gaussian fit shows to be weakly determined."""
        point, beta = gaussian.point, gaussian.beta
        if not (isinstance(point, GaussianLikelihood) and point.working.shrinkage):
            return cls(beta, np.ones(len(beta), bool), 0 * beta)
        freedom, centre = point.trend_freedom.clip(0, 1), point.working.trend_prior[1]
        moving, is_shrunk = freedom > _LEAST_FREEDOM, ~point.working.is_flat
        ranked = np.flatnonzero(moving & is_shrunk)[np.argsort(-freedom[moving & is_shrunk])]
        moving[ranked[_MOST_MOVING:]] = False
        held = (centre + (beta - centre) / (1 + np.sqrt(1 - freedom))) * ~moving
        return cls(beta, moving, held, len(ranked) > _MOST_MOVING)

    @property
    def start(self) -> Array:
        """The ascent's coefficients at the Gaussian estimate."""
        return self.beta if self.moving.all() else np.append(self.beta[self.moving], 1.0)

    def reduced(self, seen: Observations) -> Observations:
        """The observations with the design and the prior of the ascent's coefficients."""
        if self.moving.all():
            return seen
        design = np.c_[seen.design[:, self.moving], seen.design @ self.held]
        return replace(seen, design=design, prior=np.c_[seen.prior[:, self.moving], [_FIRM, 1.0]])

    def whole(self, ascent: Ascent, replicates: list[Observations]) -> Ascent:
        """An ascent in terms of the whole of beta, with its chains on the whole `replicates`."""
        size, count = len(ascent.x), int(self.moving.sum())
        beta, betas = self.beta.copy(), np.tile(self.beta, (*ascent.trace.shape[:2], 1))
        beta[self.moving] = ascent.beta[:count]
        betas[..., self.moving] = ascent.trace[..., size : size + count]
        chains = [
            [replace(chain, observations=seen) for chain, seen in zip(path, replicates)]
            for path in ascent.chains
        ]
        trace = np.concatenate([ascent.trace[..., :size], betas], axis=-1)
        return replace(ascent, beta=beta, trace=trace, chains=chains)

    def released(self, ascent: Ascent, field: Field) -> Array:
        """The estimate of beta at the end of a `whole` ascent, under the type G noise."""
        if not self.holds_strong:
            return ascent.beta
        return np.mean(
            [sweep_with_trend(ascent.chains[0], field)[1].beta for _ in range(_SWEEPS)], 0
        )
