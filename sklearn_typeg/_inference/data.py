"""Centred, scaled data."""

from dataclasses import dataclass, replace

import numpy as np

from .._distribution.sites import LawOf, Site
from .._mesh import stretched
from .._mesh.time_steps import steps_of
from .._typing import Array

_TYPICAL = 5000


@dataclass(frozen=True)
class Sites:
    points: Array
    design: Array
    """Shape (n, p, r): the trend of each output is this times the r coefficients."""
    replicate: Array
    """Counted from 0; labels that the fit has not seen come after those it has."""
    time: Array | None = None
    patch: Array | None = None
    """Numbers the sets of training rows within which straight distance alone tells how alike two
    values are: those of one replicate and time step, with no land between them."""
    unknown: Array | None = None
    """Shape (n, p, t): the variances of t further, independent errors of the trend."""
    keys: Array | None = None
    """Shape (n, t). Rows with equal keys share such an error."""
    noise: Array | None = None
    """Shape (n, p): the factor by which the covariates multiply the nugget, if they do."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Sites":
        return replace(self, **{name: x[rows] for name, x in vars(self).items() if x is not None})

    @property
    def noise_factor(self) -> Array:
        return np.ones(self.design.shape[:2]) if self.noise is None else self.noise

    @property
    def group(self) -> Array:
        """What rows must share to be compared before there is a mesh."""
        return self.replicate if self.patch is None else self.patch

    @property
    def apart(self) -> Array:
        """The points, with the groups many extents apart along an extra axis."""
        return np.column_stack([self.points, 10.0 * self.group])

    def groups(self) -> list[tuple[int, Array]]:
        """Each replicate that occurs, with its rows."""
        order = np.argsort(self.replicate, kind="stable")
        codes, starts = np.unique(self.replicate[order], return_index=True)
        return list(zip(codes.tolist(), np.split(order, starts[1:])))


@dataclass(frozen=True)
class Responses:
    """The measured y, where the data hold only working values that stand for it.

    The linear predictor on the scale of the family's link is `offset` + `scale` m.
    """

    y: Array
    exposure: Array
    """Shape (n, 1)."""
    offset: Array
    scale: Array
    offset_variance: Array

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

    def site(self, law: LawOf, mean: Array, variance: Array, nugget: Array) -> Site:
        """Each value's site in internal units, from the mean and the variance of its cavity."""
        value, spread, log_mass = law(*self.law_arguments(mean, variance, nugget)).site(self.y)
        spread = np.where(np.isnan(self.y), 1.0, spread + self.offset_variance)
        return Site((value - self.offset) / self.scale, spread / self.scale**2, log_mass)


@dataclass(frozen=True)
class Data:
    sites: Sites
    y: Array
    """Shape (n, p), with NaN where an output was not measured."""
    known: Array
    """The known part of each value's measurement variance."""
    bounds: Array | None = None
    """Shape (n, p, 2). A y beyond them was censored, and is only imputed."""
    prior: Array | None = None
    """Shape (2, r): the precision and the mean of beta's normal prior. By default it is flat."""
    responses: Responses | None = None
    """What was measured, if y and `known` are only working data."""

    def __getitem__(self, rows: Array | slice) -> "Data":
        bounds = None if self.bounds is None else self.bounds[rows]
        responses = self.responses and self.responses[rows]
        return Data(self.sites[rows], self.y[rows], self.known[rows], bounds, self.prior, responses)

    def in_metric(self, metric: Array | None) -> "Data":
        """With the sites moved so that plain distances are those of the metric."""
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
    def typical_points(self) -> Array:
        """Enough of the measured sites to take a median over."""
        points = self.sites.points[self.measured_rows]
        return points[:: len(points) // _TYPICAL + 1]

    @property
    def extent(self) -> float:
        """Twice the farthest measured site's distance from their centre, or one for one site."""
        points = self.sites.points[self.measured_rows]
        extent = 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        return extent if extent > 1e-12 else 1.0

    def time_steps(self) -> Array:
        """The steps of a field in time, from the rows that hold a value."""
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
