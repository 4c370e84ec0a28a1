"""Leave-one-out distributions, with the parameters held.

Given v and u they are closed form. But draws of v and u given all the data have seen the value
that is left out, so each is weighted by 1 / p(y_i | y_-i, v, u). Where those weights rest on a
few draws, a fresh chain is run without the value.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..._model.field import Field
from ..._typing import Array
from ..gibbs import Chain
from ..observations import Observations, invert_blocks, times_blocks
from ..posterior import Mixing, Posterior, Weights
from .field import FittedField

_DRAWS_PER_STORED, _FRESH_DRAWS, _BURN_IN = 4, 150, 25
"""Weights waste draws, so the chain runs longer than for prediction; a fresh one is unweighted."""
_LEAST_EFFECTIVE_SHARE = 0.1
"""Of the draws; with fewer, the weights rest on too few of them."""
_IGNORED = 1e7
"""A measurement variance at which a scaled value says nothing."""


def left_out(
    precision: Array, alpha: Array, measured: Array, by_site: bool
) -> tuple[Array, Array, Array]:
    """The error and variance of each left-out prediction, and the log density of what was left.

    `precision` holds each row's p x p block of Sigma^-1, and `alpha` is Sigma^-1 (y - E y).
    """
    shape = alpha.shape
    if not by_site:
        precision = precision.diagonal(0, 1, 2).reshape(-1, 1, 1)
        alpha, measured = alpha.reshape(-1, 1), measured.reshape(-1, 1)
    covariance, _ = invert_blocks(precision, measured)
    error = times_blocks(covariance, alpha.ravel()).reshape(alpha.shape)
    padded = covariance + ~measured[:, :, None] * np.eye(alpha.shape[1])
    log_density = -(np.linalg.slogdet(padded)[1] + (error * alpha).sum(axis=1)) / 2
    variance = np.where(measured, covariance.diagonal(0, 1, 2), np.nan)
    each = np.broadcast_to(log_density[:, None], alpha.shape)
    return error.reshape(shape), variance.reshape(shape), each.reshape(shape)


def standardised_errors(field: Field, seen: Observations, beta: Array) -> Array:
    """A Gaussian field's leave-one-value-out errors over their standard deviations."""
    posterior = Posterior(field, seen)
    weight, covariance = posterior.nugget_precision, posterior.factor.selected_inverse()
    precision = (weight - weight @ seen.covariances(covariance) @ weight).diagonal(0, 1, 2)
    alpha = posterior.weigh(posterior.mean(beta).residual).reshape(precision.shape)
    return alpha[precision > 0] / np.sqrt(precision[precision > 0])


def leave_one_out(fitted: FittedField, by_site: bool, wanted: Array) -> tuple[Array, Array, Array]:
    """Means, variances and weights, shape (n, p, draws); NaN for values not measured."""
    field, data, beta, stored = fitted.field, fitted.data, fitted.beta, fitted.draws
    count = 1 if stored is None else _DRAWS_PER_STORED * len(stored[0].v)
    means, variances = np.full((2, *data.y.shape, count), np.nan)
    log_density = np.zeros(means.shape)
    chains = []
    for code, seen in enumerate(fitted.replicates):
        sites = Observations.of(data, np.unique(seen.rows), field.model.operator, joint=True)
        start = stored and Mixing(stored[code].v[-1], stored[code].u[-1])
        chains.append(Chain(seen, np.random.default_rng(code), start or None))
        for draw, (posterior, mean) in enumerate(chains[-1].run(field, beta, count)):
            index = sites.rows, slice(None), draw
            precision, alpha = _site_precisions(posterior, mean, sites)
            error, variances[index], log_density[index] = left_out(
                precision, alpha, sites.measured, by_site
            )
            means[index] = data.y[sites.rows] - error

    weights = softmax(-log_density, axis=-1)
    degenerate = (weights**2).sum(axis=-1) * count * _LEAST_EFFECTIVE_SHARE > 1
    degenerate &= data.observed & wanted[:, None]
    length = max(min(count, _FRESH_DRAWS), count // _DRAWS_PER_STORED)
    for row in np.flatnonzero(degenerate.any(axis=1)).tolist():
        outputs, chain = np.flatnonzero(degenerate[row]), chains[data.sites.replicate[row]]
        for left in [outputs] if by_site else outputs[:, None]:
            fresh = row, left, slice(length)
            means[fresh], variances[fresh] = _rerun(field, beta, chain, row, left, length)
            weights[row, left] = (np.arange(count) < length) / length
    return means, variances, weights


def _site_precisions(
    posterior: Posterior, mean: Weights, sites: Observations
) -> tuple[Array, Array]:
    """Each row's block of Sigma^-1 = R^-1 - R^-1 A Q^-1 A' R^-1, and Sigma^-1 (y - E y)."""
    seen, (n, p) = posterior.observations, sites.output.shape
    row, output = np.searchsorted(sites.rows, seen.rows)[:, None], seen.output
    weight, alpha = np.zeros((n, p, p)), np.zeros((n, p))
    weight[row[:, :, None], output[:, :, None], output[:, None, :]] = posterior.nugget_precision
    alpha[row, output] = posterior.weigh(mean.residual).reshape(output.shape)
    covariance = sites.covariances(posterior.factor.selected_inverse())
    return weight - weight @ covariance @ weight, alpha


def _rerun(
    field: Field, beta: Array, chain: Chain, row: int, outputs: Array, count: int
) -> tuple[Array, Array]:
    """Predict some outputs of a row from a chain that cannot see them."""
    seen = chain.observations
    hidden = (seen.rows[:, None] == row) & np.isin(seen.output, outputs)
    blind = replace(
        seen, y=np.where(hidden.ravel(), 0.0, seen.y), known=seen.known + _IGNORED * hidden
    )
    where = np.flatnonzero(hidden)
    unit = (np.arange(hidden.size)[:, None] == where).astype(float)
    means, variances = [], []
    for posterior, mean in Chain(blind, chain.rng, chain.mixing).run(field, beta, count, _BURN_IN):
        covariance = np.linalg.inv(posterior.solve(unit)[where])
        means.append(-covariance @ posterior.weigh(mean.residual)[where])
        variances.append(np.maximum(np.diag(covariance) - _IGNORED, 1e-8))
    return np.transpose(means), np.transpose(variances)
