"""The distribution of each training value given the others: exact, or by sampling.

Draws of v and u given all the data have seen the value that is left out, and no weights can
repair that: without an extreme value, its neighbours are explained by states that the chain never
visited. So each value is predicted from a chain that runs on without it, until it has forgotten it.
One chain serves many rows that lie far apart, since the rows between screen them from each other.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._runtime import child_generator
from ..._threads import together
from ..._typing import Array
from ..errors import Errors
from ..gibbs import PER_COVARIANCE, Chain
from ..observations import Observations, invert_blocks, times_blocks
from ..posterior import Mixing, Posterior, Weights, trend_of
from .field import FittedField

_GROUPS = 20
"""The number of groups of rows, each with a chain, in a replicate.

A row's nearest dozen neighbours are then not hidden with it.
"""
_ROUGH = 2
"""The factor by which results that are only to be summed have fewer groups, and a shorter
burn-in."""
_BURN_IN = 6
"""The number of sweeps that a chain discards while it forgets the hidden values."""
_DRAWS_PER_DRAW = 5
"""A chain keeps one draw for this many of the fit's draws."""
_FEWEST_DRAWS = 12
"""The fewest draws that a chain keeps."""
_FOR_TREND = 5
"""The number of draws that show how much the estimate of beta depends on each value."""
_SWEEPS = 1200
"""The number of sweeps for a chain in which the spread of v doubles a predictive variance.

Beside extremes, v matters much and moves slowly. Other chains go on in proportion to what v adds in
them, and to the most that it adds in any chain, which shows how slowly the peaks move.
"""
_WORTH_REPEATING = 4
"""A chain runs again if it needs this many times the sweeps that it had."""
_MOST_SWEEPS = 6000
"""The budget of further sweeps for all chains together."""
_SMALL = 1300
"""The number of weights beyond which the budget of sweeps falls, as the square of their number.

A sweep then costs more, and one row counts for less.
"""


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


def leave_one_out(fitted: FittedField, by_site: bool) -> tuple[Array, Array]:
    """A Gaussian model's exact leave-one-out means and variances, shape (n, p, 1).

    In a model with covariates, beta is estimated without the value too. The results are NaN for
    values that were not measured.
    """
    root = fitted.trend_root if fitted.restricted else None
    posteriors = (Posterior(fitted.field, seen) for seen in fitted.replicates)
    errors, variances = _exact(fitted, posteriors, fitted.beta, root, by_site)
    return (fitted.data.y - errors)[..., None], variances[..., None]


def _exact(
    fitted: FittedField,
    posteriors: Iterable[Posterior],
    beta: Array,
    root: Array | None,
    by_site: bool,
) -> Array:
    """The leave-one-out errors and variances given any mixing variables, shape (2, n, p).

    Beta is held, unless `root` is a square root of its covariance.
    """
    data, found = fitted.data, np.full((2, *fitted.data.y.shape), np.nan)
    for posterior in posteriors:
        rows = np.unique(posterior.observations.rows)
        sites = Observations.of(data, rows, fitted.field.model.operator, joint=True)
        precision, alpha = _site_precisions(posterior, beta, root, sites)
        found[:, sites.rows] = left_out(precision, alpha, sites.measured, by_site)
    return found


def _site_precisions(
    posterior: Posterior, beta: Array, root: Array | None, sites: Observations
) -> tuple[Array, Array]:
    """Each row's block of Sigma^-1 = R^-1 - R^-1 A Q^-1 A' R^-1, and Sigma^-1 (y - E y).

    With the `root` of beta's covariance, Sigma includes the uncertainty of beta.
    """
    seen, (n, p) = posterior.observations, sites.output.shape
    row, output = np.searchsorted(sites.rows, seen.rows)[:, None], seen.output
    weight, alpha = np.zeros((n, p, p)), np.zeros((n, p))
    weight[row[:, :, None], output[:, :, None], output[:, None, :]] = posterior.working.precision
    alpha[row, output] = posterior.weigh(posterior.mean(beta).residual).reshape(output.shape)
    precision = weight - weight @ sites.covariances(posterior.covariance) @ weight
    if root is not None:
        lever = np.zeros((n, p, len(root)))
        lever[row, output] = (posterior.solved_design @ root).reshape(*output.shape, -1)
        precision = precision - lever @ lever.swapaxes(1, 2)
    return precision, alpha


