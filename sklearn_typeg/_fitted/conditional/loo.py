"""Leave-one-out distributions of conditional outputs, from those of each output's model.

They are exact where the gaps are nested: a row that lacks an output lacks all later ones too.
Otherwise they ignore what a later output says of an earlier one in other rows.
"""

import numpy as np

from ..._distribution import Components, PredictiveDistribution
from ..._distribution.blend import side_by_side
from ..._typing import Array
from .cascade import Cascade, Normals
from .chain import ChainedOutput, distribution_of
from .gaps import Filled
from .parents import warped_variance


def chain_left_out(
    links: list[ChainedOutput], filled: Filled, by_site: bool, wanted: Array
) -> PredictiveDistribution:
    """The leave-one-out distributions of all outputs, at the training rows in the mask `wanted`.

    With `by_site` a row's outputs are left out together. Otherwise each value is predicted given
    the other outputs in its row.
    """
    values = filled.values[wanted]
    given_parents = {link.output: _own(link, filled, wanted) for link in links}
    measured = {link.output: ~np.isnan(link.model.training_values()[wanted, 0]) for link in links}
    distributions, cascade = {}, Cascade(len(values), len(links))
    for link in links:
        k, weights = link.output, None
        if by_site:
            given = [parent.recorded(values[:, parent.output]) for parent in link.parents]
            reference = np.reshape(given, (len(given), len(values))).T
            mixture = cascade.add(
                k, link.parents, given_parents[k], cascade.shift(link.parents, reference)
            )
        else:
            mixture, weights = _with_children(k, links, given_parents, measured, values)
        gap = np.where(measured[k], 0, np.nan)[:, None]
        mixture = Normals(mixture.means + gap, mixture.variances + gap)
        distributions[k] = distribution_of(mixture, link.model.transform.warp_if_any, weights)
    return side_by_side([distributions[k] for k in sorted(distributions)])


def _own(link: ChainedOutput, filled: Filled, wanted: Array) -> Normals:
    """One output's leave-one-out mixture, given its parents' values in the same row.

    Where the output is missing, the result is its ordinary prediction.
    """
    model, k = link.model, link.output
    left_out = Components.of(model.leave_one_out(False, wanted))
    means, variances = left_out.means[:, 0].copy(), left_out.stds[:, 0] ** 2
    gaps = np.isnan(variances).any(axis=1)
    variance_share = filled.doubt[wanted, k][gaps, None]
    means[gaps], variances[gaps] = (
        filled.values[wanted, k][gaps, None],
        variance_share * warped_variance(model),
    )
    return Normals(means, variances)


def _with_children(
    k: int,
    links: list[ChainedOutput],
    given_parents: dict[int, Normals],
    measured: dict[int, Array],
    values: Array,
) -> tuple[Normals, Array]:
    """Output k's leave-one-out mixture given its children too, and the components' weights.

    `given_parents` has each output's mixture given its parents alone. Each child's residual in the
    row counts as one more measurement of output k. That is exact for linear effects and normal
    errors, and otherwise right to second order.
    """
    precision, pull = np.zeros((2, len(values), 1))
    for link in links:
        for parent in (candidate for candidate in link.parents if candidate.output == k):
            child, slope = given_parents[link.output], parent.slope_at(values[:, k])
            weight = np.where(measured[link.output], slope / np.maximum(child.variance, 1e-300), 0)
            precision[:, 0] += weight * slope
            pull[:, 0] += weight * (values[:, link.output] - child.mean)
    gap, variances = given_parents[k].means - values[:, [k]], given_parents[k].variances
    shrink = 1 / (1 + precision * variances)
    logs = np.log(shrink) + shrink * (pull**2 * variances + 2 * pull * gap - precision * gap**2)
    means = values[:, [k]] + shrink * (gap + variances * pull)
    return Normals(means, shrink * variances), np.exp((logs - logs.max(axis=1, keepdims=True)) / 2)
