"""The errors e of the working data, y = m + e, about the linear predictor m = B beta + A w.

They are a nugget, which may be heavy tailed, and any known errors. Given the nugget's mixing
variables u, and the censored values that `gibbs` imputes, the data are Gaussian.
"""

from typing import NamedTuple

import numpy as np

from .._model.field import Field
from .._model.parameters import tangent
from .._typing import Array, Values
from .observations import Observations, block_roots, invert_blocks, times_blocks

_FEWEST_COMPONENTS = 64
"""The fewest normals in a predictive mixture: enough to trace a heavy-tailed nugget's shape."""
GOLDEN = (np.sqrt(5) - 1) / 2
"""The golden ratio's fraction.

Its multiples spread evenly over the unit interval, with successive ones far apart.
"""


class Working(NamedTuple):
    """Data y that are normal, with the mean m + `offset` and a block-diagonal covariance R."""

    y: Array
    offset: Array
    covariance: Array
    precision: Array
    log_det: float


class Errors:
    """The law of the errors e (the nugget and any known errors) at one set of parameters."""

    def __init__(self, field: Field) -> None:
        self._field, self._nugget, self._values = field, field.model.nugget, field.values

    def working(self, seen: Observations, u: Array, imputed: Array | None) -> Working:
        """The Gaussian working data given u, with any `imputed` values for the censored ones."""
        y = seen.y
        if imputed is not None:
            y = y.copy()
            y[seen.censored] = imputed
        offset, covariance = self.moments(seen, u)
        return Working(y, offset.ravel(), covariance, *invert_blocks(covariance, seen.measured))

    def moments(self, seen: Observations, u: Array) -> tuple[Array, Array]:
        """The mean and the covariance of each block of e given u, with any known errors."""
        known = seen.known[:, :, None] * np.eye(seen.known.shape[1])
        return self._skew(seen) * (u[:, None] - 1), u[:, None, None] * self._blocks(seen) + known

    def tangents(self, seen: Observations, u: Array, probe: Values) -> tuple[Array, Array]:
        """The derivatives of the errors' mean and of R's blocks, a row for each free parameter.

        The quantiles of u are held, so u moves with the tail parameter.
        """
        nugget = self._nugget
        d_blocks = seen.blocks(tangent(nugget.covariance(probe)))
        shape = (len(d_blocks), len(seen.y))
        if not nugget.heavy_tailed:
            return np.zeros(shape), d_blocks
        eta, d_eta = self._eta(seen, self._values), tangent(self._eta(seen, probe))
        d_u = (d_eta / eta * nugget.law.drift(u, eta, np.ones(1)))[:, :, None]
        d_offset = seen.entries(tangent(nugget.skew(probe))) * (u - 1)[:, None]
        d_blocks = d_blocks * u[:, None, None] + d_u[..., None] * self._blocks(seen)
        return (d_offset + self._skew(seen) * d_u).reshape(shape), d_blocks

    def sample_u(
        self,
        seen: Observations,
        u: Array,
        working: Working,
        residual: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the nugget's mixing variables, given the `residual` of `working` at the last u."""
        if not self._nugget.heavy_tailed:
            return u
        blocks, skew, shape = self._blocks(seen), self._skew(seen), seen.output.shape
        if seen.known.any():  # Take off a draw of the known error, by conditioning a prior one.
            known, normals = seen.known.ravel(), rng.standard_normal((2, len(residual)))
            roots = np.sqrt(u)[:, None, None] * block_roots(blocks, seen.measured)
            part = np.sqrt(known) * normals[1]
            rest = residual - part - times_blocks(roots, normals[0])
            residual = residual - (part + known * times_blocks(working.precision, rest))
        xi = residual.reshape(shape) + skew * u[:, None]
        precision, _ = invert_blocks(blocks, seen.measured)
        a, b = ((x * times_blocks(precision, x.ravel()).reshape(shape)).sum(1) for x in (skew, xi))
        eta, count = self._eta(seen, self._values), seen.measured.sum(axis=1)
        return self._nugget.law.sample_given(eta, np.ones(len(b)), count, a, np.abs(b), rng)

    def single_priors(self, seen: Observations, blocks: Array) -> tuple[Array, Array]:
        """The nugget scale of each of some single-valued `blocks`, and the prior of its u.

        The priors are rows of `Law.table`, in units of those scales.
        """
        output, ones = seen.output[blocks, 0], np.ones(len(blocks))
        stds = self._values["nugget_std"][output] * seen.scale[blocks, 0]
        eta, mu = (self._values.get(x, ones)[output] for x in ("nugget_eta", "nugget_mu"))
        return stds, self._nugget.law.table(eta, ones, mu, seen.known[blocks, 0] / stds**2)

    def prior_u(self, seen: Observations, rng: np.random.Generator) -> Array:
        """Draw each block's u from its prior. A normal nugget has u = 1."""
        u = np.ones(len(seen.rows))
        heavy = self._nugget.heavy_tailed
        return self._nugget.law.sample(self._eta(seen, self._values), u, rng) if heavy else u

    def simulate(self, seen: Observations, m: Array, u: Array, rng: np.random.Generator) -> Array:
        """Draw new values at the training rows, given the linear predictor m and u."""
        offset, covariance = self.moments(seen, u)
        error = times_blocks(block_roots(covariance, seen.measured), rng.standard_normal(len(m)))
        return (m + error + offset.ravel()) * seen.measured.ravel()

    def variance(self, scale: Array) -> Array:
        """The nugget variance of new values, shape (n, p), at the local `scale` of their rows."""
        return scale**2 * self._nugget.total_variance(self._values)

    def draws(self, scale: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw the nuggets of new values at their rows' local `scale`, shape (n, p, count)."""
        errors = self._nugget.sample(self._values, len(scale) * count, rng)
        return scale[..., None] * errors.reshape(len(scale), count, -1).swapaxes(1, 2)

    def predictive(self, scale: Array, means: Array, variances: Array) -> tuple[Array, Array]:
        """Add the nugget to a mixture of equally likely normals for m, to give one for y.

        Means and variances have shape (n, p, draws). A heavy-tailed nugget may add components.
        """
        n_draws = means.shape[-1]
        if not self._nugget.heavy_tailed:
            return means, variances + self.variance(scale)[..., None]
        repeats = -(-_FEWEST_COMPONENTS // n_draws)
        shifts, extra = self._nugget.components(self._values, repeats * n_draws)
        means, variances = np.tile(means, repeats), np.tile(variances, repeats)
        return with_strata(
            means, variances, scale[..., None] * shifts, scale[..., None] ** 2 * extra
        )

    def _blocks(self, seen: Observations) -> Array:
        return seen.blocks(self._field.nugget_covariance)

    def _skew(self, seen: Observations) -> Array:
        return seen.entries(self._nugget.skew(self._values))

    def _eta(self, seen: Observations, values: Values) -> Array:
        """The tail parameter of each block."""
        return values["nugget_eta"][..., self._nugget.owner[seen.output[:, 0]]]


def with_strata(
    means: Array, variances: Array, shifts: Array, extra: Array, turn: float = GOLDEN
) -> tuple[Array, Array]:
    """The means and variances of a normal mixture for the sum of two independent mixtures.

    The first has `means` and `variances`. The second has `shifts` and `extra`, with its components
    in order of size. Neighbouring components of the first are paired with distant ones of the
    second, by multiples of `turn`. Each further sum needs another `turn`.
    """
    total = sum(x.var(axis=-1) for x in (means, shifts)) + (variances + extra).mean(axis=-1)
    strata = np.argsort(np.arange(means.shape[-1]) * turn % 1)
    means, variances = means + shifts[..., strata], variances + extra[..., strata]
    # Undo the pairing's chance correlation, which the true mixture does not have.
    share = np.maximum(total - means.var(axis=-1), 0) / np.maximum(variances.mean(axis=-1), 1e-300)
    return means, variances * share[..., None]
