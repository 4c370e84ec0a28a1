"""Marginal predictions from a sparse field. They read only the posterior's `Tables`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._mesh import Location
from ..._model.component import Placed
from ..._typing import Array
from ..data import Sites
from ..errors import Errors, with_strata
from .averaged import variance_of_averages
from .field import FittedField
from .process import FittedComponent, Independent, Process, Remainder
from .tables import Tables, interpolate


@dataclass(frozen=True)
class Group:
    """The prediction rows of one replicate, with their projector and remainder."""

    component: FittedComponent
    rows: Array
    placed: Placed
    replicate: int | None
    """The replicate's number, or None if there are no data to condition on."""

    @cached_property
    def location(self) -> Location:
        return self.component.locate(self.placed)

    @cached_property
    def remainder(self) -> Remainder:
        return self.component.remainder(self.placed, self.replicate)


class FieldMarginal:
    """The `Marginal` predictions of any model with a sparse operator.

    The spread has four parts: the posterior of the weights, the trend's coefficients, the
    components' remainders, and the nugget.
    """

    def __init__(self, fitted: FittedField, component: FittedComponent, sites: Sites) -> None:
        self._fitted, self._sites, self.errors = fitted, sites, Errors(fitted.field)
        operator = fitted.field.model.operator
        self._placed = placed = sites.placed(operator)
        self.n_outside = int(operator.is_outside(placed).sum())
        self.groups = [
            Group(component, rows, placed[rows], code if code < fitted.data.n_replicates else None)
            for code, rows in sites.groups()
        ]
        self._of_averages: dict[int, Array] = {}
        self._known = [
            (group.replicate, group) for group in self.groups if group.replicate is not None
        ]

    def mean(self) -> Array:
        return self._means(self._fitted.pooled)[..., 0]

    def variance(self, noisy: bool) -> Array:
        fitted = self._fitted
        field = self._variances(pooled=True)[..., 0]
        return fitted.inflation * (field + noisy * self.errors.variance(self.scale))

    def components(self, noisy: bool) -> tuple[Array, Array]:
        fitted = self._fitted
        means, variances = self._means(fitted.tables()), self._variances(pooled=False)
        for group in self.groups:
            for process in group.remainder.processes:
                if tails := process.tails(means.shape[-1]):
                    rest = np.maximum(variances[group.rows] - process.variance[..., None], 0)
                    mixture = with_strata(means[group.rows], rest, *tails, turn=np.sqrt(2))
                    means[group.rows], variances[group.rows] = mixture
        if noisy:
            means, variances = self.errors.predictive(self.scale, means, variances)
        return self.inflated(means), fitted.inflation * variances

    def inflated(self, values: Array) -> Array:
        """Values of shape (n, p, m), stretched about the mean to allow for parameter error."""
        if self._fitted.inflation == 1:
            return values
        mean = self.mean()[..., None]
        return mean + np.sqrt(self._fitted.inflation) * (values - mean)

    def moved(self, weights: list[Array]) -> Array:
        """The change of the predicted means that changes of the weights cause, shape (n, p, m).

        `weights` has an array of shape (nodes, p, m) for each replicate.
        """
        changes = np.zeros((len(self._sites), *weights[0].shape[1:]))
        for code, group in self._known:
            changes[group.rows] = interpolate(group.location, weights[code])
        return changes

    def remainder_variance(self) -> Array:
        """The variance of the remainder, which the weights miss; shape (n, p)."""
        variance = np.zeros(self._sites.design.shape[:2])
        for group in self.groups:
            variance[group.rows] = sum(process.variance for process in group.remainder.all)
        return variance

    @cached_property
    def trend_lever(self) -> Array:
        """How the prediction moves with standard normal errors of beta, shape (n, p, r)."""
        lever = self._sites.design - self.moved([tables.gain for tables in self._fitted.tables()])
        return lever @ self._fitted.trend_root

    @cached_property
    def trend_errors(self) -> list[Process]:
        """The trend's errors besides beta's: held effects, new levels, gaps and extrapolation."""
        sites, root = self._sites, np.eye(self._fitted.data.n_outputs)
        if sites.unknown is None or sites.keys is None:
            return []
        each = zip(np.moveaxis(sites.unknown, -1, 0), sites.keys.T)
        return [Independent(x**2, keys[:, None], root, np.sign(x)) for x, keys in each if x.any()]

    @cached_property
    def scale(self) -> Array:
        """The local factor on the nugget's standard deviation, shape (n, p)."""
        return self._fitted.field.model.operator.scale_at(self._placed) * self._sites.noise_factor

    def _means(self, tables: list[Tables]) -> Array:
        """The predictive mean for each draw in the tables, shape (n, p, m)."""
        means = np.zeros((len(self._sites), *tables[0].mean.shape[1:]))
        for code, group in self._known:
            means[group.rows] = interpolate(group.location, tables[code].mean)
        return means + (self._sites.design @ self._fitted.beta)[..., None]

    def _of_interpolant(self, group: Group, tables: Tables, pooled: bool) -> Array:
        """The variance of A w in a group's rows, for each draw in its tables; shape (n, p, m)."""
        variances, code = tables.variance_at(group.location), group.replicate
        if (averages := self._sites.is_polygon[group.rows]).any():
            assert code is not None
            location = group.location[np.flatnonzero(averages)]
            if code not in self._of_averages:
                self._of_averages[code] = variance_of_averages(self._fitted, code, location)
            between = interpolate(location, self._fitted.tables()[code].mean).var(axis=-1)
            variances[averages] = (self._of_averages[code] + pooled * between)[..., None]
        return variances

    def _variances(self, pooled: bool) -> Array:
        """The predictive variance without the nugget, for each draw unless `pooled`; (n, p, m)."""
        tables = self._fitted.pooled if pooled else self._fitted.tables()
        variances = np.zeros((len(self._sites), *tables[0].mean.shape[1:]))
        for group in self.groups:
            rest, code = group.remainder, group.replicate
            local = np.asarray(rest.lift + (rest.subgrid.variance if rest.subgrid else 0))[
                ..., None
            ]
            if code is not None:
                variances[group.rows] += self._of_interpolant(group, tables[code], pooled)
            if code is not None and rest.follows_noise:
                usual = interpolate(group.placed.on_mesh, self._fitted.pooled[code].activity)
                local = local * interpolate(group.placed.on_mesh, tables[code].activity)
                local /= np.maximum(usual, 1e-300)
            variances[group.rows] += local + rest.variance[..., None]
        for process in self.trend_errors:
            variances += process.variance[..., None]
        return variances + (self.trend_lever**2).sum(axis=-1, keepdims=True)
