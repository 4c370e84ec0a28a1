"""The fitted windows together, and their blended predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.region import Region
from .._data.table import Roles, Table
from .._data.trend import Aliasing
from .._distribution import Components, PredictiveDistribution, Warp
from .._distribution.blend import blend
from .._families.family import Family
from .._families.normal import Normal
from .._fitted.forecast import Scope
from .._mesh.frame import middle_meridian
from .._model.nugget import Nugget
from .._typing import Array
from .._warnings import warn
from .layout import WindowRows
from .parallel import in_order
from .task import Prediction, Wanted, Window
from .tiling import Tiling, cartesian

_NEIGHBOURS = 10
"""The number of nearest training values that the fallback averages."""
_LEAST_OVERALL = 0.05
"""The least weight of the overall mean in the fallback, which keeps the spread above zero."""
Part = tuple[Array, Array, Any]
"""One window's or the fallback's part in a blend: rows, their weights, and the predictions."""
_BLEND = 0.25
"""How far beyond its box a window's predictions count, as a share of the box's side."""
_CHUNK = 200_000
"""The number of rows blended at once, which bounds the memory that their components take."""


def taper(distance: Array, width: float) -> Array:
    """A window's weight at a `distance` from its box: one inside, and smoothly zero at `width`."""
    t = 1 - distance / width
    return t**2 * (3 - 2 * t)


def mixture(parts: list[Part], n_rows: int) -> Components:
    """Each row's mixture of the parts' normal components, weighted by the parts' weights.

    Rows that have fewer components than others are padded with copies of weight zero.
    """
    used, firsts = np.zeros(n_rows, int), []
    for rows, _, components in parts:
        firsts.append(used[rows])
        used[rows] += components.means.shape[-1]

    def side_by_side(arrays: list[Array], weights: bool) -> Array:
        joined = np.zeros((n_rows, arrays[0].shape[1], used.max()))
        for (rows, share, _), first, array in zip(parts, firsts, arrays):
            joined[rows[first == 0]] = 0 if weights else array[first == 0, :, :1]
            slots = first[:, None, None] + np.arange(array.shape[-1])
            index = rows[:, None, None], np.arange(joined.shape[1])[:, None], slots
            joined[index] = share[:, None, None] * array if weights else array
        return joined

    return Components.joined([components for _, _, components in parts], side_by_side)


def neighbour_average(
    training: Array, y: Array, points: Array, side: float, skip_self: bool = False
) -> Components:
    """A normal at each point, with the weighted mean and spread of the nearest training values.

    The weights fall to zero at the first neighbour left out, so there are no steps. All the
    training values together count as one more neighbour, which takes over as the nearest one
    recedes beyond `side`. `skip_self` leaves out the nearest value, for leave-one-out.
    """
    means, stds = np.empty((2, len(points), y.shape[1], 1))
    for k, values in enumerate(y.T):
        seen = ~np.isnan(values)
        ranks = np.arange(1, _NEIGHBOURS + 2) + skip_self
        distance, index = KDTree(training[seen]).query(points, np.minimum(ranks, seen.sum()))
        weights = (1 - distance / np.maximum(distance[:, -1:], 1e-300)) ** 2
        near, overall = values[seen][index], _LEAST_OVERALL + (distance[:, 0] / side) ** 2
        total = weights.sum(axis=1) + overall
        centre, variance = values[seen].mean(), values[seen].var()
        mean = ((weights * near).sum(axis=1) + overall * centre) / total
        squares = (weights * (near - mean[:, None]) ** 2).sum(axis=1)
        squares += overall * (variance + (centre - mean) ** 2)
        means[:, k, 0], stds[:, k, 0] = mean, np.sqrt(squares / total)
    return Components(means, stds, np.ones(1))


