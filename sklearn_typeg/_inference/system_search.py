"""Fitting a system of SPDEs."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from .._model.parameters import Parameter
from .._model.system_operator import SystemOperator, smoothness
from .._typing import Array, Values
from . import spaces
from .data import Data
from .search import Fit, Search, Settings


class SystemSearch(Search):
    """Starts from independent Matérn fields, which the system has as a special case."""

    def __init__(
        self, data: Data, alpha: Array, order: Array, full: bool, tied: bool, settings: Settings
    ) -> None:
        self._dimension = data.sites.points.shape[1] - settings.spherical
        super().__init__(data, smoothness(alpha, order, self._dimension), settings)
        self._form, self._tied = (alpha, order, full), tied

    def _fit(self, previous: Fit | None) -> Fit:
        operator = SystemOperator(self.elements, *self._form)
        start = self.settings.warm if previous is None else previous.values
        return self._climb(*self._prepare(operator), self._space(self._parameters(operator), start))

    def _parameters(self, operator: SystemOperator) -> spaces.Parameters:
        kappa = spaces.kappa_parameter(self.pilot, self.nu)
        kappa = replace(kappa, value=np.clip(kappa.value, kappa.lower, kappa.upper))
        (i, j), own, order = operator.cross, np.diag(operator.alpha), operator.order
        b = self._unit_b(kappa.value) / self.pilot.sigma
        # The size at which a cell off the diagonal matters as much as output j's own.
        size = b[j] * kappa.value[j] ** (own[j] + order[j] - operator.alpha[i, j])
        size /= kappa.value[i] ** order[i]
        bounds = np.min(kappa.lower), 10 * np.max(kappa.upper)
        parameters = {
            "kappa": replace(kappa, free=(own > 0) | self._tied),
            "b_own": Parameter(b, 1e-6 * b, 1e6 * b),
            "cross_kappa": Parameter(kappa.value[j], *bounds, free=operator.alpha[i, j] > 0),
            "b_cross": Parameter(0 * size, -1e4 * size, 1e4 * size, size),
        }
        if not self._tied:
            noise = Parameter(1.5 * kappa.value, *bounds, free=order > 0)
            parameters["noise_kappa"] = noise
        return parameters

    def _unit_b(self, kappa: Array) -> Array:
        """The b at which an output on its own has variance one."""
        d = self._dimension
        log_ratio = gammaln(self.nu) - gammaln(self.nu + d / 2) - d / 2 * np.log(4 * np.pi)
        return np.exp(log_ratio / 2) / kappa**self.nu

    def _silenced(self, values: Values) -> Values:
        faint = self._unit_b(values["kappa"]) / spaces.SMALLEST_STD
        return spaces.without_nugget(values) | {"b_own": faint, "b_cross": 0 * values["b_cross"]}
