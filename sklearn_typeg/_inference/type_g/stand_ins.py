"""How a type G likelihood changes with a warp or a local scale, which can mimic its noise.

The pilot knows only Gaussian fields, so it takes skewed noise for a warp and peaks for a local
scale. Let t run from 0, without such a stand-in, to 1, with it. At the other parameters' estimates,
the slope in t is that of the profile likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._mesh import stretched
from ..._model.operator import Operator
from ..._typing import Array
from ..data import Data
from ..observations import Observations
from ..posterior import Posterior
from ..score import Score, Slopes


@dataclass(frozen=True)
class StandIns:
    """The derivatives of the data and the model in t, the strength of a warp or a local scale."""

    values: Array
    """The derivative of y in its warp's t, by row of the data; shape (n, p)."""
    log_nugget: Array
    """The derivative of the log nugget standard deviation in the scale's t; shape (n, p)."""
    log_entries: Array
    """The derivative of the log of each stored entry of K in the scale's t."""
    log_det: float
    """The derivative of log |K| in the scale's t."""

    @classmethod
    def of(
        cls, values: Array, scale: Callable[[Array], Array] | None, operator: Operator, data: Data
    ) -> Self:
        """Build the derivatives from those of the `values`, and any local `scale` at given points.

        The log scale is taken about its mean, as sigma and the nugget are free.
        """
        if scale is None:
            return cls(values, 0 * values, np.zeros(operator.structure.nnz), 0.0)
        metric, p = operator.geometry.metric, operator.n_outputs
        nodes = stretched(operator.points, None if metric is None else np.linalg.inv(metric))
        at_sites, at_nodes = np.log(scale(data.sites.points)), np.log(scale(nodes))
        level = np.average(at_sites, axis=0, weights=data.observed)
        entries = (level - at_nodes)[operator.entry_rows // p, operator.structure.indices % p]
        return cls(values, at_sites - level, entries, float((level - at_nodes).sum()))

    def slopes(self, posterior: Posterior, score: Score, slopes: Slopes) -> Array:
        """A replicate's log-likelihood slopes in t: for each output's warp, then for the scale."""
        seen, working, by_value = posterior.observations, posterior.working, score.data_gradient
        logs, known = (
            self.log_nugget[seen.index],
            seen.known[..., None] * np.eye(seen.known.shape[1]),
        )
        scale = 2 * (logs[..., None] * (working.covariance - known) * slopes.blocks).sum()
        scale -= by_value @ (logs.ravel() * working.offset)
        scale += slopes.matrix @ (self.log_entries * posterior.field.matrix.data)
        scale += 0 if slopes.centred else self.log_det
        return np.append(by_value @ self._by_output(seen), scale)

    def information(self, posterior: Posterior) -> Array:
        """A replicate's information on each warp's t, given v and u; shape (p,)."""
        changes = self._by_output(posterior.observations)
        return (changes * posterior.solve(changes)).sum(axis=0)

    def _by_output(self, seen: Observations) -> Array:
        """A column of the values' derivatives for each warp."""
        changes, p = self.values[seen.index], self.values.shape[1]
        return changes.reshape(-1, 1) * np.eye(p)[seen.output.ravel()]
