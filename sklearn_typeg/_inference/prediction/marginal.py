"""Predictions from a field on a mesh, each site on its own. They only read the tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._mesh import Location
from ..._model.component import Placed
from ..._model.field import Field
from ..._typing import Array
from ..data import Sites
from .components import FittedComponent
from .field import FittedField
from .process import Remainder
from .tables import Tables, interpolate

_FEWEST_COMPONENTS = 64
"""Enough to trace the shape of a heavy-tailed nugget."""
_GOLDEN = (np.sqrt(5) - 1) / 2
"""Its multiples spread evenly over the unit interval, with neighbours far apart."""


@dataclass(frozen=True)
class Group:
    """The rows of one replicate."""

    component: FittedComponent
    rows: Array
    placed: Placed
    replicate: int | None
    """None if there are no data to condition on."""

    @cached_property
    def location(self) -> Location:
        return self.component.locate(self.placed)

    @cached_property
    def remainder(self) -> Remainder:
        return self.component.remainder(self.placed, self.replicate)


class FieldMarginal:
    """Implements `Marginal`, for every model on a mesh.

    The spread has four parts: the posterior of the weights, the trend's coefficients, the
    components' remainders, and the nugget.
    """

    def __init__(self, fitted: FittedField, component: FittedComponent, sites: Sites) -> None:
        self._fitted, self._sites = fitted, sites
        placed = fitted.field.model.operator.place(sites.points, sites.time)
        self._on_mesh, self.n_outside = placed.on_mesh, int((~placed.on_mesh.inside).sum())
        self.groups = [
            Group(component, rows, placed[rows], code if code < len(fitted.replicates) else None)
            for code, rows in sites.groups()
        ]
        self._known = [(one.replicate, one) for one in self.groups if one.replicate is not None]

    def mean(self) -> Array:
        return self._means(self._fitted.pooled)[..., 0]

    def variance(self, noisy: bool) -> Array:
        fitted = self._fitted
        field = self._variances(fitted.pooled)[..., 0]
        return fitted.widening * (field + noisy * self.nugget_variance)

    def components(self, noisy: bool) -> tuple[Array, Array]:
        fitted = self._fitted
        means, variances = self._means(fitted.tables()), self._variances(fitted.tables())
        if noisy:
            means, variances = with_nugget(fitted.field, self.scale, means, variances)
        return self.widened(means), fitted.widening * variances

    def widened(self, values: Array) -> Array:
        """Values of shape (n, p, m), stretched about the mean to allow for parameter error."""
        if self._fitted.widening == 1:
            return values
        mean = self.mean()[..., None]
        return mean + np.sqrt(self._fitted.widening) * (values - mean)

    @cached_property
    def trend_lever(self) -> Array:
        """How the prediction moves with standard normal errors of beta, shape (n, p, r)."""
        lever = self._sites.design.copy()
        for code, group in self._known:
            lever[group.rows] -= interpolate(group.location, self._fitted.tables()[code].gain)
        return lever @ self._fitted.trend_root

    @cached_property
    def scale(self) -> Array:
        """The local factor on the nugget."""
        return self._fitted.field.model.operator.scale_at(self._on_mesh)

    @property
    def nugget_variance(self) -> Array:
        field = self._fitted.field
        return self.scale**2 * field.model.nugget.total_variance(field.values)

    def nugget_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (n, p, count)."""
        field, n = self._fitted.field, len(self._sites)
        nugget = field.model.nugget.sample(field.values, n * count, rng)
        return self.scale[..., None] * nugget.reshape(n, count, -1).swapaxes(1, 2)

    def _means(self, tables: list[Tables]) -> Array:
        means = np.zeros((len(self._sites), *tables[0].mean.shape[1:]))
        for code, group in self._known:
            means[group.rows] = interpolate(group.location, tables[code].mean)
        return means + (self._sites.design @ self._fitted.beta)[..., None]

    def _variances(self, tables: list[Tables]) -> Array:
        """Without the nugget."""
        variances = np.zeros((len(self._sites), *tables[0].mean.shape[1:]))
        for group in self.groups:
            for process in group.remainder.processes:
                variances[group.rows] += process.variance[..., None]
        for code, group in self._known:
            location, rest = group.location, group.remainder
            variances[group.rows] += tables[code].variance_at(location)
            if rest.local:
                local = sum((process.variance for process in rest.local), np.asarray(rest.lift))
                usual = np.maximum(
                    interpolate(location, self._fitted.pooled[code].activity), 1e-300
                )
                relative = interpolate(location, tables[code].activity) / usual
                variances[group.rows] += local[..., None] * relative
        return variances + (self.trend_lever**2).sum(axis=-1, keepdims=True)


def with_nugget(field: Field, scale: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Add `scale` times the nugget to components of shape (n, p, m), which may multiply them.

    Draws are paired with strata of the nugget, giving neighbours in the chain distant ones.
    """
    nugget, n_draws = field.model.nugget, means.shape[-1]
    added = scale**2 * nugget.total_variance(field.values)
    if not nugget.heavy_tailed:
        return means, variances + added[..., None]
    total = means.var(axis=-1) + variances.mean(axis=-1) + added
    repeats = -(-_FEWEST_COMPONENTS // n_draws)
    strata = np.argsort(np.arange(repeats * n_draws) * _GOLDEN % 1)
    shifts, extra = nugget.components(field.values, len(strata))
    means = np.tile(means, repeats) + scale[..., None] * shifts[:, strata]
    variances = np.tile(variances, repeats) + scale[..., None] ** 2 * extra[:, strata]
    # Undo the pairing's chance correlation, which the true mixture does not have.
    share = np.maximum(total - means.var(axis=-1), 0) / variances.mean(axis=-1)
    return means, variances * share[..., None]
