"""The gradient of log p(y | v, u), with w integrated out, and its average information.

For a Gaussian model this is the exact score. For a type G model its mean over the posterior of
v and u is the score, by Fisher's identity (Bolin and Wallin 2020, equation 17).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._linalg import outer_entries
from .._mesh import rows_of
from .._model.field import Field
from .._model.parameters import tangent
from .._typing import Array, Values
from .observations import times_blocks
from .posterior import Posterior, Weights


class Tangents:
    """Derivatives of K's coefficients and of the noise's parameters, a row per free parameter."""

    def __init__(self, field: Field, probe: Values) -> None:
        model = field.model
        self.coefficients = tangent(model.operator.coefficients(probe))
        self._field, self.probe = field, probe
        if model.noise.outputs:
            self.skew = model.noise.skew(tangent(probe["mu"]))
            self.log_eta = tangent(probe["eta"]) / field.values["eta"]

    @cached_property
    def log_det(self) -> Array:
        """The gradient of the prior precision's log-determinant, which takes selected inverses."""
        return self._field.prior.log_det_gradient(self.probe)


class Slopes(NamedTuple):
    """Derivatives of the log-likelihood in the entries of K and in the noises' variances."""

    matrix: Array
    """The derivative in each stored entry of K."""
    variance: Array
    """The derivative in the driving noise's variance, for each row of K."""
    blocks: Array
    """The derivative in each entry of the blocks of the errors' covariance R."""
    centred: bool
    """Whether `matrix` includes the derivative of log |K|, which gives each entry mean zero."""


