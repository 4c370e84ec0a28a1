"""The exact Matérn model, fitted by Vecchia's likelihood. Each fit starts from the last."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._mesh import Mesher
from ..._model.metric import metric_of, n_stretches
from ..._model.parameters import (
    LARGEST_STD,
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

TOL = 0.05
"""The log-likelihood gain below which a pilot fit stops. It is far below any choice's penalty."""
MAX_ITER = 100
"""The most Newton steps in a pilot fit: far more than a smooth likelihood needs."""
_REMEDY = "Check y for absurd values, or give nu and anisotropy yourself."
_STRIDE = 2.5
"""The bound on each `stretch` parameter of the metric, for one choice of neighbours."""
_SETTLED = 0.7
"""The neighbours are chosen again unless every `stretch` parameter is smaller than this."""
_ROUNDS = 4
"""The most times that `Vecchia.settled` chooses the neighbours again."""


@dataclass(frozen=True)
class Vecchia:
    """A Matérn model fitted by Vecchia's likelihood.

    Its anisotropy metric is `base`, in which the neighbours were found, times a `stretch` among the
    parameters.
    """

    data: Data
    scale: Array
    """The local factor on each value's conditional standard deviation, shaped like y."""
    base: Array
    neighbourhoods: list[Neighbourhoods]
    maximum: Maximum
    likelihood: VecchiaLikelihood

    @classmethod
    def first(
        cls, data: Data, base: Array, nu: Parameter, fixed: Values, stretching: bool = False
    ) -> "Vecchia":
        """Fit from a variogram's starting values, holding any range or nugget that is `fixed`."""
        initial, root = initial_values(data.in_metric(base), nu.value), np.sqrt(8 * nu.value)
        lowest, highest = 1 / (LONGEST_RANGE * initial.extent), 2 * root / initial.shortest_range
        zeros = np.zeros(n_stretches(len(base)))
        parameters = {
            "kappa": Parameter(root / initial.range_, lowest, highest),
            "sigma": Parameter(initial.sigma, SMALLEST_STD, LARGEST_STD),
            "nugget_std": Parameter(initial.nugget_std, PRECISE_NUGGET, LARGEST_STD),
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

    def mesher(self, spherical: bool) -> Mesher:
        """A mesher for the measured sites, in the estimated metric."""
        metric = None if np.array_equal(self.metric, np.eye(len(self.metric))) else self.metric
        return Mesher(self.data.sites.points[self.data.measured_rows], spherical, metric)

    def on(self, data: Data, scale: Array | None = None) -> "Vecchia":
        """Refit the model to other values at the same sites, or under another local scale."""
        scale = self.scale if scale is None else scale
        same = np.array_equal(data.y, self.data.y, equal_nan=True)
        if same and np.array_equal(scale, self.scale):
            return self
        return self._about_its_metric(data, scale).settled()

    def freeing(self, name: str, free: Array | bool, value: Array) -> "Vecchia":
        """Refit with the `free` entries of parameter `name` estimated, and the rest at `value`."""
        space = self._space(**{name: replace(self.parameters[name], value=value, free=free)})
        return self._of(self.data, self.scale, self.base, space, self.neighbourhoods)

    def settled(self) -> "Vecchia":
        """Refit until the neighbours are the nearest ones in the estimated metric."""
        fit = self
        for _ in range(_ROUNDS):
            if np.abs(fit.values["stretch"]).max(initial=0) < _SETTLED:
                break
            fit = fit._about_its_metric(fit.data, fit.scale)
        return fit

    def covariance_root(self) -> Array:
        """A square root R of the covariance R R' of the estimates, on the optimiser's scale."""
        values, vectors = np.linalg.eigh(self.maximum.information)
        return vectors / np.sqrt(np.maximum(values, 1e-9))

    def _about_its_metric(self, data: Data, scale: Array) -> "Vecchia":
        """Refit with the estimated metric as the `base`, and with neighbours found in it.

        The bounds of the range widen by as much as any distance changes.
        """
        factors = np.linalg.svd(self.metric @ np.linalg.inv(self.base), compute_uv=False)
        kappa = self.parameters["kappa"]
        kappa = replace(kappa, lower=kappa.lower / factors[0], upper=kappa.upper / factors[-1])
        space = self._space(kappa=kappa).starting_at({"stretch": 0 * self.values["stretch"]})
        return self._of(data, scale, self.metric, space)

    def _space(self, **changed: Parameter) -> Space:
        """The parameter space with some parameters `changed`, starting at the present estimates."""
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
        """Maximise the likelihood over `space`, finding the neighbours unless `near` gives them."""
        near = near or [Neighbourhoods.of(data, k, base) for k in range(data.n_outputs)]
        likelihood = partial(VecchiaLikelihood, near, base, scale, space)
        maximum = maximise(likelihood, space, MAX_ITER, TOL)
        if not maximum.converged:
            warn_unconverged("The pilot fit of the covariance", _REMEDY)
        at_hand = isinstance(maximum.point, VecchiaLikelihood) and maximum.point
        return cls(data, scale, base, near, maximum, at_hand or likelihood(maximum.x))
