"""Inferring non-nested gaps: missing values in rows where a later output was measured.

The fit fills such a gap with its prediction from the earlier outputs, and allows for that
prediction's variance. With the parameters then held, the gaps x have the posterior exp(-sum r_k'
Sigma_k^-1 r_k / 2), where r_k is output k's residual in the completed table. Gauss-Newton steps
find its mode, and perturbed steps give a sample about it (Papandreou and Yuille 2010). Each step is
solved by conjugate gradients with each output's factorisation, so no joint matrix is formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from ..._inference.posterior import Mixing
from ..._inference.prediction.sensitivity import Sensitivity
from ..._inference.prediction.sparse_predictor import SparsePredictor
from ..._linalg import conjugate_gradients
from ..._typing import Array
from ..._warnings import warn_unconverged
from ..model import FittedModel
from .cascade import sample_size
from .parents import Parent

_REMEDY = "Drop any output that nearly repeats another, or use dependence='triangular'."
_STEPS = 30
"""The most Gauss-Newton steps towards the mode."""
_HALVINGS = 8
"""The most step lengths tried in a line search, each half the last."""
_MEAN_ERROR = 1e-6
"""The relative residual at which conjugate gradients stop, in a step towards the mode."""
_SAMPLE_ERROR = 1e-3
"""The relative residual at which conjugate gradients stop, in drawing the sample."""
_SETTLED = 1e-3
"""The gain in log-posterior per gap below which a Gauss-Newton step is the last."""


@dataclass(frozen=True)
class Filled:
    """The warped y with its gaps filled, as the fit saw it. All arrays have shape (n, p)."""

    values: Array
    doubt: Array
    """Each filled value's error variance, as a share of its output's variance.

    It is positive in the gaps that a later output needed, and zero elsewhere.
    """
    replicate: Array
    """Each row's replicate as each output's model numbers it; -1 if that model has not seen it."""

    @property
    def unknown(self) -> Array:
        """The mask of the gaps that are inferred.

        A gap in a replicate that has no value of its output is not, and keeps its error variance.
        """
        return (self.doubt > 0) & (self.replicate >= 0)

    @cached_property
    def index(self) -> Array:
        """The position of each `unknown` value in the vector of inferred gaps, shape (n, p)."""
        return np.cumsum(self.unknown).reshape(self.values.shape) - 1


@dataclass(frozen=True)
class GapPosterior:
    """The posterior of the inferred gaps, in the order of ``np.nonzero(Filled.unknown)``."""

    mean: Array
    deviations: Array
    """Posterior draws less the mean, shape (gaps, size)."""


class Completion:
    """The outputs' models on the completed table, as functions of the gaps' values x."""

    def __init__(
        self, models: list[FittedModel], parents: list[list[Parent]], filled: Filled
    ) -> None:
        self._models, self._parents, self._filled = models, parents, filled
        self._unknown = filled.unknown
        self.start = filled.values[self._unknown]
        with_parents = [[k, *(parent.output for parent in each)] for k, each in enumerate(parents)]
        self.touched = [x[0] for x in sorted(with_parents, key=len) if self._unknown[:, x].any()]
        """The outputs that have an inferred gap or a parent with one, in fitting order."""

    def change(self, k: int, x: Array) -> Array:
        """The change in output k's residuals as the gaps move from `start` to x.

        The result is in the internal order and units of that output's model.
        """
        old, new = self._filled.values, self._filled.values.copy()
        new[self._unknown] = x
        change = new[:, k] - old[:, k]
        for parent in self._parents[k]:
            change -= parent.effect(new[:, parent.output]) - parent.effect(old[:, parent.output])
        encoding = self._models[k].encoding
        return change[encoding.order] / encoding.scale

    def jacobian(self, k: int, x: Array) -> sparse.csr_array:
        """The Jacobian of `change` with respect to x, shape (rows, gaps)."""
        encoding, entries = self._models[k].encoding, []
        for parent in (None, *self._parents[k]):
            rows = np.flatnonzero(self._unknown[:, parent.output if parent else k])
            gaps = self._filled.index[rows, parent.output if parent else k]
            entries.append(
                (-parent.slope_at(x[gaps]) if parent else np.ones(len(rows)), rows, gaps)
            )
        slopes, rows, gaps = map(np.concatenate, zip(*entries))
        shape = len(encoding.order), len(x)
        return sparse.csr_array((slopes / encoding.scale, (rows, gaps)), shape)[encoding.order]

    def model(self, k: int, x: Array) -> FittedModel:
        """Output k's fitted model, as if the gaps had been measured and had held x."""
        model, filled = self._models[k], self._filled
        encoding, data, order = model.encoding, model.solution.data, model.encoding.order
        added, change = self._unknown[order, k], self.change(k, x)
        replicate = np.where(added, filled.replicate[order, k], data.sites.replicate)
        sites, known = replace(data.sites, replicate=replicate), data.known[:, 0].copy()
        for parent in self._parents[k]:
            variance_share = (filled.doubt * self._unknown)[order, parent.output]
            known -= variance_share * (parent.size / encoding.scale) ** 2
        known = np.maximum(np.nan_to_num(known), 0)
        if added.any():  # The mesh has no nodes at these sites.
            assert isinstance(model.predictor, SparsePredictor)
            known[added] += model.predictor.marginal(sites[added]).remainder_variance()[:, 0]

        start = (filled.values[:, k] - encoding.offset[:, 0])[order] / encoding.scale
        y, bounds = np.where(added, start, data.y[:, 0]) + change, data.bounds
        if bounds is not None:
            bounds = np.where(
                added[:, None, None], [-np.inf, np.inf], bounds + change[:, None, None]
            )
        completed = replace(data, sites=sites, y=y[:, None], known=known[:, None], bounds=bounds)
        draws = model.solution.draws and [
            _with_rows(mixing, added[rows], change[rows], data.censored[rows, 0])
            for mixing, (_, group) in zip(model.solution.draws, sites.groups())
            for rows in [group[completed.observed[group, 0]]]
        ]
        solution = replace(model.solution, data=completed, draws=draws)
        return FittedModel(model.specification, encoding, solution, model.estimates)


