"""The exact Matérn model, fitted by Vecchia's likelihood. Each fit starts from the last."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._model.metric import metric_of, n_stretches
from ..._model.parameters import (
    LEAST_START,
    LONGEST_RANGE,
    PRECISE_NUGGET,
    SMALLEST_STD,
    Parameter,
    Parameters,
    Space,
)
from ..._typing import Array, Values
from ..._warnings import warn_unconverged
from ..data import Data
from ..newton import Maximum, maximise
from ..variogram import initial_values
from .neighbours import Neighbourhoods, VecchiaLikelihood

TOL, MAX_ITER = 0.05, 100
"""Far below any penalty, and far more steps than a smooth likelihood needs."""
_REMEDY = "Check y for absurd values, or give nu and anisotropy yourself."
_STRIDE, _SETTLED, _ROUNDS = 2.5, 0.7, 4
"""A metric moves this far on one choice of neighbours. They are chosen again unless it was less."""
_LARGEST_STD = 30.0
"""A larger sigma would drown a small nugget in the spline's error."""


@dataclass(frozen=True)
class Vecchia:
    """A maximum of the likelihood. The metric is `base` times a `stretch` among the parameters."""

    data: Data
    scale: Array
    """The local factor on each value's variability."""
    base: Array
    neighbourhoods: list[Neighbourhoods]
    maximum: Maximum
    likelihood: VecchiaLikelihood

    @classmethod
    def first(
        cls, data: Data, base: Array, nu: Parameter, fixed: Values, stretching: bool = False
    ) -> "Vecchia":
        """From a variogram. Any range or nugget that is `fixed` is held here too."""
        initial, root = initial_values(data.in_metric(base), nu.value), np.sqrt(8 * nu.value)
        lowest, highest = 1 / (LONGEST_RANGE * initial.extent), 2 * root / initial.shortest_range
        zeros = np.zeros(n_stretches(len(base)))
        parameters = {
            "kappa": Parameter(root / initial.range_, lowest, highest),
            "sigma": Parameter(initial.sigma, SMALLEST_STD, _LARGEST_STD),
            "nugget_std": Parameter(initial.nugget_std, PRECISE_NUGGET, _LARGEST_STD),
            "nu": nu,
            "stretch": Parameter(zeros, -_STRIDE, _STRIDE, scale=1.0, free=stretching),
        }
        held = {name: fixed[name] for name in fixed.keys() & {"kappa", "nugget_std"}}
        return cls._of(data, np.ones(data.y.shape), base, Space(parameters).holding(held))

    @property
    def values(self) -> Values:
        return self.maximum.values

    @property
    def parameters(self) -> Parameters:
        return self.maximum.space.parameters

    @property
    def metric(self) -> Array:
        return metric_of(self.values["stretch"], self.base)

    def on(self, data: Data, scale: Array | None = None) -> "Vecchia":
        """The same model of other values at these sites, or under a local scale."""
        scale = self.scale if scale is None else scale
        same = np.array_equal(data.y, self.data.y, equal_nan=True)
        if same and np.array_equal(scale, self.scale):
            return self
        return self._about_its_metric(data, scale).settled()

    def freeing(self, name: str, free: Array | bool, value: Array) -> "Vecchia":
        """With other entries of one parameter `free`, and the rest of them at this `value`."""
        space = self._space(**{name: replace(self.parameters[name], value=value, free=free)})
        return self._of(self.data, self.scale, self.base, space, self.neighbourhoods)

    def settled(self) -> "Vecchia":
        """With the neighbours that are nearest in its own metric."""
        fit = self
        for _ in range(_ROUNDS):
            if np.abs(fit.values["stretch"]).max(initial=0) < _SETTLED:
                break
            fit = fit._about_its_metric(fit.data, fit.scale)
        return fit

    def covariance_root(self) -> Array:
        """Columns whose sum of outer products is the covariance of the estimates."""
        values, vectors = np.linalg.eigh(self.maximum.information)
        return vectors / np.sqrt(np.maximum(values, 1e-9))

    def _about_its_metric(self, data: Data, scale: Array) -> "Vecchia":
        """The bounds of the range widen by as much as any distance changes."""
        factors = np.linalg.svd(self.metric @ np.linalg.inv(self.base), compute_uv=False)
        kappa = self.parameters["kappa"]
        kappa = replace(kappa, lower=kappa.lower / factors[0], upper=kappa.upper / factors[-1])
        space = self._space(kappa=kappa).starting_at({"stretch": 0 * self.values["stretch"]})
        return self._of(data, scale, self.metric, space)

    def _space(self, **changed: Parameter) -> Space:
        start = self.values | {"nugget_std": np.maximum(self.values["nugget_std"], LEAST_START)}
        return Space(self.parameters | changed).starting_at(start)

    @classmethod
    def _of(
        cls,
        data: Data,
        scale: Array,
        base: Array,
        space: Space,
        near: list[Neighbourhoods] | None = None,
    ) -> "Vecchia":
        near = near or [Neighbourhoods.of(data, k, base) for k in range(data.n_outputs)]
        likelihood = partial(VecchiaLikelihood, near, base, scale, space)
        maximum = maximise(likelihood, space, MAX_ITER, TOL)
        if not maximum.converged:
            warn_unconverged("The pilot fit of the covariance", _REMEDY)
        at_hand = isinstance(maximum.point, VecchiaLikelihood) and maximum.point
        return cls(data, scale, base, near, maximum, at_hand or likelihood(maximum.x))
