"""Converting between the user's units and the centred, scaled ones used everywhere below."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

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
from .._terms.covariates import Covariate, covariates_of
from .._terms.cycles import Cycles
from .._terms.effects import Effect
from .._typing import Array
from .effects import Coefficients, effects_at, unknown_share

_RIDGE = 1e-6
"""A precision about the pilot's estimate, which keeps collinear effects apart in an exact fit."""


class Share(NamedTuple):
    """One covariate's, of the base trend, of `Sites.unknown` and `keys`, and of log `noise`."""

    mean: Array
    unknown: Array
    keys: Array
    log_noise: Array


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
    clock: Clock | None = None
    region: Region | None = None
    meridian: float | None = None
    """On the sphere: the middle of the longitudes as X numbered them."""
    covariates: list[Covariate] | None = None
    """None if they must all be numbers, without gaps. X's own come first."""
    effects: list[list[Coefficients]] | None = None
    """The shrunken ones, by covariate and output. Their refitted coefficients end beta."""
    noise: Array | None = None
    """Shape (3, p), if the nugget depends on the covariates: the constant in the logarithm of its
    factor, and the least and the greatest logarithm among the training rows."""
    cycles: Cycles | None = None
    """In internal units. Their refitted amplitudes begin beta."""
    stacking: Stacking | None = None

    @classmethod
    def learn(
        cls,
        given: Rows,
        targets: Targets,
        held: Array,
        robust: bool,
        effects: Sequence[Effect] | None,
    ) -> tuple["Encoding", Data]:
        """`held` has each output's intercept and coefficients, with NaN for those to estimate.

        With `robust`, wild values set neither the scale nor the base trend. Shrunken `effects` are
        left to the pilot, and without any list of effects the covariates must be plain numbers.
        """
        table, roles, geometry = given.table, given.roles, given.geometry
        values, errors = (x.reshape(table.n_rows, -1) for x in (targets.values, targets.errors))
        coordinates, used = table.coordinates(roles.coords), ~np.isnan(values).all(axis=1)
        frame, rows = Frame.around(coordinates[used], geometry), np.flatnonzero(used)
        labels, covariates, whole = (
            table.distinct_labels(roles.replicate, rows),
            None,
            roles.covariates,
        )
        if effects is not None:
            covariates = covariates_of(table, roles, effects, rows, frame.inward(coordinates[used]))
            if not np.isnan(held[:, 0]).all():  # Centring would move an intercept that is held.
                covariates = [replace(x, centre=0.0) if x.is_parent else x for x in covariates]
            own = covariates[: len(roles.covariates)]
            whole = [x.column for x in own if x.terms and not (x.has_gaps or x.levels)]
        aliasing = Aliasing.of(
            table, whole, values, held[:, np.r_[True, np.isin(roles.covariates, whole)]]
        )
        regressors = _regressors(covariates, _read(covariates, roles, table))
        if covariates:
            held = np.pad(held, ((0, 0), (0, len(table.further))), constant_values=np.nan)
            held = np.where([True] + [x.is_plain for x in covariates], held, np.nan_to_num(held))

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
            aliasing=aliasing,
            stacking=given.stacking,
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
        """Whether the coefficient of any covariate or wave is estimated."""
        return bool(self.basis[:, 1:].any() or self.refitted[0].size or self.cycles)

    def resembles(self, other: "Encoding") -> bool:
        """Whether `other` data are within a factor of two, and their estimates a sensible start."""
        if (other.roles, other.n_outputs) != (self.roles, self.n_outputs):
            return False
        ratios = np.append(self.scale / other.scale, self.frame.length / other.frame.length)
        return self.frame.spherical == other.frame.spherical and np.abs(np.log2(ratios)).max() < 1

    def read(self, table: Table) -> Array:
        """The covariates, shape (n, q); see `Covariate.read`."""
        return _read(self.covariates, self.roles, table)

    def sites(self, table: Table) -> tuple[Sites, Array]:
        """The internal form of X, and the base trend there."""
        values, points = self.read(table), self.frame.inward(table.coordinates(self.roles.coords))
        replicate, column = table.codes(self.roles.replicate, self.labels), self.roles.time
        time = None if self.clock is None or column is None else self.clock.inward(table, column)
        regressors = _regressors(self.covariates, values)
        design = np.einsum("nq,pqr->npr", regressors, self.basis)
        offset, shrunken, noise = np.einsum("nq,pq->np", regressors, self.base), [], None
        if self.cycles and time is not None:
            offset += self.cyclic(points, time, design)
        for j, covariate in enumerate(self.covariates or ()):
            if not covariate.is_plain or np.isnan(values[:, j]).any():
                shrunken.append(self.shrunken(j, values[:, j], points, design))
        if not shrunken:
            return Sites(points, design, replicate, time), offset
        means, unknown, keys, log_noise = zip(*shrunken)
        if self.noise is not None:
            noise = np.exp(np.clip(self.noise[0] + sum(log_noise), *self.noise[1:]))
        errors = np.concatenate(unknown, axis=-1), np.hstack(keys)
        return Sites(points, design, replicate, time, None, *errors, noise), offset + sum(means)

    def cyclic(self, points: Array, times: Array, design: Array) -> Array:
        """The cycles' share of the base trend. Their columns are written into `design`."""
        assert self.cycles is not None
        mean, columns = self.cycles.at(points, times)
        design[..., : columns.shape[-1]] = columns
        return self.scale * mean

    def shrunken(self, j: int, x: Array, points: Array, design: Array) -> Share:
        """Covariate j's. The columns of its refitted coefficients are written into `design`."""
        assert self.covariates is not None
        covariate, (owner, output) = self.covariates[j], self.refitted
        mean, held, log_noise = np.zeros((3, len(x), self.n_outputs))
        size = np.abs(self.base[:, 1 + j]) * covariate.spread
        if self.effects:
            first = design.shape[-1] - len(owner)
            for k, own in enumerate(effects_at(covariate, x, points, self.effects[j])):
                mean[:, k], held[:, k], log_noise[:, k] = own.mean, own.held, own.log_noise
                design[:, k, first + np.flatnonzero((owner == j) & (output == k))] = own.design
            size = size + [own.size for own in self.effects[j]]
        share, keys = unknown_share(covariate, x)
        unknown = np.stack([held, np.outer(share, size**2)], axis=-1) / self.scale[:, None] ** 2
        keys = np.column_stack([np.nan_to_num(x) * bool(covariate.levels), keys])
        return Share(mean, unknown, keys, log_noise)

    def coefficients(self, beta: Array) -> Array:
        """Each output's intercept and coefficients in the user's units, shape (p, 1 + q).

        A shrunken effect has those of the nearest straight line, and a category NaN. Covariates
        that are not columns of X are taken at their centres.
        """
        own, coefficients = 1 + len(self.roles.covariates), self.all_coefficients(beta)
        centres = [one.centre for one in (self.covariates or [])[own - 1 :]]
        coefficients[:, 0] += np.nan_to_num(coefficients[:, own:]) @ centres
        return coefficients[:, :own]

    def all_coefficients(self, beta: Array) -> Array:
        """The same with a slope for each of those other covariates too."""
        coefficients = self.base + self.scale[:, None] * (self.basis @ beta)
        owner, output = self.refitted
        for j, by_output in enumerate(self.effects or ()):
            for k, own in enumerate(by_output):
                mean, refitted = own.mean.copy(), own.unit > 0
                steps = beta[len(beta) - len(owner) :][(owner == j) & (output == k)]
                mean[refitted] += self.scale[k] * steps / own.unit[refitted]
                coefficients[k, [0, 1 + j]] += own.linear @ mean
                if own.borrowed is not None:
                    coefficients[k] += own.borrowed @ mean
        coefficients[:, [1 + j for j, x in enumerate(self.covariates or ()) if x.levels]] = np.nan
        return coefficients

    @property
    def prior(self) -> Array:
        """See `Data`."""
        prior = np.zeros((2, self.basis.shape[-1] - len(self.refitted[0])))
        if self.cycles:
            prior[:, : self.cycles.prior.shape[1]] = self.cycles.prior
        for by_output in self.effects or ():
            for own, scale in zip(by_output, self.scale):
                unit, std, mean = (x[own.unit > 0] for x in (own.unit, own.prior_std, own.mean))
                precision = (scale / (unit * std)) ** 2
                pull = -mean * unit / scale * precision
                prior = np.c_[prior, np.array([precision + _RIDGE, pull / (precision + _RIDGE)])]
        return prior

    @property
    def refitted(self) -> Array:
        """The covariate and the output of each refitted coefficient."""
        counts = [[x.n_refitted for x in each] for each in self.effects or ()] or [[0]]
        return np.repeat(np.indices(np.shape(counts)).reshape(2, -1), np.ravel(counts), axis=1)


def _read(covariates: list[Covariate] | None, roles: Roles, table: Table) -> Array:
    if not covariates:
        return table.numbers(roles.covariates)
    values = np.column_stack([one.read(table) for one in covariates if not one.interaction])
    return np.column_stack(
        [values, *(one.interaction(values, covariates) for one in covariates if one.interaction)]
    )


def _regressors(covariates: list[Covariate] | None, values: Array) -> Array:
    """A one, and each covariate with its mean in any gaps. Categories have no slope."""
    if covariates:
        values = np.where(np.isnan(values), [one.centre for one in covariates], values)
        values = values * [not one.levels for one in covariates]
    return np.column_stack([np.ones(len(values)), values])


def _canonical_order(data: Data, frame: Frame) -> Array:
    """By replicate, time and distance from the centre, which turns and shifts keep."""
    points = data.sites.points - (np.array([0, 0, 1]) if frame.spherical else 0)
    distance = np.linalg.norm(points, axis=1) + 1e-5 * points @ np.resize(GENERIC, points.shape[1])
    time = [] if data.sites.time is None else [data.sites.time]
    return np.lexsort((*np.abs(np.nan_to_num(data.y)).T, distance, *time, data.sites.replicate))
