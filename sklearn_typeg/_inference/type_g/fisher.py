"""The Fisher information of a type G model, from a few simulated data sets.

It is the variance of the score, which one data set cannot show. But the score is a sum over the
map, and distant regions are nearly independent, so each region counts as a data set of its own.
That misses what regions share, as they do in the range and the trend. So the regions only tell
what fraction of the information given v and u survives when v and u are unknown. The information
given v and u is exact.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._model.field import Field
from ..._runtime import child_generator, progress_if_slow
from ..._threads import together
from ..._typing import Array
from ..errors import Errors
from ..gibbs import Chain
from ..observations import Observations
from ..posterior import Mixing
from ..prediction.field import FittedField
from ..score import Score, Tangents
from ..trend import covariance_root, invert_with_ridge
from .stochastic import PROBES, Objective

_REGIONS = 96
"""The fewest regions in all simulated data sets together, for standard errors within about 20%."""
_PER_PARAMETER = 4
"""The fewest regions for each parameter, in all simulated data sets together."""
_FEWEST_SETS = 4
"""The fewest simulated data sets, where each replicate counts as one."""
_FEWEST_VALUES = 16
"""The fewest blocks of values in a region."""
_MOST_CUTS = 5
"""The most times that the map is halved into regions."""
_N_SWEEPS = 14
"""The number of sweeps at which each chain takes the score."""
_BURN_IN = 4
"""The number of sweeps that each chain discards first."""


def estimates_covariance(fitted: FittedField, objective: Objective, x: Array, free: Array) -> Array:
    """The covariance of the parameters x and then beta, with the parameters not `free` held.

    Only the coefficients with a flat prior take part in the simulation. Given the parameters, beta
    has its posterior covariance, to which the simulation adds what their error carries over.
    """
    flat, size = fitted.data.trend_prior[0] == 0, int(free.sum())
    replicates = []
    for seen in fitted.replicates:
        rest = seen.design[:, ~flat] @ fitted.beta[~flat]
        bounds = None if seen.bounds is None else seen.bounds - rest[:, None]
        replicates.append(replace(seen, design=seen.design[:, flat], bounds=bounds))
    used = np.append(free, np.ones(flat.sum(), bool))
    information = fisher_information(objective, x, fitted.beta[flat], replicates)[used][:, used]
    simulated = invert_with_ridge(information)
    carried = np.zeros((len(x) + len(flat), size))
    carried[np.append(free, flat)] = simulated[:, :size] @ np.linalg.inv(simulated[:size, :size])
    covariance, given = carried @ simulated[:size, :size] @ carried.T, fitted.trend_root
    if not fitted.restricted:
        given = covariance_root(information[size:, size:])
    covariance[len(x) :, len(x) :] += given @ given.T
    return covariance


def fisher_information(
    objective: Objective, x: Array, beta: Array, replicates: list[Observations]
) -> Array:
    """The Fisher information in the free parameters and then beta, by simulation.

    It includes the curvature of the penalty.
    """
    rng, size, large = np.random.default_rng(0), len(x), objective.model.operator.is_large
    field = Field(objective.model, objective.space.values(x))
    tangents = Tangents(field, objective.space.probe(x))

    def moments(seen: Observations, regions: tuple[Array, Array, int]) -> Array:
        """Simulate one data set, and give three information matrices from it.

        They are the exact information given v and u, the regions' estimate of that, and the
        regions' estimate with v and u integrated out.

        Two chains give two estimates of a score, whose product is free of either's noise.
        """
        simulated, mixing = _simulate(field, beta, seen, rng)
        chains = (Chain(simulated, child_generator(rng), mixing) for _ in range(2))
        runs = (partial(_scores, chain, field, beta, tangents, regions) for chain in chains)
        given, scores = map(np.array, zip(*together(*runs, worthwhile=large)))
        # The probes add noise to the scores of the free parameters, but not to those of beta.
        quiet = scores / np.sqrt(1 + (np.arange(scores.shape[-1]) < size) / PROBES)
        each = np.einsum("csri,csrj->ij", quiet, quiet) / (2 * _N_SWEEPS)
        first, second = scores.mean(axis=1)
        return np.array([given.mean(axis=0), each, (first.T @ second + second.T @ first) / 2])

    regions = [_regions(field, seen) for seen in replicates]
    wanted = max(_REGIONS, _PER_PARAMETER * (size + len(beta))) / sum(split[2] for split in regions)
    repeats = int(np.ceil(max(wanted, _FEWEST_SETS / len(replicates))))
    title = "Standard errors, which summary(standard_errors=False) skips"
    sets = progress_if_slow(list(zip(replicates, regions)) * repeats, title)
    information = _carried(*np.sum([moments(*data_set) for data_set in sets], axis=0) / repeats)
    information[:size, :size] += objective.penalty(x)[1]
    return information


def _scores(
    chain: Chain, field: Field, beta: Array, tangents: Tangents, regions: tuple[Array, Array, int]
) -> tuple[Array, Array]:
    """Run a chain, and give its last information given v and u, and the regions' scores.

    The scores have shape (sweeps, regions, parameters).
    """
    shares = []
    for posterior, mean in chain.run(field, beta, _N_SWEEPS, _BURN_IN):
        score = Score(posterior, mean, tangents)
        shares.append(score.by_region(score.sampled_slopes(PROBES, chain.rng), *regions))
    return score.information(with_trend=True), np.array(shares)


def _carried(exact: Array, regional: Array, wanted: Array) -> Array:
    """Correct the regions' estimate `wanted` by the map that takes `regional` to `exact`.

    The result is T `wanted` T', with T = (exact regional^-1)^(1/2).
    """
    units = np.sqrt(np.maximum(np.diag(exact), 1e-300))
    exact, regional, wanted = (x / np.outer(units, units) for x in (exact, regional, wanted))
    root, inverse = _power(regional, 0.5), _power(regional, -0.5)
    carry = root @ _power(inverse @ exact @ inverse, 0.5)
    information = carry @ _power(inverse @ wanted @ inverse, 1) @ carry.T
    return information * np.outer(units, units)


def _power(matrix: Array, power: float) -> Array:
    """A power of a symmetric matrix, through the absolute values of its eigenvalues.

    Noise or rounding may have made some of them negative.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), 1e-12) ** power) @ vectors.T


