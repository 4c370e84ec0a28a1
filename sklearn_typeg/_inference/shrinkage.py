"""The prior variances of shrunken coefficients, estimated under the whole model's covariance.

Given that covariance Sigma, the data enter only through the information M = B' Sigma^-1 B and the
score s = B' Sigma^-1 y. So each evaluation of the restricted likelihood maximises it over the prior
variances too, at little cost, by the iteration of Schall (1991).

A variance that is estimated as zero would take the effect's interval with it. A weak prior keeps it
off zero (Chung and others 2013), so that each variance has at least `_LEAST_FREEDOM` to use.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.choice import Decision, accept
from .._typing import Array
from .trend import inverse_and_log_det

_LEAST_FREEDOM = 0.5
"""The power of a prior standard deviation in its own prior, on the log scale. It is also the fewest
effective degrees of freedom that the coefficients under it can have."""
RIDGE = 1e-6
"""A small prior precision about the pilot's estimates, which keeps collinear columns apart."""
_MOST_STEPS = 40
"""The most iterations of the variances for one covariance."""
_SETTLED = 0.01
"""The iteration stops once no slope of the log-likelihood, in a log standard deviation, exceeds
this. What is left to gain is of the order of its square."""
_FAINT = 0.2
"""The least size, in multiples of its true error, that a doubted coefficient is taken to have."""
_SIGNALS = np.geomspace(1e-2, 1e9, 50)
"""The grid of prior variances in which a group's best is sought.

They are multiples of the sampling variance of its best determined coefficient.
"""


@dataclass(frozen=True, kw_only=True)
class PriorGroup:
    """Some of the coefficients beta, which are independent and normal with one prior variance.

    Their prior means are `centre`, and their standard deviations `std` times `unit`.
    """

    key: Hashable
    """What the group stands for, to whoever made it."""
    columns: Array
    """The coefficients' positions in beta."""
    centre: Array
    unit: Array
    std: float
    widest: float | None
    """The largest `std` that the weak prior pushes towards, or None if the group is not shrunk.

    Zero holds `std` as it is.
    """
    doubt: float = 0.0
    """If positive, the group is one coefficient whose true error may be this many standard errors.

    Once the covariance has been fitted, it is shrunk by 1 / (1 + (error / estimate)^4). That
    halves an estimate as large as its error, and spares a clear one.
    """
    pool: Hashable = None
    """The label of the groups with which this one shares its `std`, unless it `is_strong`."""
    is_strong: bool = True
    among: int = 0
    """If the rule has yet to judge `is_strong`, the number of similar groups; otherwise zero."""
    decision: Decision | None = None


@dataclass(frozen=True)
class Shrinkage:
    """The groups of coefficients that have a normal prior."""

    groups: Sequence[PriorGroup]
    n_judged: int = 0
    """If positive, the next estimate also judges the open groups, as for so many values."""

    def into(self, prior: Array) -> Array:
        """A copy of beta's `prior` precisions and means, shape (2, r), with the groups' entered."""
        prior = prior.copy()
        for group in self.groups:
            if group.widest is None:
                prior[0, group.columns] = np.maximum(prior[0, group.columns], RIDGE)
            else:
                prior[:, group.columns] = _with_ridge((group.std * group.unit) ** -2, group.centre)
        return prior

    @property
    def n_variances(self) -> int:
        """The number of prior variances that are estimated."""
        return len(np.unique(_labels([group for group in self.groups if group.widest])))

    @property
    def log_prior(self) -> float:
        """The terms of the restricted log-likelihood that depend on the prior variances alone."""
        estimated = [group for group in self.groups if group.widest]
        stds = dict(zip(_labels(estimated), (min(x.std, x.widest or 0) for x in estimated)))
        precisions = (_with_ridge((x.std * x.unit) ** -2, x.centre)[0] for x in estimated)
        normaliser = sum(np.log(precision).sum() for precision in precisions) / 2
        return float(normaliser + _LEAST_FREEDOM * np.log([*stds.values()]).sum())

    def estimated(self, information: Array, score: Array, prior: Array) -> Self:
        """The groups with the variances that maximise the restricted likelihood.

        `information` and `score` are the data's, at beta = 0. `prior` serves all other
        coefficients.
        """
        best, mean, covariance = self._maximised(information, score, prior)
        if not self.n_judged:
            return best
        groups = [_judged(group, mean, covariance, self.n_judged) for group in best.groups]
        return replace(self, groups=groups, n_judged=0)._maximised(information, score, prior)[0]

    def _maximised(
        self, information: Array, score: Array, prior: Array
    ) -> tuple[Self, Array, Array]:
        """The `estimated` groups without any judgement, and beta's mean and covariance."""
        prior, free = self.into(prior), [group for group in self.groups if group.widest]
        labels = _labels(free)
        sizes, counts = [len(group.columns) for group in free], np.bincount(labels)
        columns = np.concatenate([np.zeros(0, int), *(group.columns for group in free)])
        centre, unit = (np.hstack([[], *(getattr(x, k) for x in free)]) for k in ("centre", "unit"))
        label = np.repeat(labels, sizes)
        variance = np.bincount(labels, [group.std**2 for group in free]) / counts
        widest = np.bincount(labels, [group.widest or 0 for group in free]) / counts
        for steps_left in reversed(range(_MOST_STEPS)):
            precision = 1 / (variance[label] * unit**2)
            prior[:, columns] = _with_ridge(precision, centre)
            covariance, _ = inverse_and_log_det(information + np.diag(prior[0]))
            mean = covariance @ (score + prior[0] * prior[1])
            freedom = np.bincount(label, 1 - prior[0, columns] * covariance.diagonal()[columns])
            squares = np.bincount(label, ((mean[columns] - centre) / unit) ** 2)
            renewed, slope = renewed_variances(variance, squares, freedom, widest**2, 1e-300)
            if slope < _SETTLED or not steps_left:
                break
            variance = renewed
        stds = iter(np.sqrt(variance[labels]).tolist())
        groups = [replace(x, std=next(stds)) if x.widest else x for x in self.groups]
        return replace(self, groups=groups), mean, covariance