@dataclass(frozen=True)
class FittedWindows:
    """The fitted model of `MovingWindowRegressor`, which blends its windows' predictions.

    Rows that no fitted window covers get a fallback: an average of the nearest training values.
    """

    tiling: Tiling
    windows: list[Window | None]
    """The window of each box, or None where there were too few values to fit one."""
    y: Array
    aliasing: Aliasing | None = None
    bounds: Array | None = None
    """The least and the greatest value of each output that can be predicted, shape (2, p)."""
    region: Region | None = None
    family: Family = field(default_factory=lambda: Normal.plain(Nugget(1)))
    """The family of y that was requested for every window."""

    @cached_property
    def scope(self) -> Scope:
        layout = self.tiling.layout
        meridian = middle_meridian(self.tiling.rows.spatial) if layout.spherical else None
        scope = Scope(
            layout.coords, layout.time, layout.spherical, [], self.aliasing, self.region, meridian
        )
        categories, trials = list(layout.levels or ()), self.family.has_trials
        usual = float(np.median(self._exposure(self.tiling.rows)))
        return replace(
            scope,
            categories=categories,
            exposure=layout.exposure,
            trials=trials,
            usual_exposure=usual,
        )

    def moments(self, table: Table, wanted: Wanted, noisy: bool, n_jobs: int | None) -> Array:
        """The blended predictive mean and standard deviation at the rows of X, shape (2, n, p)."""
        rows, moments, uncovered = self._read(table), [], 0
        for chunk in np.array_split(np.arange(table.n_rows), table.n_rows // _CHUNK + 1):
            parts, count = self._parts(rows[chunk], wanted, noisy, n_jobs)
            blended, uncovered = mixture(parts, len(chunk)).distribution(), uncovered + count
            moments.append([blended.mean(), blended.std()])
        _warn_of_fallback(uncovered, table.n_rows)
        return np.concatenate(moments, axis=1)

    def distribution(self, table: Table, noisy: bool, n_jobs: int | None) -> PredictiveDistribution:
        """The blended predictive distribution at the rows of X, shaped like y."""
        parts, uncovered = self._parts(self._read(table), "distribution", noisy, n_jobs)
        _warn_of_fallback(uncovered, table.n_rows)
        return self._like_y(parts, table.n_rows, noisy)

    def leave_one_out(self, by_site: bool, n_jobs: int | None) -> PredictiveDistribution:
        """Each training row's leave-one-out distribution, from the window of its box alone."""
        homes, covered = list(self._homes()), np.zeros(len(self.y), bool)
        rows = self.tiling.rows
        jobs = (
            partial(window.leave_one_out, rows[index], in_box, by_site)
            for window, index, in_box in homes
        )
        outcomes = in_order(jobs, n_jobs)
        parts: list[Part] = []
        for (_, index, _), outcome in zip(homes, outcomes):
            parts.append((index, np.ones(len(index)), outcome))
            covered[index] = True
        if len(rest := np.flatnonzero(~covered)):
            parts.append(
                (
                    rest,
                    np.ones(len(rest)),
                    self._fallback(self.tiling.rows[rest], "distribution", True, skip_self=True),
                )
            )
        measured = ~np.isnan(self.training_values()[rest]).all(axis=1)
        _warn_of_fallback(int(measured.sum()), len(covered))
        return self._like_y(parts, len(covered), True)

    def training_sites(self) -> Array:
        measured = ~np.isnan(self.training_values()).all(axis=1)
        return self.tiling.layout.coordinates(self.tiling.rows)[measured]

    def training_values(self) -> Array:
        values = self.y.reshape(len(self.y), -1)
        return values if self.bounds is None else np.clip(values, *self.bounds)

    @property
    def errors(self) -> Array:
        """Each row's `Solution.errors`, from the window of the box that holds it; shape (n, p)."""
        errors = np.zeros(self.training_values().shape)
        for window, rows, in_box in self._homes():
            errors[rows] = window.model.errors[in_box]
        return errors

    def latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Posterior and prior draws of the field, shape (2, rows, p, count).

        The rows are the training rows in the fitted windows' boxes, box by box.
        """
        draws = [
            window.model.latent_draws(count, rng, in_box) for window, _, in_box in self._homes()
        ]
        return np.concatenate(draws, axis=1)

    @property
    def _roles(self) -> Roles:
        return self.tiling.layout.roles(len(self.tiling.layout.covariates))

    def _read(self, table: Table) -> WindowRows:
        self.family.exposure_in(table, self.tiling.layout.exposure)  # So that errors name X's rows.
        return self.tiling.layout.read(table)

    def _exposure(self, rows: WindowRows) -> Array:
        return self.family.exposure_in(Table(rows.spatial), self._roles.exposure)

    @property
    def _usable(self) -> dict[int, Window]:
        """The windows that were fitted, by box."""
        return {
            box: window
            for box, window in enumerate(self.windows)
            if window and window.estimator is not None
        }

    def _homes(self) -> Iterator[tuple[Window, Array, Array]]:
        """Each fitted window, the training rows in its box, and their mask among its members."""
        for box, window in self._usable.items():
            in_box = self.tiling.home[self.tiling.members[box]] == box
            if in_box.any():
                yield window, self.tiling.members[box][in_box], in_box

    def _parts(
        self, rows: WindowRows, wanted: Wanted, noisy: bool, n_jobs: int | None
    ) -> tuple[list[Part], int]:
        """Each window's and the fallback's `Part` at the rows, and how many need the fallback."""
        usable, width = self._usable, _BLEND * self.tiling.side
        within_reach = self.tiling.boxes[np.array(list(usable), int)].near(
            self.tiling.layout.coordinates(rows), width
        )
        near = [
            (window, index, taper(distance, width))
            for window, (index, distance) in zip(usable.values(), within_reach)
            if len(index)
        ]
        jobs = (
            partial(window.predict, rows[index], self._roles, wanted, noisy)
            for window, index, _ in near
        )
        outcomes = in_order(jobs, n_jobs)
        parts: list[Part] = [
            (index, share, outcome) for (_, index, share), outcome in zip(near, outcomes)
        ]
        lacking = np.ones(len(rows.spatial))
        for index, share, _ in parts:
            lacking[index] -= share
        # The fallback comes in only once the windows' weights are half gone.
        if len(rest := np.flatnonzero(lacking > 0.5)):
            parts.append(
                (
                    rest,
                    2 * lacking[rest] - 1,
                    self._fallback(rows[rest], wanted, noisy, skip_self=False),
                )
            )
        return parts, len(rest)

    def _fallback(
        self, rows: WindowRows, wanted: Wanted, noisy: bool, skip_self: bool
    ) -> Prediction:
        """The prediction for rows that no window covers, from the nearest training values."""
        training, points = (
            cartesian(self.tiling.layout.coordinates(window_rows), self.scope.spherical)
            for window_rows in (self.tiling.rows, rows)
        )
        values, side = self.training_values() / self._exposure(self.tiling.rows), self.tiling.side
        average = neighbour_average(training, values, points, side, skip_self)
        if not self.family.has_residuals:
            arrays = np.broadcast_arrays(
                average.means[..., 0], average.stds[..., 0], self._exposure(rows)
            )
            mean, std, exposure = (x.reshape(len(x), *self.y.shape[1:]) for x in arrays)
            law = self.family.fallback_distribution(mean, std, exposure, noisy)
            if wanted == "distribution":
                return law
            mean, std = (x.reshape(average.means.shape) for x in (law.mean(), law.std()))
            return Components(mean, std, np.ones(1))
        if self.bounds is None:
            return average
        low, high = self.bounds[..., None]
        return replace(average, warp=replace(Warp.identity(), low=low, high=high))

    def _like_y(self, parts: list[Part], n_rows: int, noisy: bool) -> PredictiveDistribution:
        """The mixture of the parts, without an axis of outputs if y had none."""
        if not self.family.has_residuals:
            return blend(parts, n_rows, noisy and self.family.is_discrete)
        return (
            mixture(parts, n_rows).map(lambda x: x[:, 0] if self.y.ndim == 1 else x).distribution()
        )


def _warn_of_fallback(count: int, total: int) -> None:
    if count:
        warn(
            f"{count / total:.1%} of the points ({count} of {total}) lie outside every fitted "
            "window, and fall back on the nearest training values. To cover them, raise window "
            "or margin, or lower min_samples."
        )
