"""Converting between the user's units and the centred, scaled units of the inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._data.districts import TWO_COORDINATES, Districts, frame_around, support_of
from .._data.region import Region
from .._data.roles import Rows
from .._data.samples import Stacking
from .._data.table import Roles, Table
from .._data.targets import Targets
from .._data.times import Clock
from .._data.trend import Aliasing, least_squares_trend
from .._inference.data import Data, Sites
from .._inference.outliers import without_wild
from .._mesh import Frame
from .._mesh.frame import middle_meridian
from .._mesh.nodes import GENERIC
from .._model.units import Units
from .._terms.covariates import (
    Covariate,
    CovariateValues,
    covariates_of,
    with_imputations,
    with_products,
)
from .._terms.cycles import Cycles
from .._terms.effects import Effect
from .._typing import Array
from .effects import Coefficients

_INVOLVED = 1e-6
"""A covariate's share of an aliased combination below which it is only rounding."""


class EffectContribution(NamedTuple):
    """What one covariate's effect, or the cycles, contribute at n rows."""

    mean: Array
    """The contribution to the base trend, in the user's units; shape (n, p)."""
    unknown: Array
    """The contribution to `Sites.unknown`, shape (n, p, t).

    An effect has two errors: that of the held coefficients, and that of gaps and extrapolation.
    """
    keys: Array
    """The contribution to `Sites.keys`, shape (n, t)."""
    log_noise: Array
    """The contribution to the logarithm of `Sites.noise`, shape (n, p)."""


