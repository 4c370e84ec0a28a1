"""The draws of a statistic of each group of rows, and their summaries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._extras import geo_library
from .._fitted.forecast import warn_of_outside
from .._inference.prediction.predictor import batches
from .._typing import Array
from .._warnings import warn
from .groups import SUMMARIES, GivenRows
from .totals import MOST_ROWS, JointRows, sampled, weighted_sums

Statistic = Callable[[Array, Any, Array], Any]
"""A user's function of one group's draws, rows and weights, with one result for each draw."""


@dataclass(frozen=True, repr=False, eq=False)
class Aggregate:
    """Joint draws of a statistic of each group, as `aggregate` returns them.

    Attributes
    ----------
    labels : ndarray of shape (n_groups,)
        The groups' labels, sorted. They are tuples if ``by`` had several columns.
    draws : ndarray of shape (n_groups, n_draws) or (n_groups, n_outputs, n_draws)
        The draws are joint, so that ``draws[1] / draws[0]`` are those of a ratio between groups.
    """

    labels: Array
    draws: Array
    _columns: dict[str, Array] = field(default_factory=dict)
    """The groups' labels in each column of ``by``."""
    _outputs: list[Any] = field(default_factory=list)

    def mean(self) -> Array:
        """The posterior mean of each group's statistic."""
        return np.asarray(self.draws.mean(axis=-1))

    def std(self) -> Array:
        """The posterior standard deviation of each group's statistic."""
        return np.asarray(self.draws.std(axis=-1))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and the upper ends of the central intervals of probability `level`."""
        if not 0 <= level <= 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=-1)
        return lower, upper

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table of the labels, ``mean``, ``std``, ``lower`` and ``upper`` of each group.

        With several outputs or classes, it has a row for each, and a column ``output``.
        """
        count = self.draws[0, ..., 0].size
        table = {name: x.repeat(count) for name, x in self._columns.items()}
        if self.draws.ndim > 2:
            outputs = self._outputs if len(self._outputs) == count else list(range(count))
            table["output"] = np.tile(np.array(outputs, object), len(self.labels))
        summaries = self.mean(), self.std(), *self.interval(level)
        table |= dict(zip(SUMMARIES, map(np.ravel, summaries)))
        return geo_library("pandas", "to_frame").DataFrame(table)

    def __repr__(self) -> str:
        return f"Aggregate(groups={len(self.labels)}, draws={self.draws.shape[-1]})"


def labels_of(columns: dict[str, Array]) -> Array:
    """Each group's label: a value of the one column, a tuple of several, or "all" of none."""
    if len(columns) < 2:
        return next(iter(columns.values()), np.array(["all"]))
    # `tolist` would turn dates of nanoseconds into integers.
    values = (list(x) if x.dtype.kind in "Mm" else x.tolist() for x in columns.values())
    return np.fromiter(zip(*values), object)


def as_shares(weights: sparse.csr_array, labels: Array) -> sparse.csr_array:
    """The weights of a mean, which sum to one in each group."""
    totals = weights.sum(axis=1)
    if weights.data.min() < 0 or not totals.all():
        fault = (
            "is negative"
            if weights.data.min() < 0
            else f"is zero in all of group {labels[totals.argmin()]}"
        )
        raise ValueError(f"weights {fault}, so there is no mean. Drop those rows.")
    return sparse.csr_array(sparse.diags_array(1 / totals) @ weights)


def drawn(
    given: GivenRows,
    weights: sparse.csr_array,
    statistic: Statistic | None,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Draw each group's `statistic`, or with None its weighted sum; shape (groups, ..., count)."""
    weights, results, n_outside = sampled(weights, rng), [], 0
    # Sampling leaves up to `MOST_ROWS`, and a batch may hold twice as many.
    for batch, rows in batches(weights, 2 * MOST_ROWS):
        joint, blocks = JointRows.of(given.model.regressor, given.for_regressor(rows)), []
        for draws in joint.blocks(count, rng):
            draws = draws / given.unit
            draws = draws[:, 0] if draws.shape[1] == 1 else draws
            blocks.append(
                _of_groups(statistic, draws, batch, given, rows)
                if statistic
                else weighted_sums(batch, draws)
            )
        results.append(np.concatenate(blocks, axis=-1))
        n_outside += joint.forecast.n_outside
    warn_of_outside(n_outside, weights.nnz)
    if len(results) > 1:
        warn(
            f"The groups are too many to draw at once, so they are drawn in {len(results)} "
            "independent runs, in their order. Each group's interval holds, but not that of a sum "
            "or a ratio across runs. For that, aggregate the rows concerned in a call of their own."
        )
    return np.concatenate(results)


def _of_groups(
    statistic: Statistic, draws: Array, weights: sparse.csr_array, given: GivenRows, rows: Array
) -> Array:
    """A user's `statistic` of each group, from some `draws` at the `rows` of X."""
    results = []
    for start, end in pairwise(weights.indptr):
        own = weights.indices[start:end]
        result = np.asarray(
            statistic(draws[own], given.as_given(rows[own]), weights.data[start:end].copy()), float
        )
        if result.shape[-1:] != draws.shape[-1:]:
            raise ValueError(
                f"statistic must give a value for each draw, along its last axis. It got draws of "
                f"shape {draws[own].shape}, and returned the shape {result.shape}."
            )
        results.append(result)
    return np.array(results)
