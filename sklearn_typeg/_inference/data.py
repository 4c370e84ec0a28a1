"""The training data and the prediction sites, centred and scaled to internal units.

Shapes use n for the rows, p for the outputs and r for the trend's coefficients beta.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._distribution.sites import LawOf, PseudoObservation
from .._mesh import stretched
from .._mesh.time_steps import steps_of
from .._model.component import Placed
from .._model.operator import Operator
from .._model.support import Support
from .._typing import Array
from .shrinkage import RIDGE, Shrinkage

_TYPICAL = 5000
"""The most rows that `Data.typical_rows` gives."""


@dataclass(frozen=True)
class Sites:
    """The rows of X as inference sees them: coordinates, trend design, replicate and time."""

    points: Array
    design: Array
    """The design matrix B, shape (n, p, r). Each output's trend is this times beta."""
    replicate: Array
    """Each row's replicate, counted from 0. Labels that the fit has not seen come last."""
    time: Array | None = None
    patch: Array | None = None
    """A label for each training row, equal for rows that straight distance alone can compare.

    Such rows share a replicate and a time step, and have no land between them.
    """
    unknown: Array | None = None
    """The factors on t standard normal errors of the trend besides beta's, shape (n, p, t)."""
    keys: Array | None = None
    """Labels of shape (n, t). Rows with equal keys share that error of `unknown`."""
    noise: Array | None = None
    """The covariates' factor on the nugget's standard deviation, if any; shape (n, p)."""
    district: Array | None = None
    """The training polygon that each row lies in, or -1; None if the model has none."""
    support: Support | None = None
    """The rows' polygons, if any row is one. Its entry of `points` is then only its middle."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Sites":
        return replace(self, **{name: x[rows] for name, x in vars(self).items() if x is not None})

    def placed(self, operator: Operator) -> Placed:
        """The rows as the components of this operator see them."""
        placed = operator.place(self.points, self.time)
        support = self.support if self.is_polygon.any() else None
        return replace(placed, district=self.district, support=support)

    def pieces(self) -> "tuple[Sites, sparse.csr_array]":
        """The pieces of rows that are all polygons, and the matrix that averages them by row."""
        assert self.support is not None
        support, (row, piece) = self.support, self.support.pieces()
        district = None if self.district is None else support.district[piece]
        pieces = replace(self[row], points=support.points[piece], district=district, support=None)
        return pieces, sparse.csr_array((support.shares[piece], (row, np.arange(len(row)))))

    def announce(self, operator: Operator) -> None:
        """Tell a new operator of any polygons among these training rows; see `Operator.expect`."""
        if self.is_polygon.any():
            operator.expect(self.placed(operator))

    @property
    def is_polygon(self) -> Array:
        """Whether each row is about a polygon, and not a point."""
        return np.zeros(len(self), bool) if self.support is None else self.support.polygon >= 0

    @property
    def noise_factor(self) -> Array:
        """The `noise` factor on the nugget, or ones if there is none; shape (n, p)."""
        return np.ones(self.design.shape[:2]) if self.noise is None else self.noise

    @property
    def group(self) -> Array:
        """Each row's patch, or else its replicate.

        Before there is a mesh, only rows of one group are compared.
        """
        return self.replicate if self.patch is None else self.patch

    @property
    def apart(self) -> Array:
        """The points, with an extra coordinate that puts the groups many extents apart.

        A search for neighbours then stays within a group.
        """
        return np.column_stack([self.points, 10.0 * self.group])

    def groups(self) -> list[tuple[int, Array]]:
        """The number of each replicate that occurs, with the indices of its rows."""
        order = np.argsort(self.replicate, kind="stable")
        codes, starts = np.unique(self.replicate[order], return_index=True)
        return list(zip(codes.tolist(), np.split(order, starts[1:])))


@dataclass(frozen=True)
class Responses:
    """The measured y of a non-normal family, for which `Data.y` holds only working values.

    The linear predictor on the scale of the family's link is `offset` + `scale` m, where m is the
    predictor in internal units.
    """

    y: Array
    exposure: Array
    """Each row's exposure, shape (n, 1)."""
    offset: Array
    scale: Array
    offset_variance: Array
    """The error variance of `offset`, from the pilot's estimated effects; shape (n, p)."""

    @classmethod
    def of(cls, y: Array, exposure: Array) -> "Responses":
        """The responses before any trend is taken out."""
        return cls(y, exposure, np.zeros(y.shape), np.ones(y.shape[1]), np.zeros(y.shape))

    def __getitem__(self, rows: Array | slice) -> "Responses":
        y, exposure, offset = self.y[rows], self.exposure[rows], self.offset[rows]
        return Responses(y, exposure, offset, self.scale, self.offset_variance[rows])

    def law_arguments(self, mean: Array, variance: Array, nugget: Array) -> tuple[Array, ...]:
        """The predictor's mean and variance, the exposure and the nugget, on the link's scale."""
        predictor = self.offset + self.scale * mean, self.offset_variance + self.scale**2 * variance
        return *predictor, self.exposure, self.scale * nugget

    def site(self, law: LawOf, mean: Array, variance: Array, nugget: Array) -> PseudoObservation:
        """Each value's expectation-propagation site, in internal units.

        `mean` and `variance` are those of its cavity: the predictor given all other values.
        """
        value, spread, log_mass = law(*self.law_arguments(mean, variance, nugget)).site(self.y)
        spread = np.where(np.isnan(self.y), 1.0, spread + self.offset_variance)
        return PseudoObservation(
            (value - self.offset) / self.scale, spread / self.scale**2, log_mass
        )


