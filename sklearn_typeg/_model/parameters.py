"""Named parameters, and the unconstrained vector that optimisers see."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Values

_STEP = 1e-30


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