class Score:
    """The terms that one replicate adds to the log-likelihood's gradient and information."""

    def __init__(self, posterior: Posterior, mean: Weights, tangents: Tangents) -> None:
        self._posterior, self._mean, self._tangents = posterior, mean, tangents
        self._model, self._seen = posterior.field.model, posterior.observations
        self._operator = self._model.operator
        self._z = mean.innovation / posterior.variance
        self._alpha = posterior.weigh(mean.residual)

    def gradient(self, slopes: Slopes) -> Array:
        """The log-likelihood's gradient in the free parameters, from `slopes` by the chain rule."""
        operator, tangents, (d_offset, d_blocks) = self._operator, self._tangents, self._of_errors
        gradient = tangents.coefficients @ (operator.basis @ slopes.matrix)
        gradient += d_offset @ self._alpha + np.tensordot(d_blocks, slopes.blocks, 3)
        if not slopes.centred:
            gradient += tangents.log_det / 2
        if self._model.noise.outputs:
            d_shift, d_variance = self._of_noise
            gradient += d_shift @ self._z + d_variance @ slopes.variance
            gradient += tangents.log_eta @ self._eta_effects[1]
        return gradient

    def slopes(self, trend_root: Array | None = None) -> Slopes:
        """The exact `Slopes`, from the selected inverse of the posterior precision.

        Given `trend_root`, a square root of beta's covariance, they are the restricted
        likelihood's. The errors of beta then add to the covariances of w and of the residuals.
        """
        posterior, covariance, z = self._posterior, self._posterior.covariance, self._z
        explained = self._seen.covariances(covariance)
        if trend_root is not None:
            moved = posterior.gain @ trend_root
            covariance = covariance + self._operator.pattern.outer(moved)
            errors = self._seen.design @ trend_root - self._seen.projector @ moved
            errors = errors.reshape(*explained.shape[:2], -1)
            explained = explained + errors @ errors.swapaxes(1, 2)
        matrix, variance = posterior.field.matrix, posterior.variance
        product, spread = self._operator.gram.times(matrix.data, covariance)
        rows, precision = self._operator.entry_rows, posterior.working.precision
        alpha = self._alpha.reshape(precision.shape[:2])
        if precision.shape[1] == 1:
            explained = precision**2 * explained
        else:
            explained = precision @ explained @ precision
        return Slopes(
            matrix=-(z[rows] * self._mean.w[matrix.indices] + product / variance[rows]),
            variance=(z**2 + (spread / variance - 1) / variance) / 2,
            blocks=(alpha[:, :, None] * alpha[:, None, :] - precision + explained) / 2,
            centred=False,
        )

    def sampled_slopes(
        self, n_probes: int, rng: np.random.Generator, trend_root: Array | None = None
    ) -> Slopes:
        """An unbiased estimate of the `slopes` that needs solves alone, and no selected inverse.

        The score is a quadratic form in the data, less its expectation. The expectation is
        estimated from `n_probes` data sets simulated given v and u, which adds a variance of the
        Fisher information over `n_probes`.
        """
        posterior, seen = self._posterior, self._seen
        data, weights = posterior.simulate(n_probes, rng), np.full(n_probes, -1 / n_probes)
        means = posterior.smooth(data)
        if trend_root is not None:
            data = np.hstack([data, seen.design @ trend_root])
            means = np.hstack([means, posterior.gain @ trend_root])
            weights = np.append(weights, np.ones(trend_root.shape[1]))
        matrix = posterior.field.matrix
        z = np.vstack([self._z, (matrix @ means).T / posterior.variance])
        alpha = np.vstack([self._alpha, posterior.weigh(data - seen.projector @ means).T])
        w, weights = np.vstack([self._mean.w, means.T]), np.append(1.0, weights)
        alpha = alpha.reshape(len(alpha), *seen.output.shape)
        return Slopes(
            matrix=-outer_entries(matrix, weights[:, None] * z, w),
            variance=weights @ z**2 / 2,
            blocks=np.einsum("k,kbi,kbj->bij", weights, alpha, alpha) / 2,
            centred=True,
        )

    def by_region(self, slopes: Slopes, of_row: Array, of_block: Array, count: int) -> Array:
        """Split the gradient, in the free parameters and then beta, among `count` regions.

        The result has shape (count, parameters). The slopes must be centred. `of_row` and
        `of_block` give the region of each row of K and of each block of R.
        """
        operator, tangents, (d_offset, d_blocks) = self._operator, self._tangents, self._of_errors

        def regions(labels: Array, weights: Array) -> sparse.csr_array:
            return rows_of(weights[:, None], labels[:, None], count)

        values = regions(np.repeat(of_block, self._seen.output.shape[1]), self._alpha)
        entries = operator.basis @ regions(of_row[operator.entry_rows], slopes.matrix)
        shares = tangents.coefficients @ entries.toarray() + d_offset @ values
        shares += (d_blocks * slopes.blocks).sum(axis=(2, 3)) @ np.eye(count)[of_block]
        if self._model.noise.outputs:
            d_shift, d_variance = self._of_noise
            shares += (d_shift * self._z + d_variance * slopes.variance) @ np.eye(count)[of_row]
            shares[:, 0] += tangents.log_eta @ self._eta_effects[1]
        return np.vstack([shares, self._seen.design.T @ values]).T

    @property
    def data_gradient(self) -> Array:
        """The log-likelihood's gradient in the values y."""
        return -self._alpha

    def trend_gradient(self) -> Array:
        """The log-likelihood's gradient in beta."""
        return self._seen.design.T @ self._alpha

    def information(self, with_trend: bool = False) -> Array:
        """The average information in the free parameters, and then in beta if `with_trend`.

        It is d' Sigma^-1 d / 2, with columns d = (d Sigma) Sigma^-1 (y - E y) + sqrt(2) d E y. Its
        expectation is the Fisher information given v and u, and it needs solves only.
        """
        directions = self._field_directions() + self._error_directions()
        information = directions.T @ self._posterior.solve(directions) / 2
        if with_trend:
            cross = directions.T @ self._posterior.solved_design / np.sqrt(2)
            trend = self._posterior.trend_information
            information = np.block([[information, cross], [cross.T, trend]])
        if self._model.noise.outputs:
            log_eta = self._tangents.log_eta
            free = slice(len(log_eta))
            information[free, free] += (log_eta * self._eta_effects[2]) @ log_eta.T
        return (information + information.T) / 2

    def quadratic_slopes(self) -> Array:
        """The derivatives of a' Sigma a in the free parameters, for a = Sigma^-1 (y - E y)."""
        tangents, basis = self._tangents.coefficients, self._operator.basis
        matrix, rows = self._posterior.field.matrix, self._operator.entry_rows
        slopes = -2 * tangents @ (basis @ (self._z[rows] * self._mean.w[matrix.indices]))
        alpha = self._alpha.reshape(self._seen.output.shape)
        return np.asarray(slopes + np.einsum("xbij,bi,bj->x", self._of_errors[1], alpha, alpha))

    def _field_directions(self) -> Array:
        """The field's share of the columns d of `information`."""
        field, variance, z = self._posterior.field, self._posterior.variance, self._z
        noise = np.zeros((len(self._tangents.coefficients), len(z)))
        load = np.zeros((len(noise), len(self._mean.w)))
        for i, coefficients in enumerate(self._tangents.coefficients):
            if coefficients.any():
                d_matrix = self._model.operator.matrix(coefficients)
                noise[i], load[i] = -(d_matrix @ self._mean.w), -(d_matrix.T @ z)
        if self._model.noise.outputs:
            d_shift, d_variance = self._of_noise
            noise += d_variance * z + np.sqrt(2) * d_shift
        rhs = load.T + field.transposed @ (noise / variance).T
        active, directions = rhs.any(axis=0), np.zeros((len(self._alpha), len(noise)))
        if active.any():
            directions[:, active] = self._seen.projector @ field.prior.solve(
                rhs[:, active], variance
            )
        return directions

    def _error_directions(self) -> Array:
        """The errors' share of the columns d of `information`."""
        d_offset, d_blocks = self._of_errors
        spread = [times_blocks(blocks, self._alpha) for blocks in d_blocks]
        return (np.reshape(spread, d_offset.shape) + np.sqrt(2) * d_offset).T

    @cached_property
    def _eta_effects(self) -> tuple[Array, Array, Array]:
        return self._model.noise.eta_effects(self._posterior.field.values, self._posterior.mixing.v)

    @cached_property
    def _of_noise(self) -> tuple[Array, Array]:
        """The derivatives of the driving noise's mean and variance in the free parameters."""
        noise, posterior = self._model.noise, self._posterior
        d_v = self._tangents.log_eta @ self._eta_effects[0]
        skew = noise.skew(posterior.field.values["mu"])
        return self._tangents.skew * (posterior.mixing.v - noise.h) + skew * d_v, d_v

    @cached_property
    def _of_errors(self) -> tuple[Array, Array]:
        """The derivatives of the errors' mean and covariance blocks in the free parameters."""
        posterior = self._posterior
        return posterior.errors.tangents(self._seen, posterior.mixing.u, self._tangents.probe)
