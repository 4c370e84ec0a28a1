"""Centred, scaled data."""

from dataclasses import dataclass, replace

import numpy as np

from .._distribution.counts import COUNT_LAWS, CountLaw, Site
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
class Counts:
    """What working data stand for. Their linear predictor is `offset` + `scale` m, of the link."""

    family: str
    y: Array
    exposure: Array
    """Shape (n, 1)."""
    offset: Array
    scale: Array
    doubt: Array
    """The variance of the offset's error."""

    def __getitem__(self, rows: Array | slice) -> "Counts":
        y, exposure, offset = self.y[rows], self.exposure[rows], self.offset[rows]
        return Counts(self.family, y, exposure, offset, self.scale, self.doubt[rows])

    @property
    def law(self) -> type[CountLaw]:
        return COUNT_LAWS[self.family]

    @property
    def level(self) -> Array:
        """The predictor of each output's pooled rate, which half a count keeps finite."""
        exposure = (self.exposure * ~np.isnan(self.y)).sum(axis=0) + self.law.is_bounded
        return self.law.link((np.nansum(self.y, axis=0) + 0.5) / exposure)

    @property
    def is_presence(self) -> Array:
        """For each output, whether all of its values are single trials."""
        return ((self.exposure == 1) | np.isnan(self.y)).all(axis=0) & self.law.is_bounded

    def arguments(self, mean: Array, variance: Array, nugget: Array) -> tuple[Array, ...]:
        """Those of the law, from internal ones."""
        predictor = self.offset + self.scale * mean, self.doubt + self.scale**2 * variance
        return *predictor, self.exposure, self.scale * nugget

    def site(self, mean: Array, variance: Array, nugget: Array) -> Site:
        """In internal units, from each row's cavity."""
        value, spread, log_mass = self.law(*self.arguments(mean, variance, nugget)).site(self.y)
        spread = np.where(np.isnan(self.y), 1.0, spread + self.doubt)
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
    counts: Counts | None = None
    """If y and `known` are only working data."""

    def __getitem__(self, rows: Array | slice) -> "Data":
        bounds = None if self.bounds is None else self.bounds[rows]
        counts = self.counts and self.counts[rows]
        return Data(self.sites[rows], self.y[rows], self.known[rows], bounds, self.prior, counts)

    def typical_noise(self, nugget: Array) -> Array:
        """The standard deviation of each output's errors. Most counts may tell next to nothing."""
        if self.counts is None:
            return np.sqrt(nugget**2 + self.known.mean(axis=0))
        precision = np.divide(1, nugget**2 + self.known, out=0 * self.known, where=self.observed)
        return np.sqrt(self.observed.sum(axis=0) / precision.sum(axis=0))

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