def _trend_corrections(fitted: FittedField, by_site: bool) -> Array:
    """What each leave-one-out error and variance gains if beta is estimated without the value too.

    The result has shape (2, n, p). It is exact given the mixing variables, and the median over a
    few of their draws.
    """
    changes = []
    for draw in np.unique(np.arange(_FOR_TREND) * fitted.n_draws // _FOR_TREND)[:, None]:
        pairs = (next(fitted.posteriors(code, draw)) for code in range(len(fitted.replicates)))
        posteriors = [posterior.without_imputation(mean) for posterior, mean in pairs]
        trend = trend_of(posteriors)
        free, held = (
            _exact(fitted, posteriors, trend.beta, x, by_site) for x in (trend.root, None)
        )
        changes.append(free - held)
    return np.nan_to_num(np.median(changes, axis=0))


def leave_out_by_sampling(
    fitted: FittedField, by_site: bool, wanted: Array, rough: bool
) -> tuple[Array, Array]:
    """Leave-one-out predictions from Gibbs chains that run without the left-out values.

    Returns the means and variances of equally likely normals, shape (n, p, m), with NaN variances
    where nothing was predicted. `rough` results are good enough to be summed over the rows, and
    come from short chains alone.
    """
    data, count = fitted.data, max(fitted.n_draws // _DRAWS_PER_DRAW, _FEWEST_DRAWS)
    means, variances = np.zeros((2, *data.y.shape, count))
    with_others, done = np.zeros((2, *data.y.shape), bool)
    rng, ease = np.random.default_rng(0), _ROUGH if rough else 1

    def blind_chain(code: int, hidden: Array) -> Chain:
        """A chain of replicate `code` without the `hidden` values, from one of the fit's draws."""
        seen, draws = fitted.replicates[code], fitted.draws
        assert draws is not None
        v, u, imputed = draws[code].row(int(rng.integers(fitted.n_draws)))
        imputed = None if imputed is None else imputed[~hidden.ravel()[seen.censored]]
        blind = replace(seen, measured=seen.measured & ~hidden, y=seen.y * ~hidden.ravel())
        return Chain(blind, child_generator(rng), Mixing(v, u, imputed))

    def run(code: int, hidden: Array, chain: Chain, per_component: int) -> float:
        """Fill in the hidden values' components, and give the most that v adds to a variance."""
        seen, (block, entry) = fitted.replicates[code], np.nonzero(hidden)
        index, normals = (seen.rows[block], seen.output[block, entry]), []
        sweeps = chain.run(fitted.field, fitted.beta, count * per_component, _BURN_IN // ease)
        for draw, (posterior, mean) in enumerate(sweeps):
            if draw % PER_COVARIANCE == 0:
                covariance = seen.covariances(posterior.covariance)
            moments = _predicted(posterior, mean, covariance, seen, fitted.beta)
            normals.append([moment[hidden] for moment in moments])
        by_sweep: Array = np.moveaxis(np.array(normals), 0, -1)
        means[index], variances[index] = _merged(by_sweep[0], by_sweep[1], count)
        done[index], with_others[index] = True, chain.observations.measured[block].any(axis=1)
        shares = means[index].var(axis=-1) / (variances[index].mean(axis=-1) + nugget[index[1]])
        return min(float(shares.max()), 1.0)

    nugget = fitted.field.values["nugget_std"] ** 2
    points, operator = data.sites.points, fitted.field.model.operator
    if data.sites.time is not None:  # One step counts like the distance between neighbours.
        steps = np.unique(data.sites.group, return_inverse=True)[1]
        points = np.column_stack([points, steps / np.sqrt(len(np.unique(points, axis=0)))])
    runs = [
        partial(run, code, hidden, blind_chain(code, hidden))
        for code, seen in enumerate(fitted.replicates)
        for hidden in _hidden_sets(seen, points, by_site, wanted, _GROUPS // ease)
    ]
    shares = np.array(together(*(partial(x, 1) for x in runs), worthwhile=operator.is_large))
    needed = (not rough) * _SWEEPS * shares * shares.max(initial=0)
    budget = _MOST_SWEEPS * min(_SMALL / operator.n_weights, 1) ** 2
    needed *= budget / max(needed.sum(), budget)
    lengths = (needed // count).astype(int).tolist()
    longer = [partial(x, length) for x, length in zip(runs, lengths) if length >= _WORTH_REPEATING]
    together(*longer, worthwhile=operator.is_large)

    if fitted.restricted:
        errors, further = _trend_corrections(fitted, by_site)[..., None]
        means, variances = means - errors, variances + further
    scale = operator.scale_at(operator.place(data.sites.points, None)) * data.sites.noise_factor
    noisy = Errors(fitted.field).predictive(scale, means, variances)
    repeats = noisy[0].shape[-1] // count
    means, variances = (
        np.where(with_others[..., None], np.tile(bare, repeats), with_nugget)
        for bare, with_nugget in zip((means, variances), noisy)
    )
    return means, np.where(done[..., None], variances, np.nan)


def _merged(means: Array, variances: Array, count: int) -> tuple[Array, Array]:
    """Reduce each row's normal mixture to `count` components, by merging those with near means.

    Each merged component keeps the mean and the variance of its members.
    """
    order = np.argsort(means, axis=1)
    means, variances = (
        np.take_along_axis(x, order, 1).reshape(len(x), count, -1) for x in (means, variances)
    )
    return means.mean(axis=-1), variances.mean(axis=-1) + means.var(axis=-1)


def _hidden_sets(
    seen: Observations, points: Array, by_site: bool, wanted: Array, n_groups: int
) -> Iterator[Array]:
    """Yield masks over the values, which between them hide each `wanted` value once."""
    rows = np.unique(seen.rows[wanted[seen.rows]])
    groups = _far_apart(points[rows], n_groups)
    for group in np.unique(groups):
        hidden = np.isin(seen.rows, rows[groups == group])[:, None] & seen.measured
        for k in [None] if by_site else np.unique(seen.output[hidden]):
            yield hidden if k is None else hidden & (seen.output == k)


def _far_apart(points: Array, n_groups: int) -> Array:
    """Label each point with one of `n_groups` groups, so that a group's members lie far apart.

    Crowded points go first, and each joins the group whose nearest member is farthest.
    """
    if len(points) <= n_groups:
        return np.arange(len(points))
    distances, neighbours = KDTree(points).query(points, min(3 * n_groups, len(points)))
    groups = np.full(len(points), -1)
    for point in np.argsort(distances[:, n_groups], kind="stable"):
        nearest = np.full(n_groups + 1, len(points))  # The last slot takes those without a group.
        np.minimum.at(nearest, groups[neighbours[point]], np.arange(neighbours.shape[1]))
        turn = np.roll(np.arange(n_groups), point)  # Spreads the ties.
        groups[point] = turn[nearest[turn].argmax()]
    return groups


def _predicted(
    posterior: Posterior, mean: Weights, covariance: Array, seen: Observations, beta: Array
) -> tuple[Array, Array]:
    """The mean and variance, by block, of the values of `seen` that the posterior was not given.

    A value that shares its block with given ones includes its nugget, whose regression on their
    errors is T = R R_given^-1. Any other has only the known part of its error.
    """
    shape, blind = seen.output.shape, posterior.observations
    means = (seen.design @ beta + seen.projector @ mean.w).reshape(shape)
    alone = covariance.diagonal(0, 1, 2) + seen.known
    if shape[1] == 1:
        return means, alone
    shift, nugget = posterior.errors.moments(seen, posterior.mixing.u)
    regression = nugget @ posterior.working.precision
    shift += times_blocks(regression, mean.residual).reshape(shape)
    rest = np.eye(shape[1]) - regression
    joint = (rest @ covariance @ rest.swapaxes(1, 2) + rest @ nugget).diagonal(0, 1, 2)
    shared = blind.measured.any(axis=1, keepdims=True)
    return means + shared * shift, np.where(shared, joint, alone)
