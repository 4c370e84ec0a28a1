"""GapPosterior that are not nested: an output is missing in a row where a later one was measured.

The fit takes such a gap at its prediction from the earlier outputs, and allows for that one's
variance. With the parameters then held, the gaps x have the posterior exp(-sum r_k' Sigma_k^-1 r_k
/ 2), where r_k is output k's residual in the completed table. Gauss-Newton steps find its mode, and
perturbed ones give a sample about it (Papandreou and Yuille 2010). Each is solved by conjugate
gradients with the outputs' own factorisations, so no joint matrix is formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from ..._inference.posterior import Mixing
from ..._inference.prediction.mesh_predictor import MeshPredictor
from ..._inference.prediction.sensitivity import Sensitivity
from ..._linalg import conjugate_gradients
from ..._typing import Array
from ..._warnings import warn_unconverged
from ..model import FittedModel
from .cascade import sample_size
from .parents import Parent

_REMEDY = "Drop any output that nearly repeats another, or use dependence='triangular'."
_STEPS, _HALVINGS = 30, 8
_MEAN_ERROR, _SAMPLE_ERROR = 1e-6, 1e-3
"""The relative residuals at which conjugate gradients stop."""
_SETTLED = 1e-3
"""A step that gains less log-likelihood for each gap is the last."""


@dataclass(frozen=True)
class Filled:
    """The warped values as the fit saw them, by row and output. All have shape (n, p)."""

    values: Array
    doubt: Array
    """See `Further`. It is positive in the gaps that a later output needed."""
    replicate: Array
    """Each row's, as each output's model counts them; -1 for one that it has not seen."""

    @property
    def unknown(self) -> Array:
        """The gaps that are inferred. Those in a replicate without any value keep their doubt."""
        return (self.doubt > 0) & (self.replicate >= 0)

    @cached_property
    def index(self) -> Array:
        """Each unknown value's place among them."""
        return np.cumsum(self.unknown).reshape(self.values.shape) - 1


@dataclass(frozen=True)
class GapPosterior:
    """The posterior of the unknown values, in the order of ``np.nonzero``."""

    mean: Array
    deviations: Array
    """A sample about the mean, shape (gaps, size)."""


class Completion:
    """The outputs' models on the completed table, as functions of the gaps' values x."""

    def __init__(
        self, models: list[FittedModel], parents: list[list[Parent]], filled: Filled
    ) -> None:
        self._models, self._parents, self._filled = models, parents, filled
        self._unknown = filled.unknown
        self.start = filled.values[self._unknown]
        own = [[k, *(one.output for one in each)] for k, each in enumerate(parents)]
        self.touched = [x[0] for x in sorted(own, key=len) if self._unknown[:, x].any()]
        """The outputs that have a gap or a parent with one, in their order."""

    def change(self, k: int, x: Array) -> Array:
        """Of output k's residuals from those at the start, in its model's own rows and units."""
        old, new = self._filled.values, self._filled.values.copy()
        new[self._unknown] = x
        change = new[:, k] - old[:, k]
        for one in self._parents[k]:
            change -= one.effect(new[:, one.output]) - one.effect(old[:, one.output])
        encoding = self._models[k].encoding
        return change[encoding.order] / encoding.scale

    def jacobian(self, k: int, x: Array) -> sparse.csr_array:
        """That of `change`."""
        encoding, entries = self._models[k].encoding, []
        for one in (None, *self._parents[k]):
            rows = np.flatnonzero(self._unknown[:, one.output if one else k])
            gaps = self._filled.index[rows, one.output if one else k]
            entries.append((-one.slope_at(x[gaps]) if one else np.ones(len(rows)), rows, gaps))
        slopes, rows, gaps = map(np.concatenate, zip(*entries))
        shape = len(encoding.order), len(x)
        return sparse.csr_array((slopes / encoding.scale, (rows, gaps)), shape)[encoding.order]

    def model(self, k: int, x: Array) -> FittedModel:
        """Output k's, as if the gaps had been measured and had held x."""
        model, filled = self._models[k], self._filled
        encoding, data, order = model.encoding, model.solution.data, model.encoding.order
        added, change = self._unknown[order, k], self.change(k, x)
        replicate = np.where(added, filled.replicate[order, k], data.sites.replicate)
        sites, known = replace(data.sites, replicate=replicate), data.known[:, 0].copy()
        for one in self._parents[k]:
            doubt = (filled.doubt * self._unknown)[order, one.output]
            known -= doubt * (one.size / encoding.scale) ** 2
        known = np.maximum(np.nan_to_num(known), 0)
        if added.any():  # The mesh has no nodes at these sites.
            assert isinstance(model.predictor, MeshPredictor)
            known[added] += model.predictor.marginal(sites[added]).remainder_variance()[:, 0]

        start = (filled.values[:, k] - encoding.offset[:, 0])[order] / encoding.scale
        y, bounds = np.where(added, start, data.y[:, 0]) + change, data.bounds
        if bounds is not None:
            bounds = np.where(
                added[:, None, None], [-np.inf, np.inf], bounds + change[:, None, None]
            )
        completed = replace(data, sites=sites, y=y[:, None], known=known[:, None], bounds=bounds)
        draws = model.solution.draws and [
            _with_rows(own, added[rows], change[rows], data.censored[rows, 0])
            for own, (_, group) in zip(model.solution.draws, sites.groups())
            for rows in [group[completed.observed[group, 0]]]
        ]
        solution = replace(model.solution, data=completed, draws=draws)
        return FittedModel(model.specification, encoding, solution, model.estimates)