@dataclass(frozen=True)
class Data:
    """The training data in internal units: sites, values, known errors and censoring bounds."""

    sites: Sites
    y: Array
    """The values, shape (n, p), with NaN where an output was not measured."""
    known: Array
    """The known part of each value's measurement variance."""
    bounds: Array | None = None
    """The lower and upper censoring bounds, shape (n, p, 2).

    A y at or beyond a bound was censored, and is only imputed.
    """
    prior: Array | None = None
    """The precision and the mean of beta's normal prior, shape (2, r). None is a flat prior."""
    responses: Responses | None = None
    """The measured responses, if `y` and `known` are only working data."""
    shrinkage: Shrinkage | None = None
    """The groups of coefficients whose part of the `prior` a Gaussian fit estimates."""

    def __getitem__(self, rows: Array | slice) -> "Data":
        bounds = None if self.bounds is None else self.bounds[rows]
        responses = self.responses and self.responses[rows]
        y, known, sites = self.y[rows], self.known[rows], self.sites[rows]
        return replace(self, sites=sites, y=y, known=known, bounds=bounds, responses=responses)

    @property
    def trend_prior(self) -> Array:
        """The `prior`, with zeros if it is flat."""
        return np.zeros((2, self.sites.design.shape[-1])) if self.prior is None else self.prior

    @property
    def is_flat(self) -> Array:
        """Whether each coefficient is free of any prior whose variance is estimated."""
        flat = np.ones(self.sites.design.shape[-1], bool)
        for group in self.shrinkage.groups if self.shrinkage else ():
            flat[group.columns] = group.widest is None
        return flat

    def with_ridge(self) -> "Data":
        """The data with a ridge on beta. In a part of the rows, a covariate may be constant."""
        precision, mean = self.trend_prior
        return replace(self, prior=np.array([np.maximum(precision, RIDGE), mean]))

    def shrunk_by(self, shrinkage: Shrinkage) -> "Data":
        """The data with these groups of coefficients, and the `prior` that they give."""
        return replace(self, prior=shrinkage.into(self.trend_prior), shrinkage=shrinkage)

    def with_estimated_prior(self, information: Array, score: Array) -> "Data":
        """The data with any `shrinkage` estimated from this `information` and `score` on beta."""
        if self.shrinkage is None:
            return self
        return self.shrunk_by(self.shrinkage.estimated(information, score, self.trend_prior))

    def to_be_judged(self) -> "Data":
        """The data whose next estimate of the `shrinkage` also judges which groups are strong."""
        n_judged = self.n_values // self.n_outputs
        return replace(
            self, shrinkage=self.shrinkage and replace(self.shrinkage, n_judged=n_judged)
        )

    def in_metric(self, metric: Array | None) -> "Data":
        """The data with their points mapped so that Euclidean distances are the metric's."""
        return replace(self, sites=replace(self.sites, points=stretched(self.sites.points, metric)))

    @property
    def censored(self) -> Array:
        if self.bounds is None:
            return np.zeros(self.y.shape, bool)
        return (self.y <= self.bounds[..., 0]) | (self.y >= self.bounds[..., 1])

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    @property
    def measured_rows(self) -> Array:
        return np.asarray(self.observed.any(axis=1))

    @property
    def mesh_sites(self) -> Array:
        """The sites that a mesh must resolve: the measured points, and a few in each polygon."""
        points, support = self.sites.points[self.measured_rows], self.sites.support
        return points if support is None else support[self.measured_rows].mesh_sites(points)

    @property
    def seen_points(self) -> Array:
        """The sites of the measured rows, and the pieces of their polygons."""
        points, support = self.sites.points[self.measured_rows], self.sites.support
        if support is None:
            return points
        return np.vstack([points, support.points[support[self.measured_rows].distinct_pieces()[0]]])

    @property
    def typical_rows(self) -> Array:
        """An evenly spaced subset of the measured rows, large enough to take a median over."""
        rows = np.flatnonzero(self.measured_rows)
        return rows[:: len(rows) // _TYPICAL + 1]

    @property
    def typical_points(self) -> Array:
        return self.sites.points[self.typical_rows]

    @property
    def extent(self) -> float:
        """Twice the largest distance of a measured site from the centre; 1 for a single site."""
        points = self.seen_points
        extent = 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        return extent if extent > 1e-12 else 1.0

    def time_steps(self) -> Array:
        """The time steps of a spatio-temporal field, from the rows that hold a value."""
        sites = self.sites[self.measured_rows]
        assert sites.time is not None
        return steps_of(sites.time, sites.points, self.n_replicates)

    @property
    def n_values(self) -> int:
        return int(self.observed.sum())

    @property
    def n_outputs(self) -> int:
        return self.y.shape[1]

    @property
    def n_replicates(self) -> int:
        return int(self.sites.replicate.max()) + 1