@dataclass(frozen=True)
class Encoding:
    """The map between the user's X and y and the internal, centred and scaled data.

    Output k is ``[1, covariates] @ base[k] + scale[k] * (internal value)``, after any warp.

    `base` is the least-squares trend, with any fixed coefficients. The internal coefficients
    beta add ``scale[k] * basis[k] @ beta`` to it, along orthonormal, estimable directions.
    """

    roles: Roles
    frame: Frame
    labels: list[Any]
    """The labels of the training replicates, in the order of their internal numbers."""
    base: Array
    basis: Array
    scale: Array
    order: Array
    """The training rows' indices in internal order, which is the same however they were given."""
    offset: Array
    """The base trend at the training rows."""
    y_is_1d: bool
    outputs: list[str]
    """The names of the outputs, if y had any."""
    aliasing: Aliasing | None = None
    clock: Clock | None = None
    region: Region | None = None
    meridian: float | None = None
    """The middle of the training longitudes as X numbered them; None unless on the sphere."""
    covariates: list[Covariate] | None = None
    """The columns of X that are covariates, followed by any further ones and interactions.

    None if the model takes only numeric covariates without gaps.
    """
    effects: list[list[Coefficients]] | None = None
    """The shrunken effects, by covariate and output. Their refitted coefficients end beta."""
    noise: Array | None = None
    """The constants of the factor by which covariates multiply the nugget, if they do.

    Shape (3, p): the intercept of the factor's logarithm, and the least and the greatest logarithm
    among the training rows.
    """
    cycles: Cycles | None = None
    """The fitted cycles, in internal units. Their refitted amplitudes begin beta."""
    stacking: Stacking | None = None
    districts: Districts | None = None
    """The training polygons, if there were any."""
    polygon_noise: Array | None = None
    """Each output's factor on the nugget of a polygon, if the training rows had points too."""

    @classmethod
    def learn(
        cls,
        given: Rows,
        targets: Targets,
        held: Array,
        robust: bool,
        effects: Sequence[Effect] | None,
        region: Region | None = None,
        districts: Districts | None = None,
    ) -> tuple["Encoding", Data]:
        """Learn the encoding from the training rows, and return it with the encoded data.

        `held` has each output's intercept and coefficients, with NaN for those to estimate. With
        `robust`, gross outliers set neither the scale nor the base trend. Shrunken `effects` are
        left to the pilot. If `effects` is None, the covariates must be plain numbers.
        """
        table, roles, geometry = given.table, given.roles, given.geometry
        values, errors = (x.reshape(table.n_rows, -1) for x in (targets.values, targets.errors))
        coordinates, used = table.coordinates(roles.coords), ~np.isnan(values).all(axis=1)
        frame, rows = frame_around(coordinates[used], districts, geometry), np.flatnonzero(used)
        labels, covariates, complete = (
            table.distinct_labels(roles.replicate, rows),
            None,
            roles.covariates,
        )
        if effects is not None:
            covariates = covariates_of(table, roles, effects, rows, frame.inward(coordinates[used]))
            if not np.isnan(held[:, 0]).all():  # Centring would move an intercept that is held.
                covariates = [replace(x, centre=0.0) if x.is_parent else x for x in covariates]
            in_X = covariates[: len(roles.covariates)]
            complete = [x.column for x in in_X if x.terms and not (x.has_gaps or x.levels)]
        aliasing = Aliasing.of(
            table, complete, values, held[:, np.r_[True, np.isin(roles.covariates, complete)]]
        )
        regressors = _regressors(covariates, read := _read(covariates, roles, table))
        if covariates:
            covariates = with_imputations(covariates, read[used], frame.inward(coordinates[used]))
            held = np.pad(held, ((0, 0), (0, len(table.further))), constant_values=np.nan)
            held = np.where([True] + [x.is_plain for x in covariates], held, np.nan_to_num(held))

        outputs = map(without_wild, values.T) if robust else values.T
        trends = [least_squares_trend(regressors, y, fixed) for y, fixed in zip(outputs, held)]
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
            aliasing=aliasing,
            stacking=given.stacking,
            region=region,
            districts=districts,
            covariates=covariates,
            clock=None if roles.time is None else Clock.of(table, roles.time, rows),
            meridian=middle_meridian(coordinates) if frame.spherical else None,
        )
        sites, offset = partial.sites(table)
        sites = replace(sites, unknown=None, keys=None)
        sites.replicate[~used] = 0
        data = Data(sites, (values - offset) / scale, (errors / scale) ** 2)
        order = _canonical_order(data, frame)
        return replace(partial, order=order, offset=offset), data[order]

    @property
    def n_outputs(self) -> int:
        return len(self.scale)

    @property
    def units(self) -> Units:
        duration = self.clock.duration if self.clock else 1.0
        return Units(self.frame.length, self.frame.dimension, self.scale, self.y_is_1d, duration)

    @property
    def has_slopes(self) -> bool:
        """Whether the coefficient of any covariate or cycle is estimated."""
        return bool(self.basis[:, 1:].any() or self.refitted[0].size or self.cycles)

    def resembles(self, other: "Encoding") -> bool:
        """Whether a fit with the `other` encoding is a sensible warm start for this one.

        The columns must have the same roles, and the scales of y and of the coordinates must agree
        within a factor of two.
        """
        if (other.roles, other.n_outputs) != (self.roles, self.n_outputs):
            return False
        ratios = np.append(self.scale / other.scale, self.frame.length / other.frame.length)
        return self.frame.spherical == other.frame.spherical and np.abs(np.log2(ratios)).max() < 1

    def read(self, table: Table) -> Array:
        """The covariates' values at the rows of X, shape (n, q); see `Covariate.read`."""
        return _read(self.covariates, self.roles, table)

    def sites(self, table: Table, training: Sites | None = None) -> tuple[Sites, Array]:
        """The rows of X in internal form, and the base trend at them, of shape (n, p).

        The `training` rows say how finely to average over a new polygon.
        """
        (sites, offset), frame = self._as_points(table), self.frame
        if self.districts is not None:
            places = table.coordinates(self.roles.coords)
            sites = replace(sites, district=self.districts.at(places, frame.spherical))
        if table.polygons is None or (table.polygons.index < 0).all():
            return sites, offset
        if frame.dimension != 2:
            raise ValueError(TWO_COORDINATES)
        known = frame.outward((training or sites).points)
        support = support_of(table.polygons, self.districts, known, frame, self.region)
        if self.region is not None:  # A piece stands for a middle that lies outside the domain.
            ashore = ~self.region.contains(table.coordinates(self.roles.coords), frame.spherical)
            ashore &= support.polygon >= 0
            sites.points[ashore] = support.points[support.starts[support.polygon[ashore]]]
        return self.with_polygon_noise(replace(sites, support=support)), offset

    def with_polygon_noise(self, sites: Sites) -> Sites:
        """The sites with the `polygon_noise` as a further factor on the nuggets of polygons."""
        if self.polygon_noise is None:
            return sites
        factors = np.where(sites.is_polygon[:, None], self.polygon_noise, 1)
        return replace(sites, noise=factors * sites.noise_factor)

    def _as_points(self, table: Table) -> tuple[Sites, Array]:
        """The `sites` without any polygons. Effects and cycles are those at a polygon's middle."""
        values, points = self.read(table), self.frame.inward(table.coordinates(self.roles.coords))
        replicate, column = table.codes(self.roles.replicate, self.labels), self.roles.time
        time = None if self.clock is None or column is None else self.clock.inward(table, column)
        regressors = _regressors(self.covariates, values)
        design = np.einsum("nq,pqr->npr", regressors, self.basis)
        offset, parts, noise = np.einsum("nq,pq->np", regressors, self.base), [], None
        if self.cycles and time is not None:
            parts.append(self.cyclic(points, time, design))
        others = CovariateValues(self.covariates or (), values)
        for j, covariate in enumerate(self.covariates or ()):
            if not covariate.is_plain or np.isnan(values[:, j]).any():
                parts.append(self.shrunken(j, values[:, j], points, design, others))
        if not parts:
            return Sites(points, design, replicate, time), offset
        means, unknown, keys, log_noise = zip(*parts)
        if self.noise is not None:
            noise = np.exp(np.clip(self.noise[0] + sum(log_noise), *self.noise[1:]))
        errors = np.concatenate(unknown, axis=-1), np.hstack(keys)
        return Sites(points, design, replicate, time, None, *errors, noise), offset + sum(means)

    def cyclic(self, points: Array, times: Array, design: Array) -> EffectContribution:
        """The contribution of the cycles and the drift. Their columns are written into `design`."""
        assert self.cycles is not None
        mean, columns = self.cycles.at(points, times)
        design[..., : columns.shape[-1]] = columns
        unknown, keys = self.cycles.remainder(points, times)
        return EffectContribution(self.scale * mean, unknown, keys, 0 * mean)

    def shrunken(
        self, j: int, x: Array, points: Array, design: Array, others: CovariateValues | None = None
    ) -> EffectContribution:
        """The contribution of covariate j's shrunken effect, at its values x.

        The columns of its refitted coefficients are written into `design`. Any gaps are filled from
        `others`.
        """
        assert self.covariates is not None
        covariate = self.covariates[j]
        mean, held, log_noise = np.zeros((3, len(x), self.n_outputs))
        steepness = np.abs(self.base[:, 1 + j])
        size = steepness * covariate.spread
        if self.effects:
            groups = covariate.groups(x, points, others)
            for k, effect in enumerate(one.at(covariate, x, groups) for one in self.effects[j]):
                mean[:, k], held[:, k], log_noise[:, k] = effect.mean, effect.held, effect.log_noise
                design[:, k, self.columns_of(j, k)] = effect.design
            size = size + [one.gap_size or one.size for one in self.effects[j]]
            steepness = steepness + [one.typical_slope(covariate) for one in self.effects[j]]
        further, keys = covariate.remainder(x, size, steepness)
        unknown = np.sqrt(np.stack([held, further], axis=-1)) / self.scale[:, None]
        keys = np.column_stack([np.nan_to_num(x) * bool(covariate.levels), keys])
        return EffectContribution(mean, unknown, keys, log_noise)

    def coefficients(self, beta: Array) -> Array:
        """Each output's intercept and coefficients in the user's units, shape (p, 1 + q).

        A shrunken effect has those of the nearest straight line, and a category NaN. Covariates
        that are not columns of X are taken at their centres.
        """
        n_reported, coefficients = 1 + len(self.roles.covariates), self.all_coefficients(beta)
        centres = [covariate.centre for covariate in (self.covariates or [])[n_reported - 1 :]]
        coefficients[:, 0] += np.nan_to_num(coefficients[:, n_reported:]) @ centres
        return coefficients[:, :n_reported]

    def all_coefficients(self, beta: Array) -> Array:
        """Like `coefficients`, but with a slope for each covariate that is no column of X too."""
        origin, design = self.linear_coefficients
        return np.asarray(origin + design @ beta)

    def is_aliased(self, j: int, k: int) -> bool:
        """Whether covariate j's plain slope on output k cannot be told from those of others."""
        if (
            self.aliasing is None
            or (column := self.roles.covariates[j]) not in self.aliasing.covariates
        ):
            return False
        # A slope's row of the basis scales as the inverse of its covariate's spread.
        sizes = dict(zip(self.roles.covariates, np.linalg.norm(self.basis[k, 1:], axis=1)))
        weights = np.abs(self.aliasing.combinations[1 + self.aliasing.covariates.index(column)])
        parts = weights * [sizes[blamed] for blamed in self.aliasing.blamed]
        return bool(0 < _INVOLVED * sizes[column] < parts.max())

    @cached_property
    def linear_coefficients(self) -> tuple[Array, Array]:
        """`all_coefficients` at beta = 0, shape (p, 1 + q), and their derivatives in beta."""
        origin, design = self.base.copy(), self.scale[:, None, None] * self.basis
        for j, by_output in enumerate(self.effects or ()):
            for k, effect in enumerate(by_output):
                lines = np.zeros((origin.shape[1], len(effect.mean)))
                lines[[0, 1 + j]], refitted = effect.linear, effect.unit > 0
                lines += 0 if effect.borrowed is None else effect.borrowed
                origin[k] += lines @ effect.mean
                steps = lines[:, refitted] * self.scale[k] / effect.unit[refitted]
                design[k][:, self.columns_of(j, k)[: refitted.sum()]] += steps
        origin[:, [1 + j for j, x in enumerate(self.covariates or ()) if x.levels]] = np.nan
        return origin, design

    def columns_of(self, j: int, k: int) -> Array:
        """The positions in beta of covariate j's refitted coefficients in output k."""
        owner, output = self.refitted
        return self.basis.shape[-1] - len(owner) + np.flatnonzero((owner == j) & (output == k))

    @cached_property
    def refitted(self) -> Array:
        """The covariate and the output of each refitted coefficient, shape (2, count)."""
        counts = [[x.n_refitted for x in by_output] for by_output in self.effects or ()] or [[0]]
        return np.repeat(np.indices(np.shape(counts)).reshape(2, -1), np.ravel(counts), axis=1)


