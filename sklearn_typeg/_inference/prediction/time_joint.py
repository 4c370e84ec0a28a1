"""Covariances and joint draws from a field in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ..._arrays import row_numbers
from ..._mesh import Location
from ..._model.dependence import correlation_of
from ..._typing import Array
from ..data import Sites
from ..trend import square_root
from .interpolant import Interpolant, projector_of
from .prior import mesh_correlation, prior_weights
from .time_marginal import Snapshot, Snapshots, TimeMarginal
from .waves import Waves


class TimeJoint:
    """Implements `Joint`: the weights' posterior, plus a `_Process` for each part of `Unseen`."""

    def __init__(self, snapshots: Snapshots, sites: Sites) -> None:
        self._snapshots, self._fitted, self._sites = snapshots, snapshots.fitted, sites
        self.marginal = TimeMarginal(snapshots, sites)

    def covariance(self, noisy: bool) -> Array:
        marginal, lever = self.marginal, self.marginal.trend_lever
        covariance = np.einsum("ipr,jpr->pij", lever, lever)
        for code, rows, location in marginal.groups:
            blocks = np.zeros((len(covariance), len(rows), len(rows)))
            if code < len(self._fitted.replicates):
                Interpolant(self._fitted, code, location).add_covariance(blocks)
            for process in self._processes(marginal, rows, np.random.default_rng(0)):
                blocks += process.covariance()
            covariance[:, rows[:, None], rows] += (blocks + blocks.swapaxes(1, 2)) / 2
        diagonal = np.arange(len(self._sites))
        covariance[:, diagonal, diagonal] += noisy * marginal.nugget_variance.T
        return np.moveaxis(self._fitted.widening * covariance, 0, -1)

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        marginal = self.marginal
        draws = marginal.trend_lever @ rng.standard_normal((len(self._fitted.beta), count))
        for code, rows, location in marginal.known:
            draws[rows] += Interpolant(self._fitted, code, location).draws(count, rng)
        return marginal.widened(draws + self._others(marginal, count, rng, noisy))

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        prior = TimeMarginal(self._snapshots, self._sites, conditional=False)
        return self._others(prior, count, rng, noisy)

    def _others(
        self, marginal: TimeMarginal, count: int, rng: np.random.Generator, noisy: bool
    ) -> Array:
        """The trend at fixed beta, what is unseen, and any nugget."""
        draws = np.repeat((self._sites.design @ self._fitted.beta)[..., None], count, axis=-1)
        for _, rows, _ in marginal.groups:
            for process in self._processes(marginal, rows, rng):
                draws[rows] += process.draws(count, rng)
        return draws + marginal.nugget_draws(count, rng) if noisy else draws

    def _processes(
        self, marginal: TimeMarginal, rows: Array, rng: np.random.Generator
    ) -> Iterator["_Process"]:
        """Those that the rows of one replicate have."""
        own, sites, location = self._snapshots, self._sites[rows], marginal.in_space[rows]
        assert sites.time is not None
        unseen, always = marginal.unseen, _Course.at(np.zeros(len(rows)), own.rate)
        free = _Course.at(sites.time, own.rate)
        new = self._bridged(marginal, rows) if marginal.seen[rows[0]] else free
        parts: list[tuple[Array, _Shape, _Course]] = [
            (unseen.moving, _OnMesh(own.moving, sites.points, location), new),
            (unseen.moving_detail, _Detail(own.moving, sites.points, location, rng), free),
            (unseen.site, _BySite(row_numbers(sites.points), len(own.site_variance)), always),
        ]
        if own.lasting is not None:
            parts += [
                (unseen.lasting, _OnMesh(own.lasting, sites.points, location), always),
                (unseen.lasting_detail, _Detail(own.lasting, sites.points, location, rng), always),
            ]
        for variance, shape, course in parts:
            if variance[rows].any():
                yield _Process(np.sqrt(variance[rows]), shape, course)

    def _bridged(self, marginal: TimeMarginal, rows: Array) -> "_Course":
        """A stationary series less its regression on the knots."""
        bridge, knots, times = marginal.bridge, self._snapshots.operator.knots, self._sites.time
        assert times is not None
        interval, share = bridge.interval[rows], bridge.share[rows, None]
        weights = np.column_stack([np.ones(len(rows)), -bridge.ends[rows]])
        weights *= (share > _ON_A_KNOT) / np.sqrt(np.maximum(share, _ON_A_KNOT))
        each = np.column_stack([times[rows], knots[interval], knots[interval + 1]])
        return _Course.of(each, weights, self._snapshots.rate)