def _regions(field: Field, seen: Observations) -> tuple[Array, Array, int]:
    """The region of each row of K and of each block of R, and how many there are.

    A mixing variable that all nodes share leaves no two regions independent.
    """
    nodes = np.repeat(field.model.operator.points, field.model.operator.n_outputs, axis=0)
    places = (seen.projector @ nodes)[:: seen.output.shape[1]]
    places /= np.maximum(seen.projector.sum(axis=1)[:: seen.output.shape[1], None], 1e-9)
    cuts = int(np.clip(np.log2(len(places) / _FEWEST_VALUES), 0, _MOST_CUTS))
    regions = [np.arange(len(places))]
    for _ in range(0 if field.model.noise.across_nodes else cuts):
        orders = (np.argsort(places[x, places[x].std(axis=0).argmax()]) for x in regions)
        regions = [half for x, by in zip(regions, orders) for half in np.array_split(x[by], 2)]
    of_block = np.empty(len(places), int)
    for label, blocks in enumerate(regions):
        of_block[blocks] = label
    return of_block[KDTree(places).query(nodes)[1]], of_block, len(regions)


def _simulate(
    field: Field, beta: Array, seen: Observations, rng: np.random.Generator
) -> tuple[Observations, Mixing]:
    """New values at the same sites, censored at the same bounds, and the v and u behind them."""
    noise, errors, values = field.model.noise, Errors(field), field.values
    v, u = noise.sample(values, rng), errors.prior_u(seen, rng)
    w = field.prior.field(noise.sample_noise(values, v, rng)[:, None])[:, 0]
    y = errors.simulate(seen, seen.design @ beta + seen.projector @ w, u, rng)
    return replace(seen, y=y), Mixing(v, u)
