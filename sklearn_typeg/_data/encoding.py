"""Converting between the user's units and the centred, scaled ones used everywhere below."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._description.units import Units
from .._distribution import Warp
from .._inference.data import Data, Sites
from .._inference.outliers import without_wild
from .._mesh import Frame
from .._mesh.frame import middle_meridian
from .._mesh.nodes import GENERIC
from .._typing import Array
from .aliasing import Aliasing
from .clock import Clock
from .region import Region
from .table import Roles, Table
from .targets import Targets
from .transform import Transform
from .trend import least_squares_trend


@dataclass(frozen=True)
class Encoding:
    """Output k is ``[1, covariates] @ base[k] + scale[k] * (internal value)``, after any warp.

    `base` is the least-squares trend, with any fixed coefficients. The internal coefficients
    beta add ``scale[k] * basis[k] @ beta`` to it, along orthonormal, estimable directions.
    """

    roles: Roles
    frame: Frame
    labels: list[Any]
    base: Array
    basis: Array
    scale: Array
    order: Array
    """The training rows, in an order that does not depend on the order they came in."""
    offset: Array
    """The base trend at the training rows."""
    y_is_1d: bool
    outputs: list[str]
    """The names of the outputs, if y had any."""
    aliasing: Aliasing | None = None
    transform: Transform | None = None
    clock: Clock | None = None
    region: Region | None = None
    meridian: float | None = None
    """On the sphere: the middle of the longitudes as X numbered them."""

    @classmethod
    def learn(
        cls, table: Table, roles: Roles, geometry: str, targets: Targets, held: Array, robust: bool
    ) -> tuple["Encoding", Data]:
        """`held` has each output's intercept and coefficients, with NaN for those to estimate.

        With `robust`, wild values set neither the scale nor the base trend.
        """
        values, errors = (x.reshape(table.n_rows, -1) for x in (targets.values, targets.errors))
        coordinates, regressors = table.numbers(roles.coords), table.regressors(roles.covariates)
        used = ~np.isnan(values).all(axis=1)
        frame = Frame.around(coordinates[used], geometry)
        labels = table.distinct_labels(roles.replicate, np.flatnonzero(used))

        outputs = map(without_wild, values.T) if robust else values.T
        trends = [least_squares_trend(regressors, y, own) for y, own in zip(outputs, held)]
        bases, directions, scales = zip(*trends)
        basis = block_diag(*directions).reshape(*held.shape, sum(x.shape[1] for x in directions))
        scale = np.array(scales)
        partial = cls(
            roles=roles,
            frame=frame,
            labels=labels,
            base=np.array(bases),
            basis=basis,
            scale=scale,
            order=np.zeros(0),
            offset=np.zeros(0),
            y_is_1d=targets.values.ndim == 1,
            outputs=targets.names,
            aliasing=Aliasing.of(table, roles.covariates, values, held),
            clock=None if roles.time is None else Clock.of(table, roles.time, np.flatnonzero(used)),
            meridian=middle_meridian(coordinates) if frame.spherical else None,
        )
        sites, offset = partial.sites(table)
        sites.replicate[~used] = 0
        data = Data(sites, (values - offset) / scale, (errors / scale) ** 2)
        order = _canonical_order(data, frame)
        return replace(partial, order=order, offset=offset), data[order]

    @property
    def n_outputs(self) -> int:
        return len(self.scale)

    @property
    def warp(self) -> Warp | None:
        """None if y is neither warped nor bounded."""
        return None if self.transform is None or self.transform.is_plain else self.transform.warp

    @property
    def units(self) -> Units:
        duration = self.clock.duration if self.clock else 1.0
        return Units(self.frame.length, self.frame.dimension, self.scale, self.y_is_1d, duration)

    @property
    def has_slopes(self) -> bool:
        """Whether the coefficient of any covariate is estimated."""
        return bool(self.basis[:, 1:].any())

    def resembles(self, other: "Encoding") -> bool:
        """Whether `other` data are within a factor of two, and their estimates a sensible start."""
        if (other.roles, other.n_outputs) != (self.roles, self.n_outputs):
            return False
        ratios = np.append(self.scale / other.scale, self.frame.length / other.frame.length)
        return self.frame.spherical == other.frame.spherical and np.abs(np.log2(ratios)).max() < 1

    def sites(self, table: Table) -> tuple[Sites, Array]:
        """The internal form of X, and the base trend there."""
        regressors = table.regressors(self.roles.covariates)
        points = self.frame.inward(table.numbers(self.roles.coords))
        replicate = table.codes(self.roles.replicate, self.labels)
        design = np.einsum("nq,pqr->npr", regressors, self.basis)
        column = self.roles.time
        time = None if self.clock is None or column is None else self.clock.inward(table, column)
        return Sites(points, design, replicate, time), np.einsum("nq,pq->np", regressors, self.base)

    def coefficients(self, beta: Array) -> Array:
        """Each output's intercept and coefficients in the user's units, shape (p, 1 + q)."""
        return self.base + self.scale[:, None] * (self.basis @ beta)


def _canonical_order(data: Data, frame: Frame) -> Array:
    """By replicate, time and distance from the centre, which turns and shifts keep."""
    points = data.sites.points - (np.array([0, 0, 1]) if frame.spherical else 0)
    distance = np.linalg.norm(points, axis=1) + 1e-5 * points @ np.resize(GENERIC, points.shape[1])
    time = [] if data.sites.time is None else [data.sites.time]
    return np.lexsort((*np.abs(np.nan_to_num(data.y)).T, distance, *time, data.sites.replicate))
