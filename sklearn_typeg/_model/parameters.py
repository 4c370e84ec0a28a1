"""Parameters, the space that an optimiser moves them in, and their usual starts and bounds."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Values
from .dependence import correlation_root
from .units import Units

_STEP = 1e-30
SMALLEST_STD = 1e-3
"""The floor of a nugget, and of a field, as a share of the output's standard deviation."""
PRECISE_NUGGET = 1e-4
"""The floor of a smooth field's nugget, since its predictions can be more precise than that."""
LEAST_START = 0.005
"""Nearer zero the likelihood is too flat for a standard deviation to grow again."""
LARGEST_STD = 100.0
"""A field whose range far exceeds the data's extent varies much more than the data do."""
LONGEST_RANGE = 10.0
"""In extents of the data, which cannot tell longer ranges apart."""
FEW_VALUES, _KEPT_STD = 20, 0.5
"""With fewer values one can rarely tell a field from noise, so the field is kept."""
LARGEST_RHO = 200.0
"""A correlation of 0.99999, at which the precision is still well conditioned."""
HEAVIEST_TAILS, LIGHTEST_TAILS = 1e-4, 100.0
"""The bounds of eta without its units. At the upper one a noise is as good as normal."""
LARGEST_MU = 30.0
"""The bound of mu without its units, at which a noise is all skewness."""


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
        each = parameters.values()
        self.lower = np.concatenate([one.working(one.lower) for one in each])
        self.upper = np.concatenate([one.working(one.upper) for one in each])
        start = np.concatenate([one.working(one.value) for one in each])
        self.start = np.clip(start, self.lower, self.upper)
        self.size = len(start)

        self._held = np.concatenate([one.value for one in each])
        self._free = np.flatnonzero(np.concatenate([one.mask for one in each]))
        scales = [np.full(len(one.value), 0.0 if one.scale is None else one.scale) for one in each]
        self._scale = np.concatenate(scales)[self._free]
        ends = np.cumsum([len(one.value) for one in each])
        self._slices = {
            name: slice(end - len(one.value), end) for name, one, end in zip(parameters, each, ends)
        }

    def values(self, x: Array) -> Values:
        """The parameters at x, or at each row of x."""
        flat = np.empty((*x.shape[:-1], len(self._held)), x.dtype)
        flat[...] = self._held
        flat[..., self._free] = np.where(self._scale == 0, np.exp(x), self._scale * np.sinh(x))
        return {name: flat[..., where] for name, where in self._slices.items()}

    def probe(self, x: Array) -> Values:
        """The parameters at x plus a tiny imaginary step along each axis, one to a row."""
        return self.values(x + 1j * _STEP * np.eye(self.size))

    def starting_at(self, values: Values) -> "Space":
        """Start the free entries from `values`, where these have them and are not NaN."""
        parameters = dict(self.parameters)
        for name, one in self.parameters.items():
            if name in values and values[name].shape == one.value.shape:
                taken = one.mask & ~np.isnan(values[name])
                parameters[name] = replace(one, value=np.where(taken, values[name], one.value))
        return Space(parameters)

    def holding(self, fixed: Values) -> "Space":
        """Hold the entries of `fixed` that are not NaN."""
        parameters = dict(self.parameters)
        for name in fixed.keys() & parameters.keys():
            one, free = parameters[name], np.isnan(fixed[name])
            value = np.where(free, one.value, fixed[name])
            parameters[name] = replace(one, value=value, free=one.mask & free)
        return Space(parameters)


def tangent(result: Array) -> Array:
    """The derivatives, one row per entry of x, of an analytic function evaluated at a `probe`.

    Im f(x + ih) / h subtracts nothing, so unlike a finite difference it is exact to rounding.
    """
    return result.imag / _STEP


Parameters = dict[str, Parameter]


@dataclass(frozen=True)
class Initial:
    """Rough estimates for each output, and the scales on which the sites can tell anything."""

    range_: Array
    sigma: Array
    nugget_std: Array
    shortest_range: float
    extent: float
    smallest_nugget: float = SMALLEST_STD


def field_parameter(initial: Initial, kept: bool) -> Parameter:
    """sigma. A field that is `kept` has at least a quarter of the variance."""
    return Parameter(initial.sigma, _KEPT_STD if kept else SMALLEST_STD, LARGEST_STD)


def kappa_parameter(initial: Initial, nu: Array | float) -> Parameter:
    root = np.sqrt(8 * nu)
    lowest, highest = root / (LONGEST_RANGE * initial.extent), root / initial.shortest_range
    return Parameter(root / initial.range_, lowest, highest)


def std_parameter(start: Array) -> Parameter:
    return Parameter(start, SMALLEST_STD, LARGEST_STD)


def rho_parameter(n_outputs: int, free: bool) -> Parameter:
    zeros = np.zeros(n_outputs * (n_outputs - 1) // 2)
    return Parameter(zeros, -LARGEST_RHO, LARGEST_RHO, scale=1.0, free=free)


def nugget_parameters(initial: Initial, correlated: bool) -> Parameters:
    return {
        "nugget_std": Parameter(initial.nugget_std, initial.smallest_nugget, LARGEST_STD),
        "nugget_rho": rho_parameter(len(initial.sigma), correlated),
    }


def absent_field(prefix: str, units: Units) -> Values:
    """The attributes of a field that the model goes without."""
    return {
        prefix + "kappa": units.like_y(np.full(units.n_outputs, np.nan)),
        prefix + "sigma": units.like_y(np.zeros(units.n_outputs)),
        prefix + "rho": 0 * units.per_pair,
    }


def has_own_field(gaussian: Values) -> Array:
    """For each output, whether a Gaussian fit shows it to be more than a constant or a copy.

    The likelihood of any other output would grow without bound as its tails got heavier.
    """
    own_share = np.diag(correlation_root(gaussian["rho"], len(gaussian["sigma"])))
    return np.asarray((gaussian["sigma"] > 2 * SMALLEST_STD) & (own_share > 2 / LARGEST_RHO))