def _with_rows(draws: Mixing, added: Array, change: Array, censored: Array) -> Mixing:
    """One replicate's mixing draws, extended to the `added` rows with an average nugget (u = 1).

    Any imputed censored values move by the `change` in their rows.
    """
    u = np.ones((len(draws.u), len(added)))
    u[:, ~added] = draws.u
    return Mixing(draws.v, u, None if draws.imputed is None else draws.imputed + change[censored])


def infer_gaps(completion: Completion, n_outputs: int) -> GapPosterior:
    """Find the gaps' posterior mode by Gauss-Newton steps, and draw a sample about it."""
    x, rng = completion.start, np.random.default_rng(0)
    fields = {k: Sensitivity(completion.model(k, x).sparse_field) for k in completion.touched}
    first = {k: field.pull() for k, field in fields.items()}
    precisions = {k: field.precisions() for k, field in fields.items()}

    def misfit(x: Array) -> tuple[float, dict[int, Array]]:
        """Minus the log-posterior, less that at the start, and each output's Sigma^-1 r."""
        changes = {k: completion.change(k, x) for k in fields}
        pulls = {k: first[k] + field.solve(changes[k]) for k, field in fields.items()}
        return sum(changes[k] @ (first[k] + pulls[k]) for k in fields) / 2, pulls

    def solve(x: Array, pulls: dict[int, Array], error: float) -> Array:
        """The Gauss-Newton step from x for each column of `pulls`, the outputs' Sigma^-1 r."""
        slopes = {k: completion.jacobian(k, x) for k in fields}
        load = sum(slopes[k].T @ pulls[k].reshape(len(first[k]), -1) for k in fields)
        # The gaps of one row depend most on each other, so the preconditioner solves for those.
        local = splu(
            sparse.csc_array(sum(J.T @ (J * precisions[k][:, None]) for k, J in slopes.items()))
        )

        def curvature(flat: Array) -> Array:
            columns = flat.reshape(len(x), -1)
            return np.ravel(sum(J.T @ fields[k].solve(J @ columns) for k, J in slopes.items()))

        shape = (np.size(load),) * 2
        preconditioner = LinearOperator(
            shape, lambda flat: local.solve(flat.reshape(len(x), -1)).ravel(), dtype=float
        )
        hessian = LinearOperator(shape, curvature, dtype=float)
        step = conjugate_gradients(
            hessian, np.ravel(load), preconditioner, error, "the gaps in y", _REMEDY
        )
        return -step.reshape(len(x), -1)

    value, pulls = 0.0, first
    for _ in range(_STEPS):
        step, last = solve(x, pulls, _MEAN_ERROR)[:, 0], value
        for share in 0.5 ** np.arange(_HALVINGS):
            if (trial := misfit(x + share * step))[0] < value:
                x, (value, pulls) = x + share * step, trial
                break
        if last - value < _SETTLED * len(x):
            break
    else:
        warn_unconverged("The search for the likeliest values in the gaps of y", _REMEDY)
    size = sample_size(n_outputs)
    sample = solve(
        x, {k: field.random_pulls(size, rng) for k, field in fields.items()}, _SAMPLE_ERROR
    )
    return GapPosterior(
        x, (sample - sample.mean(axis=1, keepdims=True)) * np.sqrt(size / (size - 1))
    )
