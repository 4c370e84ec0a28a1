"""Finding and winsorising outliers, by distance from a median in robust standard deviations."""

from dataclasses import dataclass, replace

import numpy as np

from .._mesh.nodes import nearest_others
from .._model.field import Field
from .._model.parameters import FEW_VALUES
from .._typing import Array
from .data import Data
from .observations import Observations
from .posterior import Mixing

_GROSS = 6.0
"""The robust standard deviations from its neighbours' median that make a value a gross error.

A normal value never lies so far.
"""
_WILD = 150 / 1.4826
"""The robust standard deviations from the median of all values at which `without_wild` clips.

No real peak lies so far.
"""
_LONE = 10.0
"""A gross error is lone if it deviates this many times as far as its most extreme neighbour.

The flanks of a real peak reach further.
"""
_NEIGHBOURS = 8
"""The number of neighbours that a value is compared with. Their median survives three outliers."""


def robust_std(deviations: Array) -> float:
    """A standard deviation from the median absolute deviation, 0.6745 for a standard normal."""
    return float(1.4826 * np.median(np.abs(deviations)))


def without_wild(y: Array) -> Array:
    """y winsorised so far out that the bulk of the data spans at least a hundredth of the scale."""
    centre = np.nanmedian(y)
    deviations = (y - centre)[np.abs(y - centre) > 0]
    reach = _WILD * robust_std(deviations) if len(deviations) else np.inf
    return np.clip(y, centre - reach, centre + reach)


@dataclass(frozen=True)
class Outliers:
    """Each outlier's deviation from its neighbours' median, shaped like y; zero elsewhere."""

    excess: Array
    """The part of each deviation that lies beyond `_GROSS` robust standard deviations."""
    lone: Array
    """The whole deviation of each gross error that no neighbour shares."""

    @classmethod
    def of(cls, data: Data) -> "Outliers":
        excess, lone = np.zeros((2, *data.y.shape))
        for k in range(data.n_outputs):
            rows = np.flatnonzero(data.observed[:, k])
            if len(rows) < FEW_VALUES:
                continue
            residual, reach = _from_neighbours(data, rows, k)
            noise = data.sites.noise_factor[rows, k]
            limit = _GROSS * robust_std(residual) * np.maximum(noise / np.median(noise), 1)
            if limit.any():
                excess[rows, k] = residual - np.clip(residual, -limit, limit)
                lone[rows, k] = residual * (np.abs(residual) > np.maximum(_LONE * reach, limit))
        return cls(excess, lone)

    def first_state(self, field: Field, seen: Observations) -> Mixing | None:
        """Mixing variables to start a chain from, with the lone outliers put in the nugget.

        From the Gaussian state the field would take them for peaks, and never give them back. The
        result is None without lone outliers or a heavy-tailed nugget.
        """
        errors = (self.lone / field.values["nugget_std"])[seen.index]
        errors = errors * seen.measured / seen.scale
        if not (field.model.nugget.heavy_tailed and errors.any()):
            return None
        usual = np.minimum(field.values["nugget_eta"][field.model.nugget.owner], 1)[seen.output]
        return Mixing(field.model.operator.h, (usual + errors**2).max(axis=1))


def _from_neighbours(data: Data, rows: Array, k: int) -> tuple[Array, Array]:
    """Output k's deviation from its neighbours' median, and their own largest one, at `rows`."""
    y = data.y[rows, k]
    near = y[nearest_others(data.sites[rows].apart, _NEIGHBOURS)]
    centre = np.median(near, axis=1)
    return y - centre, np.abs(near - centre[:, None]).max(axis=1)


def scaled_errors(data: Data, fitted: Array) -> Array:
    """The residuals y - `fitted` of uncensored values, in typical differences of neighbours."""
    errors = np.zeros(data.y.shape)
    for k in range(data.n_outputs):
        rows = np.flatnonzero((data.observed & ~data.censored)[:, k])
        if len(rows) >= FEW_VALUES and (usual := robust_std(_from_neighbours(data, rows, k)[0])):
            spread = np.sqrt(data.known[rows, k] + (usual * data.sites.noise_factor[rows, k]) ** 2)
            errors[rows, k] = (data.y - fitted)[rows, k] / spread
    return errors


def winsorised(data: Data, metric: Array | None) -> Data:
    """The data with each gross error clipped to `_GROSS` deviations from its neighbours' median.

    Neighbours are found in the field's `metric`, where they are most alike.
    """
    return replace(data, y=data.y - Outliers.of(data.in_metric(metric)).excess)
