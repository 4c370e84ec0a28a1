"""Leave-one-out distributions of a Gaussian model, in closed form, with the parameters held."""

import numpy as np

from ..._typing import Array
from ..observations import Observations, invert_blocks, times_blocks
from ..posterior import Posterior
from .field import FittedField


def left_out(precision: Array, alpha: Array, measured: Array, by_site: bool) -> tuple[Array, Array]:
    """The error and variance of each left-out prediction.

    `precision` holds each row's p x p block of Sigma^-1, and `alpha` is Sigma^-1 (y - E y).
    """
    shape = alpha.shape
    if not by_site:
        precision = precision.diagonal(0, 1, 2).reshape(-1, 1, 1)
        alpha, measured = alpha.reshape(-1, 1), measured.reshape(-1, 1)
    covariance, _ = invert_blocks(precision, measured)
    error = times_blocks(covariance, alpha.ravel()).reshape(alpha.shape)
    variance = np.where(measured, covariance.diagonal(0, 1, 2), np.nan)
    return error.reshape(shape), variance.reshape(shape)


def value_precisions(posterior: Posterior) -> Array:
    """The diagonal of Sigma^-1, by block: each value's precision given all the others."""
    weight = posterior.working.precision
    explained = posterior.observations.covariances(posterior.covariance)
    return (weight - weight @ explained @ weight).diagonal(0, 1, 2)


def leave_one_out(fitted: FittedField, by_site: bool) -> tuple[Array, Array]:
    """Means and variances, shape (n, p, 1); NaN for values not measured."""
    field, data = fitted.field, fitted.data
    errors, variances = np.full((2, *data.y.shape), np.nan)
    for seen in fitted.replicates:
        sites = Observations.of(data, np.unique(seen.rows), field.model.operator, joint=True)
        precision, alpha = _site_precisions(Posterior(field, seen), fitted.beta, sites)
        errors[sites.rows], variances[sites.rows] = left_out(
            precision, alpha, sites.measured, by_site
        )
    return (data.y - errors)[..., None], variances[..., None]


def _site_precisions(posterior: Posterior, beta: Array, sites: Observations) -> tuple[Array, Array]:
    """Each row's block of Sigma^-1 = R^-1 - R^-1 A Q^-1 A' R^-1, and Sigma^-1 (y - E y)."""
    seen, (n, p) = posterior.observations, sites.output.shape
    row, output = np.searchsorted(sites.rows, seen.rows)[:, None], seen.output
    weight, alpha = np.zeros((n, p, p)), np.zeros((n, p))
    weight[row[:, :, None], output[:, :, None], output[:, None, :]] = posterior.working.precision
    alpha[row, output] = posterior.weigh(posterior.mean(beta).residual).reshape(output.shape)
    covariance = sites.covariances(posterior.covariance)
    return weight - weight @ covariance @ weight, alpha