def renewed_variances(
    variances: Array, squares: Array, freedom: Array, widest: Array | float, least: float
) -> tuple[Array, float]:
    """One step of Schall's iteration, and the steepest slope that it follows.

    A variance is its coefficients' sum of `squares` over their degrees of `freedom`. The weak prior
    adds to that sum, but does not take a variance beyond `widest`. None falls below `least`.
    """
    freedom = np.maximum(freedom, 1e-12)
    lifted = np.minimum((squares + _LEAST_FREEDOM * variances) / freedom, widest)
    renewed = np.maximum(squares / freedom, lifted).clip(least)
    slopes = np.maximum(freedom, _LEAST_FREEDOM * (lifted > variances)) * np.log(
        renewed / variances
    )
    return renewed, float(np.abs(slopes).max(initial=0))


def gain_over_none(mean: Array, variances: Array, prior_precision: float) -> float:
    """The log-likelihood gain of a group's best prior variance over zero, with the others held.

    `mean` and `variances` are the posterior's along independent directions of the group.
    """
    # What the data alone say of each direction: its precision, and its score.
    precision = np.maximum(1 / variances - prior_precision, 1e-9 / variances)
    score, tried = mean / variances, _SIGNALS[:, None] / precision.max()
    spread = 1 + tried * precision
    return max(float((tried * score**2 / spread - np.log(spread)).sum(axis=1).max()) / 2, 0)


def unshrunk(mean: Any, variance: Any, prior_precision: Any) -> tuple[Any, Any]:
    """The estimate and the standard error that a posterior would have without its prior about 0."""
    precision = np.maximum(1 / variance - prior_precision, 1e-9 / variance)
    return mean / variance / precision, precision**-0.5


def independent_directions(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """A normal vector's means and variances along the eigenvectors of its covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return mean @ vectors, np.maximum(values, 1e-14 * values[-1])


def _judged(group: PriorGroup, mean: Array, covariance: Array, n_values: int) -> PriorGroup:
    """The group with the rule's decision on whether it is strong, or shrunk for its `doubt`."""
    if group.doubt:
        (column,), (unit,) = group.columns, group.unit
        posterior = (mean[column] - group.centre[0]) / unit, covariance[column, column] / unit**2
        estimate, error = unshrunk(*posterior, group.std**-2)
        score = max(abs(estimate) / error / group.doubt, _FAINT)
        return replace(group, std=score**2 * error, widest=0.0)
    if not group.among:
        return group
    columns, unit = group.columns, group.unit
    block = covariance[np.ix_(columns, columns)] / np.outer(unit, unit)
    directions = independent_directions((mean[columns] - group.centre) / unit, block)
    decision = accept(gain_over_none(*directions, group.std**-2), 1, n_values, group.among)
    return replace(group, is_strong=decision.kept, decision=decision)


def _labels(groups: Sequence[PriorGroup]) -> Array:
    """A number for each group, which is the same for groups that share their variance."""
    numbers: dict[Hashable, int] = {}
    keys = ((x.is_strong, x.key if x.is_strong else x.pool) for x in groups)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)


def _with_ridge(precision: Array, centre: Array) -> Array:
    """The precision and the mean of a prior that is multiplied by the `RIDGE` about zero."""
    return np.array([precision + RIDGE, centre * precision / (precision + RIDGE)])
