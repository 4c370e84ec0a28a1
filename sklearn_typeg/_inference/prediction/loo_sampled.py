"""Leave-one-out distributions of a type G model, with the parameters held.

Draws of v and u given all the data have seen the value that is left out, and no weights can
repair that: without an extreme value, its neighbours are explained by states that the chain never
visited. So each value is predicted from a chain that runs on without it, until it has forgotten it.
One chain serves many rows that lie far apart, since the rows between screen them from each other.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._runtime import offspring
from ..._threads import together
from ..._typing import Array
from ..family import Family
from ..gibbs import PER_COVARIANCE, Chain
from ..observations import Observations, times_blocks
from ..posterior import Mixing, Posterior, Weights
from .field import FittedField

_GROUPS = 20
"""Chains for each replicate. A row's nearest dozen neighbours are then not hidden with it."""
_BURN_IN, _DRAWS_PER_DRAW, _FEWEST_DRAWS = 6, 5, 12
"""Draws thrown away. A chain keeps one for so many of the fit's, and at least that many."""
_SMALL, _RERUN, _WIDE_THINNING = 2500, 0.3, 4
"""Below this many weights sweeps are cheap, and the share of the chains whose draws disagree most
goes on for longer. Those have the neighbours of extremes, where v moves slowly."""


def leave_out_by_sampling(fitted: FittedField, by_site: bool, wanted: Array) -> tuple[Array, Array]:
    """Means and variances of equally likely normals, shape (n, p, m); NaN where not measured."""
    data, count = fitted.data, max(fitted.n_draws // _DRAWS_PER_DRAW, _FEWEST_DRAWS)
    means, variances = np.zeros((2, *data.y.shape, count))
    with_others, done = np.zeros((2, *data.y.shape), bool)
    rng = np.random.default_rng(0)

    def blind_chain(code: int, hidden: Array) -> Chain:
        """From one of the fit's draws."""
        seen, draws = fitted.replicates[code], fitted.draws
        assert draws is not None
        v, u, imputed = draws[code].row(int(rng.integers(fitted.n_draws)))
        imputed = None if imputed is None else imputed[~hidden.ravel()[seen.censored]]
        blind = replace(seen, measured=seen.measured & ~hidden, y=seen.y * ~hidden.ravel())
        return Chain(blind, offspring(rng), Mixing(v, u, imputed))

    def run(code: int, hidden: Array, chain: Chain, thinning: int) -> float:
        """Fill in the hidden values' components, and give the largest spread of their means."""
        seen, (block, entry) = fitted.replicates[code], np.nonzero(hidden)
        index = seen.rows[block], seen.output[block, entry]
        sweeps = chain.run(fitted.field, fitted.beta, count, _BURN_IN, thinning)
        for draw, (posterior, mean) in enumerate(sweeps):
            if thinning > 1 or draw % PER_COVARIANCE == 0:
                covariance = seen.covariances(posterior.covariance)
            moments = _predicted(posterior, mean, covariance, seen, fitted.beta)
            means[*index, draw], variances[*index, draw] = (one[hidden] for one in moments)
        done[index], with_others[index] = True, chain.observations.measured[block].any(axis=1)
        return float(means[index].std(axis=-1).max())

    points, operator = data.sites.points, fitted.field.model.operator
    if data.sites.time is not None:  # One step counts like the distance between neighbours.
        steps = np.unique(data.sites.group, return_inverse=True)[1]
        points = np.column_stack([points, steps / np.sqrt(fitted.mesh.n_nodes)])
    runs = [
        partial(run, code, hidden, blind_chain(code, hidden))
        for code, seen in enumerate(fitted.replicates)
        for hidden in _hidden_sets(seen, points, by_site, wanted)
    ]
    spreads = together(*(partial(one, 1) for one in runs), worthwhile=operator.is_large)
    if operator.n_weights < _SMALL:
        share = _RERUN * max(len(runs), _GROUPS)
        widest = np.argsort(spreads)[::-1][: round(share)]
        thinning = round(_WIDE_THINNING * share / max(len(widest), 1))  # Fewer have longer each.
        together(*(partial(runs[k], thinning) for k in widest), worthwhile=operator.is_large)

    scale = operator.scale_at(operator.mesh.locate(data.sites.points)) * data.sites.noise_factor
    noisy = Family(fitted.field).predictive(scale, means, variances)
    repeats = noisy[0].shape[-1] // count
    means, variances = (
        np.where(with_others[..., None], np.tile(own, repeats), added)
        for own, added in zip((means, variances), noisy)
    )
    return means, np.where(done[..., None], variances, np.nan)


def _hidden_sets(
    seen: Observations, points: Array, by_site: bool, wanted: Array
) -> Iterator[Array]:
    """Masks over the values, which between them hide each wanted one once."""
    rows = np.unique(seen.rows[wanted[seen.rows]])
    groups = _far_apart(points[rows])
    for group in np.unique(groups):
        hidden = np.isin(seen.rows, rows[groups == group])[:, None] & seen.measured
        for k in [None] if by_site else np.unique(seen.output[hidden]):
            yield hidden if k is None else hidden & (seen.output == k)


def _far_apart(points: Array) -> Array:
    """A group for each point: the one whose nearest member is farthest, crowded points first."""
    if len(points) <= _GROUPS:
        return np.arange(len(points))
    distances, neighbours = KDTree(points).query(points, min(3 * _GROUPS, len(points)))
    groups = np.full(len(points), -1)
    for point in np.argsort(distances[:, _GROUPS], kind="stable"):
        nearest = np.full(_GROUPS + 1, len(points))  # The last slot takes those without a group.
        np.minimum.at(nearest, groups[neighbours[point]], np.arange(neighbours.shape[1]))
        turn = np.roll(np.arange(_GROUPS), point)  # Spreads the ties.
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
    shift, nugget = posterior.family.errors(seen, posterior.mixing.u)
    regression = nugget @ posterior.working.precision
    shift += times_blocks(regression, mean.residual).reshape(shape)
    rest = np.eye(shape[1]) - regression
    joint = (rest @ covariance @ rest.swapaxes(1, 2) + rest @ nugget).diagonal(0, 1, 2)
    shared = blind.measured.any(axis=1, keepdims=True)
    return means + shared * shift, np.where(shared, joint, alone)