def _read(covariates: list[Covariate] | None, roles: Roles, table: Table) -> Array:
    """The covariates' values, shape (n, q), with those of any interactions last."""
    if not covariates:
        return table.numbers(roles.covariates)
    values = np.column_stack(
        [
            x.read_steps(table.with_roles(roles)) if x.column == roles.time else x.read(table)
            for x in covariates
            if not x.interaction
        ]
    )
    return with_products(covariates, values)


def _regressors(covariates: list[Covariate] | None, values: Array) -> Array:
    """The regressors of the base trend: ones, and each covariate with its mean in any gaps.

    A category has no slope, so its column is zero.
    """
    if covariates:
        values = np.where(np.isnan(values), [covariate.centre for covariate in covariates], values)
        values = values * [not covariate.levels for covariate in covariates]
    return np.column_stack([np.ones(len(values)), values])


def _canonical_order(data: Data, frame: Frame) -> Array:
    """The order of the rows by replicate, time and distance from the centre.

    Rotating or shifting the coordinates leaves that distance unchanged.
    """
    points = data.sites.points - (np.array([0, 0, 1]) if frame.spherical else 0)
    distance = np.linalg.norm(points, axis=1) + 1e-5 * points @ np.resize(GENERIC, points.shape[1])
    time = [] if data.sites.time is None else [data.sites.time]
    return np.lexsort((*np.abs(np.nan_to_num(data.y)).T, distance, *time, data.sites.replicate))
