"""Parameters, the space that an optimiser moves them in, and their usual starts and bounds."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Values
from .dependence import correlation_root
from .units import Units

_STEP = 1e-30
"""The imaginary step of complex-step differentiation."""
SMALLEST_STD = 1e-3
"""The least standard deviation of a nugget or a field, as a share of the output's."""
PRECISE_NUGGET = 1e-4
"""The least `nugget_std` of a smooth field, whose predictions can be finer than `SMALLEST_STD`."""
LEAST_START = 0.005
"""The least start of a standard deviation. Nearer zero the likelihood is too flat to raise it."""
LARGEST_STD = 100.0
"""The upper bound of a standard deviation, as a multiple of the output's.

A field whose range far exceeds the data's extent varies much more than the data do.
"""
LONGEST_RANGE = 10.0
"""The upper bound of a range, in extents of the data, which cannot tell longer ranges apart."""
FEW_VALUES = 20
"""The number of values below which a field can rarely be told from noise, and so is kept."""
_KEPT_STD = 0.5
"""The least sigma of a field that is kept for lack of values, as a share of the output's."""
LARGEST_RHO = 200.0
"""The bound of rho: a correlation of 0.99999, at which the precision is still well conditioned."""
HEAVIEST_TAILS = 1e-4
"""The lower bound of the tail parameter eta, without its units."""
LIGHTEST_TAILS = 100.0
"""The upper bound of the tail parameter eta without its units, where a noise is all but normal."""
LARGEST_MU = 30.0
"""The bound of the skewness mu without its units, at which mu (v - h) is nearly all the noise."""


@dataclass(frozen=True)
class Parameter:
    """A vector of values with bounds, of which the `free` entries are estimated.

    A positive parameter (``scale=None``) is optimised as its logarithm, and any other as
    arcsinh(value / scale). A step of one is then large but not absurd for each.
    """

    value: Array
    lower: Array | float
    upper: Array | float
    scale: Array | float | None = None
    free: Array | bool = True
    prior_power: float = 0.0
    """The power of a positive parameter to which its prior density is proportional. At one (Chung
    and others 2013), a standard deviation that the data hardly show is not estimated as zero, which
    would leave no intervals, and one that they do show moves by much less than its standard
    error."""

    @property
    def mask(self) -> Array:
        return np.broadcast_to(self.free, self.value.shape)

    def working(self, value: Array | float) -> Array:
        """The free entries of `value`, on the optimiser's scale."""
        entries = np.broadcast_to(value, self.value.shape)[self.mask]
        if self.scale is None:
            return np.log(entries)
        return np.arcsinh(entries / np.broadcast_to(self.scale, self.value.shape)[self.mask])


class Space:
    """The free entries of named parameters, as one vector x between `lower` and `upper`."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self.parameters = parameters
        entries = parameters.values()
        self.lower = np.concatenate([entry.working(entry.lower) for entry in entries])
        self.upper = np.concatenate([entry.working(entry.upper) for entry in entries])
        start = np.concatenate([entry.working(entry.value) for entry in entries])
        self.start = np.clip(start, self.lower, self.upper)
        self.size = len(start)

        self._held = np.concatenate([entry.value for entry in entries])
        self._free = np.flatnonzero(np.concatenate([entry.mask for entry in entries]))
        scales = [
            np.full(len(entry.value), 0.0 if entry.scale is None else entry.scale)
            for entry in entries
        ]
        self._scale = np.concatenate(scales)[self._free]
        slopes = [np.full(len(entry.value), entry.prior_power) for entry in entries]
        self.prior_slope = np.concatenate(slopes)[self._free]
        """The slope in x of the log prior density; see `Parameter.prior_power`."""
        ends = np.cumsum([len(entry.value) for entry in entries])
        self._slices = {
            name: slice(end - len(entry.value), end)
            for name, entry, end in zip(parameters, entries, ends)
        }

    def values(self, x: Array) -> Values:
        """The parameter values by name at the optimiser's vector x, or at each row of x."""
        flat = np.empty((*x.shape[:-1], len(self._held)), x.dtype)
        flat[...] = self._held
        flat[..., self._free] = np.where(self._scale == 0, np.exp(x), self._scale * np.sinh(x))
        return {name: flat[..., where] for name, where in self._slices.items()}

    def probe(self, x: Array) -> Values:
        """The parameter values at x plus a tiny imaginary step along each axis, one to a row.

        `tangent` reads a function's derivatives from its result at these values.
        """
        return self.values(x + 1j * _STEP * np.eye(self.size))

    def starting_at(self, values: Values) -> "Space":
        """A copy whose free entries start from `values`, where those are given and not NaN."""
        parameters = dict(self.parameters)
        for name, parameter in self.parameters.items():
            if name in values and values[name].shape == parameter.value.shape:
                taken = parameter.mask & ~np.isnan(values[name])
                parameters[name] = replace(
                    parameter, value=np.where(taken, values[name], parameter.value)
                )
        return Space(parameters)

    def is_inside(self, x: Array) -> Array:
        """Whether each free parameter is clear of its bounds at x."""
        return np.asarray((x > self.lower + 1e-6) & (x < self.upper - 1e-6))

    def holding(self, fixed: Values) -> "Space":
        """A copy in which the entries of `fixed` that are not NaN are held, and so not free."""
        parameters = dict(self.parameters)
        for name in fixed.keys() & parameters.keys():
            parameter, free = parameters[name], np.isnan(fixed[name])
            value = np.where(free, parameter.value, fixed[name])
            parameters[name] = replace(parameter, value=value, free=parameter.mask & free)
        return Space(parameters)