_ON_A_KNOT = 1e-9
"""A smaller share of the variance is rounding."""


@dataclass(frozen=True)
class _Course:
    """Each row's combination, of variance one, of a stationary series at some `times`."""

    times: Array
    weights: sparse.csc_array
    rate: float

    @classmethod
    def of(cls, times: Array, weights: Array, rate: float) -> "_Course":
        row, column = np.nonzero(weights)
        distinct, index = np.unique(times[row, column], return_inverse=True)
        shape = len(times), len(distinct)
        return cls(distinct, sparse.csc_array((weights[row, column], (row, index)), shape), rate)

    @classmethod
    def at(cls, times: Array, rate: float) -> "_Course":
        return cls.of(times[:, None], np.ones((len(times), 1)), rate)

    def correlation(self) -> Array:
        series = np.exp(-self.rate * np.abs(self.times - self.times[:, None]))
        return np.asarray(self.weights @ (self.weights @ series).T)


class _Shape(Protocol):
    """A field in space, of variance one, at some rows."""

    def correlation(self) -> Array:
        """Shape (p, n, n)."""

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of whatever the field is linear in."""

    def at(self, rows: Array, state: Array) -> Array:
        """The field of such draws, shape (rows, p, count)."""


@dataclass(frozen=True)
class _Process:
    """The product of a correlation in space and one in time."""

    stds: Array
    shape: _Shape
    course: _Course

    def covariance(self) -> Array:
        stds = self.stds.T
        return (
            stds[:, :, None] * self.shape.correlation() * self.course.correlation() * stds[:, None]
        )

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """By running the autoregression through the times in order."""
        draws, weights, state = (
            np.zeros((*self.stds.shape, count)),
            self.course.weights,
            np.zeros(1),
        )
        for k, gap in enumerate(np.diff(self.course.times, prepend=-np.inf)):
            kept = np.exp(-self.course.rate * gap)
            state = kept * state + np.sqrt(1 - kept**2) * self.shape.innovations(count, rng)
            own = slice(weights.indptr[k], weights.indptr[k + 1])
            rows = weights.indices[own]
            draws[rows] += weights.data[own, None, None] * self.shape.at(rows, state)
        return self.stds[..., None] * draws


@dataclass(frozen=True)
class _OnMesh:
    """The interpolant of the mesh's prior, with its own noise."""

    snapshot: Snapshot
    points: Array
    location: Location

    def correlation(self) -> Array:
        return mesh_correlation(self.snapshot.field, self.points)

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        return np.hstack(list(prior_weights(self.snapshot.field, count, rng)))

    def at(self, rows: Array, state: Array) -> Array:
        operator, location = self.snapshot.field.model.operator, self.location[rows]
        p, std = operator.n_outputs, np.sqrt(np.maximum(self.snapshot.on_mesh(location), 1e-150))
        projector = projector_of(location, np.ones((operator.mesh.n_nodes, p)), len(state))
        return (projector @ state).reshape(len(rows), p, -1) / std[..., None]


@dataclass(frozen=True)
class _Detail:
    """What that interpolant misses, as plane waves."""

    snapshot: Snapshot
    points: Array
    location: Location
    rng: np.random.Generator

    @cached_property
    def _waves(self) -> Waves:
        return Waves.like(self.snapshot.field, self.rng, whole=False)

    def correlation(self) -> Array:
        features = self._waves.features(self.points, self.location)
        return np.asarray(features @ features.swapaxes(1, 2))

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        root = square_root(correlation_of(self.snapshot.field.site_covariance))
        return root @ rng.standard_normal((2 * len(self._waves.vectors), len(root), count))

    def at(self, rows: Array, state: Array) -> Array:
        return self._waves.draws(self.points[rows], self.location[rows], state)


@dataclass(frozen=True)
class _BySite:
    site: Array
    n_outputs: int

    def correlation(self) -> Array:
        return (self.site == self.site[:, None])[None]

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((self.site.max() + 1, self.n_outputs, count))

    def at(self, rows: Array, state: Array) -> Array:
        return state[self.site[rows]]
