"""Finding the peaks that a Gibbs sampler cannot move, and moving them with w integrated out.

Given w, a peak's mixing variable must stay large, and given that, w keeps the peak where it is. So
it can pass neither to the next node nor between the field and the nugget. Here the variables are
dealt into small patches, those with the highest peaks are chosen, and `jumps` works on them. A
chosen patch must keep a peak that is high enough to have been chosen, so the choice biases nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._model.field import FieldModel
from .._model.gig import sample_gig
from .._typing import Array
from .jumps import jump
from .observations import Observations
from .posterior import Mixing, Posterior, Weights

_LOWEST, _SHARE = 60.0, 0.04
"""The Gibbs steps can move a variable that is fewer times the mean in its patch. And one that has a
smaller share of the whole noise's variance hardly moves a map's average error."""
_LUCK = 3.0
"""Heights count up to this much more, at random, so that the lower peaks get their turn."""
_MOST = 140
"""Variables at once. They cost about as much as a factorisation."""


class _Chosen(NamedTuple):
    variables: Array
    starts: Array
    """Of their patches."""
    least: Array


class Peaks:
    """The variables of one replicate that scale a single noise each: first v, and then u."""

    def __init__(self, model: FieldModel, seen: Observations) -> None:
        self._operator, self._seen, self._rows = model.operator, seen, model.noise.single_rows
        single = model.nugget.heavy_tailed and seen.output.shape[1] == 1
        self._values = np.flatnonzero(seen.measured[:, 0] & single)
        self._lowest = max(_LOWEST, _SHARE * len(model.operator.driven_nodes))

    def moved(
        self, posterior: Posterior, mean: Weights, beta: Array, rng: np.random.Generator
    ) -> tuple[Posterior, Weights]:
        """The posterior and its mean at a new state."""
        v, u, imputed = posterior.mixing
        x = np.append(v[self._rows], u[self._values])
        if not len(x) or (chosen := self._choose(x, rng)) is None:
            return posterior, mean
        priors, score, information = self._given(posterior, mean, chosen.variables)
        new, spare = x[chosen.variables], sample_gig(priors[:, 0], priors[:, 1], priors[:, 2], rng)
        gain = jump(new, spare, priors, chosen.least, score, information, chosen.starts, rng)
        if np.array_equal(new, x[chosen.variables]):
            return posterior, mean
        x[chosen.variables], v, u = new, v.copy(), u.copy()
        v[self._rows], u[self._values] = np.split(x, [len(self._rows)])
        try:
            after = Posterior(posterior.field, self._seen, Mixing(v, u, imputed))
        except np.linalg.LinAlgError:
            return posterior, mean
        # On smooth, precise data rounding can spoil the information, which the gain then shows.
        its_mean = after.mean(beta)
        error = after.log_likelihood(its_mean) - posterior.log_likelihood(mean) - gain
        return (after, its_mean) if abs(error) < 1 else (posterior, mean)

    def _choose(self, x: Array, rng: np.random.Generator) -> _Chosen | None:
        partitions, count = self._operator.partitions, len(self._rows)
        partition = partitions[rng.integers(len(partitions))]
        units = np.append(partition.mean_h[self._nodes[:count]], np.ones(len(self._values)))
        if not (high := x > self._lowest * units).any():
            return None
        patch = partition.patch[self._nodes]
        sizes = np.bincount(patch)
        heights, luck = np.zeros(len(sizes)), 1 + _LUCK * rng.random(len(sizes))
        np.maximum.at(heights, patch[high], (x / units)[high])
        heights *= luck * (sizes <= _MOST)
        order = np.argsort(-heights)
        fitting = (np.cumsum(sizes[order]) <= _MOST) & (heights[order] > 0)
        if not len(taken := np.sort(order[fitting])):
            return None
        variables = np.flatnonzero(np.isin(patch, taken))
        variables = variables[np.argsort(patch[variables], kind="stable")]
        bar = heights[order[~fitting]].max(initial=0) / luck[patch[variables]]
        starts = np.append(0, np.cumsum(sizes[taken]))
        return _Chosen(variables, starts, np.maximum(bar, self._lowest) * units[variables])

    @cached_property
    def _nodes(self) -> Array:
        """Each variable's. A value counts as at the node of the field that it sees most of."""
        p, projector = self._operator.n_outputs, self._seen.projector
        columns, weights = (
            x.reshape(projector.shape[0], -1) for x in (projector.indices, projector.data)
        )
        best = (weights * np.isin(columns // p, self._operator.driven_nodes)).argmax(axis=1)
        return np.append(self._rows, columns[self._values, best[self._values]]) // p

    def _given(
        self, posterior: Posterior, mean: Weights, variables: Array
    ) -> tuple[Array, Array, Array]:
        """Their priors, and the score and the information in the means of their noises.

        A value's noise is taken in units of its nugget, so that its variance is u plus a floor.
        """
        field, seen, is_v = posterior.field, self._seen, variables < len(self._rows)
        rows, values = self._rows[variables[is_v]], self._values[variables[~is_v] - len(self._rows)]
        stds, of_values = posterior.errors.single_priors(seen, values)
        priors = np.vstack([field.model.noise.single_priors(field.values, rows), of_values])
        nuggets = posterior.working.covariance[values, 0, 0] / stds**2
        variance = np.append(posterior.variance[rows], nuggets)
        score = np.append(mean.innovation[rows], mean.residual[values] / stds) / variance
        weights = np.append(np.ones(len(rows)), -1 / stds) / variance
        noises = sparse.vstack([field.matrix[rows], seen.projector[values]], "csr")
        explained = np.outer(weights, weights) * posterior.factor.covariance_of(noises)
        back = np.argsort(np.argsort(~is_v, kind="stable"))
        return priors[back], score[back], (np.diag(1 / variance) - explained)[np.ix_(back, back)]