def tangent(result: Array) -> Array:
    """The derivatives, one row per entry of x, of an analytic function evaluated at a `probe`.

    Im f(x + ih) / h subtracts nothing, so unlike a finite difference it is exact to rounding.
    """
    return result.imag / _STEP


Parameters = dict[str, Parameter]


@dataclass(frozen=True)
class Initial:
    """Starting values for each output, and the scales of the data that bound the parameters."""

    range_: Array
    sigma: Array
    nugget_std: Array
    shortest_range: float
    extent: float
    smallest_nugget: float = SMALLEST_STD


def field_parameter(initial: Initial, kept: bool) -> Parameter:
    """A field's standard deviation sigma. A `kept` field has at least a quarter of the variance."""
    return Parameter(initial.sigma, _KEPT_STD if kept else SMALLEST_STD, LARGEST_STD)


def kappa_parameter(initial: Initial, nu: Array | float) -> Parameter:
    """The inverse scale kappa = sqrt(8 nu) / range, within the ranges that the data can tell."""
    root = np.sqrt(8 * nu)
    lowest, highest = root / (LONGEST_RANGE * initial.extent), root / initial.shortest_range
    return Parameter(root / initial.range_, lowest, highest)


def std_parameter(start: Array) -> Parameter:
    return Parameter(start, SMALLEST_STD, LARGEST_STD)


def rho_parameter(n_outputs: int, free: bool) -> Parameter:
    """The correlation parameter rho of each pair of outputs, which starts at zero."""
    zeros = np.zeros(n_outputs * (n_outputs - 1) // 2)
    return Parameter(zeros, -LARGEST_RHO, LARGEST_RHO, scale=1.0, free=free)


def nugget_parameters(initial: Initial, correlated: bool) -> Parameters:
    return {
        "nugget_std": Parameter(initial.nugget_std, initial.smallest_nugget, LARGEST_STD),
        "nugget_rho": rho_parameter(len(initial.sigma), correlated),
    }


def absent_field(prefix: str, units: Units) -> Values:
    """The attributes reported for a field that the model lacks: NaN kappa, zero sigma and rho."""
    return {
        prefix + "kappa": units.like_y(np.full(units.n_outputs, np.nan)),
        prefix + "sigma": units.like_y(np.zeros(units.n_outputs)),
        prefix + "rho": 0 * units.per_pair,
    }


def has_own_field(gaussian: Values) -> Array:
    """For each output, whether a Gaussian fit gives it a field that is not constant or a copy.

    The likelihood of any other output would grow without bound as its tails got heavier.
    """
    own_share = np.diag(correlation_root(gaussian["rho"], len(gaussian["sigma"])))
    return np.asarray((gaussian["sigma"] > 2 * SMALLEST_STD) & (own_share > 2 / LARGEST_RHO))
