"""Leave-one-out distributions of conditional outputs, from those of their own models.

They are exact where the gaps are nested. Otherwise they go without what a later output says of an
earlier one in other rows.
"""

import numpy as np

from ..._distribution import Components, PredictiveDistribution
from ..._distribution.blend import side_by_side
from ..._typing import Array
from .cascade import Cascade, Normals
from .chain import ChainedOutput, distribution_of
from .gaps import Filled
from .parents import spread_of


def chain_left_out(
    links: list[ChainedOutput], filled: Filled, by_site: bool, wanted: Array
) -> PredictiveDistribution:
    """For the training rows in the mask `wanted`."""
    values = filled.values[wanted]
    own = {one.output: _own(one, filled, wanted) for one in links}
    measured = {one.output: ~np.isnan(one.model.training_values()[wanted, 0]) for one in links}
    each, cascade = {}, Cascade(len(values), len(links))
    for link in links:
        k, weights = link.output, None
        if by_site:
            given = [one.recorded(values[:, one.output]) for one in link.parents]
            reference = np.reshape(given, (len(given), len(values))).T
            mixture = cascade.add(k, link.parents, own[k], cascade.shift(link.parents, reference))
        else:
            mixture, weights = _with_children(k, links, own, measured, values)
        gap = np.where(measured[k], 0, np.nan)[:, None]
        mixture = Normals(mixture.means + gap, mixture.variances + gap)
        each[k] = distribution_of(mixture, link.model.transform.warp_if_any, weights)
    return side_by_side([each[k] for k in sorted(each)])


def _own(link: ChainedOutput, filled: Filled, wanted: Array) -> Normals:
    """Given the parents' values in the row. In a gap it is an ordinary prediction."""
    model, k = link.model, link.output
    left_out = Components.of(model.leave_one_out(False, wanted))
    means, variances = left_out.means[:, 0].copy(), left_out.stds[:, 0] ** 2
    gaps = np.isnan(variances).any(axis=1)
    doubt = filled.doubt[wanted, k][gaps, None]
    means[gaps], variances[gaps] = filled.values[wanted, k][gaps, None], doubt * spread_of(model)
    return Normals(means, variances)


def _with_children(
    k: int,
    links: list[ChainedOutput],
    own: dict[int, Normals],
    measured: dict[int, Array],
    values: Array,
) -> tuple[Normals, Array]:
    """Each child's error in the row counts as one more measurement of the value.

    That is exact for straight effects and normal errors, and otherwise to second order.
    """
    precision, pull = np.zeros((2, len(values), 1))
    for link in links:
        for parent in (one for one in link.parents if one.output == k):
            child, slope = own[link.output], parent.slope_at(values[:, k])
            weight = np.where(measured[link.output], slope / np.maximum(child.variance, 1e-300), 0)
            precision[:, 0] += weight * slope
            pull[:, 0] += weight * (values[:, link.output] - child.mean)
    gap, variances = own[k].means - values[:, [k]], own[k].variances
    shrink = 1 / (1 + precision * variances)
    logs = np.log(shrink) + shrink * (pull**2 * variances + 2 * pull * gap - precision * gap**2)
    means = values[:, [k]] + shrink * (gap + variances * pull)
    return Normals(means, shrink * variances), np.exp((logs - logs.max(axis=1, keepdims=True)) / 2)