def _with_rows(draws: Mixing, added: Array, change: Array, censored: Array) -> Mixing:
    """One replicate's, with an average nugget in the added rows."""
    u = np.ones((len(draws.u), len(added)))
    u[:, ~added] = draws.u
    return Mixing(draws.v, u, None if draws.imputed is None else draws.imputed + change[censored])


def infer_gaps(completion: Completion, n_outputs: int) -> GapPosterior:
    x, rng = completion.start, np.random.default_rng(0)
    fields = {k: Sensitivity(completion.model(k, x).on_mesh) for k in completion.touched}
    first = {k: field.pull() for k, field in fields.items()}
    precisions = {k: field.precisions() for k, field in fields.items()}

    def misfit(x: Array) -> tuple[float, dict[int, Array]]:
        """Minus the log-posterior, less that at the start, and each output's pull."""
        changes = {k: completion.change(k, x) for k in fields}
        pulls = {k: first[k] + field.solve(changes[k]) for k, field in fields.items()}
        return sum(changes[k] @ (first[k] + pulls[k]) for k in fields) / 2, pulls

    def solve(x: Array, pulls: dict[int, Array], error: float) -> Array:
        """The Gauss-Newton step for each column of the pulls."""
        slopes = {k: completion.jacobian(k, x) for k in fields}
        load = sum(slopes[k].T @ pulls[k].reshape(len(first[k]), -1) for k in fields)
        # The gaps of one row depend most on each other, so that much is solved exactly.
        local = splu(
            sparse.csc_array(sum(J.T @ (J * precisions[k][:, None]) for k, J in slopes.items()))
        )

        def curvature(flat: Array) -> Array:
            columns = flat.reshape(len(x), -1)
            return np.ravel(sum(J.T @ fields[k].solve(J @ columns) for k, J in slopes.items()))

        shape = (np.size(load),) * 2
        nearly = LinearOperator(
            shape, lambda flat: local.solve(flat.reshape(len(x), -1)).ravel(), dtype=float
        )
        whole = LinearOperator(shape, curvature, dtype=float)
        step = conjugate_gradients(whole, np.ravel(load), nearly, error, "the gaps in y", _REMEDY)
        return -step.reshape(len(x), -1)

    value, pulls = 0.0, first
    for _ in range(_STEPS):
        step, last = solve(x, pulls, _MEAN_ERROR)[:, 0], value
        for share in 0.5 ** np.arange(_HALVINGS):
            if (found := misfit(x + share * step))[0] < value:
                x, (value, pulls) = x + share * step, found
                break
        if last - value < _SETTLED * len(x):
            break
    else:
        warn_unconverged("The search for the likeliest values in the gaps of y", _REMEDY)
    size = sample_size(n_outputs)
    sample = solve(x, {k: one.random_pulls(size, rng) for k, one in fields.items()}, _SAMPLE_ERROR)
    return GapPosterior(
        x, (sample - sample.mean(axis=1, keepdims=True)) * np.sqrt(size / (size - 1))
    )
