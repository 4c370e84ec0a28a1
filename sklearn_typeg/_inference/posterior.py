"""The Gaussian distribution of the weights, given the data and the mixing variables."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._model.field import Field
from .._typing import Array
from .censored import censored_site
from .errors import Errors
from .observations import Observations, block_roots, times_blocks
from .shrinkage import RIDGE
from .trend import Trend


class Mixing(NamedTuple):
    """The mixing variables: v for each row of K and u for each block of the nugget.

    Any imputed censored values go with them.
    """

    v: Array
    u: Array
    imputed: Array | None = None
    """The imputed censored values, or None to take them as they stand in the data."""

    def row(self, draw: int) -> "Mixing":
        """A single draw, from a `Mixing` whose arrays hold one draw to a row."""
        return Mixing(
            self.v[draw], self.u[draw], None if self.imputed is None else self.imputed[draw]
        )


class Weights(NamedTuple):
    """Weights w, and the centred noises that they imply."""

    w: Array
    innovation: Array
    """The centred driving noise, K w - mu (v - h)."""
    residual: Array
    """The centred error: y - B beta - A w, less the nugget's mean given u."""


class Posterior:
    """The normal law of w given y, v and u, with precision Q = K' V^-1 K + A' R^-1 A.

    y and R are the family's working data and their error covariance, and V is the diagonal
    covariance of the driving noise. By default the mixing variables v and u are at their means,
    which is the Gaussian model.
    """

    def __init__(
        self, field: Field, observations: Observations, mixing: Mixing | None = None
    ) -> None:
        model, operator, seen = field.model, field.model.operator, observations
        self.field, self.observations = field, observations
        self.mixing = mixing or Mixing(operator.h, np.ones(len(seen.rows)))
        self.shift, self.variance = model.noise.moments(field.values, self.mixing.v)

        self.errors = Errors(field)
        self.working = self.errors.working(seen, self.mixing.u, self.mixing.imputed)
        precision = operator.gram.product(field.matrix.data, 1 / self.variance)
        self.factor = operator.cholesky.factor(precision + seen.precision(self.working.precision))
        self._covariance: Array | None = None

    def weigh(self, vectors: Array) -> Array:
        """Multiply vectors over the values by the errors' precision R^-1."""
        return times_blocks(self.working.precision, vectors)

    def smooth(self, vectors: Array) -> Array:
        """Q^-1 A' R^-1 times `vectors`: w's posterior mean for such data, with centred noises."""
        return self.factor.solve(self.observations.transposed @ self.weigh(vectors))

    def solve(self, vectors: Array) -> Array:
        """Sigma^-1 times vectors, where Sigma is the covariance of y given v and u."""
        return self.weigh(vectors - self.observations.projector @ self.smooth(vectors))

    def mean(self, beta: Array) -> Weights:
        """The posterior mean of w at these trend coefficients, with the noises that it implies."""
        seen = self.observations
        load = seen.transposed @ self.weigh(
            self.working.y - seen.design @ beta - self.working.offset
        )
        if self.field.model.noise.outputs:
            load += self.field.transposed @ (self.shift / self.variance)
        return self.weights(self.factor.solve(load), beta)

    def weights(self, w: Array, beta: Array) -> Weights:
        """Pair any weights w with the innovation and the residual that they imply."""
        seen = self.observations
        residual = self.working.y - seen.design @ beta - self.working.offset - seen.projector @ w
        return Weights(w, self.field.matrix @ w - self.shift, residual)

    def simulate(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` data sets, as columns, with mean zero and the covariance Sigma."""
        seen, std = self.observations, np.sqrt(self.variance)
        w = self.field.prior.field(std[:, None] * rng.standard_normal((len(std), count)))
        roots = block_roots(self.working.covariance, seen.measured)
        return seen.projector @ w + times_blocks(roots, rng.standard_normal((len(seen.y), count)))

    def log_likelihood(self, mean: Weights) -> float:
        """The log-likelihood log p(y | v, u), at the beta that gave the posterior `mean`."""
        prior = self.field.prior.log_det + np.log(self.field.model.operator.h / self.variance).sum()
        misfit = mean.innovation**2 @ (1 / self.variance) + mean.residual @ self.weigh(
            mean.residual
        )
        constant = self.observations.measured.sum() * np.log(2 * np.pi)
        return float(prior - self.factor.log_det - self.working.log_det - misfit - constant) / 2

    @property
    def covariance(self) -> Array:
        """The posterior covariance of w on Q's sparsity pattern: the selected inverse of Q.

        It is cached by hand, since Python 3.11's `cached_property` would lock all threads.
        """
        if self._covariance is None:
            self._covariance = self.factor.selected_inverse()
        return self._covariance

    @property
    def value_precisions(self) -> Array:
        """The diagonal of Sigma^-1, by block: each value's precision given all the others."""
        weight = self.working.precision
        explained = self.observations.covariances(self.covariance)
        return (weight - weight @ explained @ weight).diagonal(0, 1, 2)

    def without_imputation(self, mean: Weights) -> "Posterior":
        """The posterior in which an imputed value weighs only as much as its bound tells.

        Together, the bounds tell at least that the values do not cross them. So the coefficients
        that have no prior may move a typical value by only about half of its depth.
        """
        seen, censored = self.observations, self.observations.censored
        if seen.bounds is None or not len(censored):
            return self
        side, variance = seen.side[censored], 1 / self.value_precisions.ravel()[censored].clip(1e-6)
        expected = self.working.y[censored] - variance * self.weigh(mean.residual)[censored]
        depth, known = (
            side * (expected - seen.bounds[censored, (side + 1) // 2]),
            seen.known.flatten(),
        )
        per_coefficient = len(censored) / max(np.sum(seen.prior[0] <= RIDGE), 1)
        most = max(per_coefficient / 4, 1) * (depth**2 + variance)
        known[censored] += np.minimum(censored_site(depth, variance)[1], most)
        vaguer = replace(seen, known=known.reshape(seen.known.shape))
        return Posterior(self.field, vaguer, self.mixing)

    @cached_property
    def gain(self) -> Array:
        """Minus the derivative of w's posterior mean in beta, shape (weights, coefficients)."""
        return self.smooth(self.observations.design)

    def of_trend(self, beta: Array) -> Weights:
        """The posterior mean of w if the data were B beta, and the noises were centred."""
        residuals, innovations = self._design_noises
        return Weights(self.gain @ beta, innovations @ beta, residuals @ beta)

    @property
    def solved_design(self) -> Array:
        """Sigma^-1 B, shape (values, coefficients)."""
        return self.weigh(self._design_noises[0])

    @cached_property
    def trend_information(self) -> Array:
        """B' Sigma^-1 B, as a sum of squares of the two noises that the columns of B imply.

        Taken as B' times `solve(B)`, it would be a small difference of large terms wherever the
        nugget is small, and rounding could make it negative.
        """
        residuals, innovations = self._design_noises
        weighed = innovations / self.variance[:, None]
        return residuals.T @ self.solved_design + innovations.T @ weighed

    def trend_score(self) -> Array:
        """The gradient of `log_likelihood` in beta, at beta = 0.

        Like `trend_information`, it is formed from the two noises to avoid cancellation.
        """
        (residuals, innovations), data = (
            self._design_noises,
            self.mean(np.zeros(self.gain.shape[1])),
        )
        weighed = data.innovation / self.variance
        return residuals.T @ self.weigh(data.residual) + innovations.T @ weighed

    @cached_property
    def _design_noises(self) -> tuple[Array, Array]:
        """The residuals and the innovations that the columns of B would imply as data."""
        seen = self.observations
        return seen.design - seen.projector @ self.gain, self.field.matrix @ self.gain


def trend_terms(posteriors: list[Posterior]) -> tuple[Array, Array]:
    """The information on beta and its score at zero, from the data of all replicates."""
    information = np.sum([posterior.trend_information for posterior in posteriors], axis=0)
    return information, np.sum([posterior.trend_score() for posterior in posteriors], axis=0)


def trend_of(posteriors: list[Posterior]) -> Trend:
    """The posterior of beta, given the data and the mixing variables of all replicates."""
    return Trend.under(posteriors[0].observations.prior, *trend_terms(posteriors))
