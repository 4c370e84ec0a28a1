"""The columns that make up a covariate's effect. Those of one term share a prior variance."""

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.spatial.distance import cdist

from .._description.terms import Term, interaction_terms
from .._model.matern import matern
from .._typing import Array
from .covariates import Covariate

_MANY_LEVELS = 100
"""More stay sparse."""
_VARYING_RANGES = 1.0, 0.3
"""Of a varying slope's two fields, in extents. The data set the variance of each."""


def terms_of(covariate: Covariate, x: Array, points: Array) -> list[Term]:
    """At the values x, in rows at `points`."""
    gaps, kind, terms = np.isnan(x), covariate.kind, []
    if covariate.is_plain:
        return []
    if covariate.interaction:
        return interaction_terms(x)
    if kind == "category":
        count = len(covariate.levels)
        rows = np.flatnonzero(x < count)
        levels = sparse.csr_array(
            (np.ones(len(rows)), (rows, x[rows].astype(int))), (len(x), count)
        )
        terms.append(Term("levels", levels if count > _MANY_LEVELS else levels.toarray()))
    else:
        assert covariate.ranks is not None
        slope = np.nan_to_num((x - covariate.centre) / covariate.spread)[:, None]
        terms.append(Term("slope", slope, may_share=kind in ("auto", "shrunk")))
        if covariate.n_cosines > 1:
            curve = _cosines(x, covariate.ranks, covariate.n_cosines)
            terms.append(Term("curve", curve, may_share=kind == "auto"))
        if covariate.centres is not None:
            fields = (_field(points, covariate.centres, share) for share in _VARYING_RANGES)
            terms += [Term("varying", slope * one, may_share=False) for one in fields]
    return [*terms, Term("gap", 1.0 * gaps[:, None])] if covariate.has_gaps else terms


def _cosines(x: Array, ranks: Array, count: int) -> Array:
    """cos(pi j u) / j^2, which penalises curvature as a cubic spline does, less its own slope.

    u runs from zero to one, and is the mean of x's smoothed rank and its place in the range. So
    the curve can bend both where the data are dense and in a long tail. It is flat beyond them,
    and leaves the straight line to the slope's term, which goes on.
    """
    (low, high), j = ranks[0, [0, -1]], np.arange(1, count + 1)
    rank = (ranks[1] - ranks[1, 0]) / np.ptp(ranks[1])

    def cosines(x: Array) -> Array:
        u = (PchipInterpolator(ranks[0], rank)(x) + (x - low) / (high - low)) / 2
        return np.cos(np.pi * u[:, None] * j) / j**2

    typical = PchipInterpolator(rank, ranks[0])(np.linspace(0, 1, 8 * count + 1))
    x, centred = np.clip(x, low, high), typical - typical.mean()
    slopes = centred @ cosines(typical) / (centred @ centred)
    return np.nan_to_num(cosines(x) - np.outer(x - typical.mean(), slopes))


def _field(points: Array, centres: Array, share: float) -> Array:
    """A Matérn field with nu = 3/2, as far as its values at the centres tell (Nyström's method)."""
    between = cdist(centres, centres)
    kappa = np.sqrt(12) / (share * between.max())
    values, vectors = np.linalg.eigh(matern(kappa * between, 1.5))
    return matern(kappa * cdist(points, centres), 1.5) @ vectors / np.sqrt(np.maximum(values, 1e-9))
