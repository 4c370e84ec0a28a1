"""Finding the smoothness and the anisotropy before there is a mesh, which both of them shape."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._description.parameters import LONGEST_RANGE, PRECISE_NUGGET, SMALLEST_STD, Survey
from ..._description.parts.smoothness import SMALLEST_NU
from ..._mesh import stretched
from ..._model.metric import metric_of, n_stretches, ratio_and_angle_of
from ..._model.parameters import Parameter, Space, tangent
from ..._typing import Array, Values
from ..data import Data
from ..newton import Maximum, maximise
from .criterion import overdispersion, penalty
from .local import LocalLikelihood, Neighbourhoods
from .start import pilot_of

_TOL, _MAX_ITER = 0.05, 30
"""Far below any penalty, and far more steps than a smooth likelihood needs."""
_STRIDE, _SETTLED, _ROUNDS = 2.5, 0.7, 4
"""A metric moves this far on one choice of neighbours. They are chosen again unless it was less."""
_ELONGATED = 3
"""Sites whose spreads along the axes differ more may be in unrelated units."""
_LARGEST_STD, _LEAST_NUGGET = 30.0, 0.005
"""A larger sigma would drown a small nugget in the spline's error; and a start that can climb."""
_NEGLIGIBLE = 0.1
"""A smoothness this near the usual one is not worth a costlier operator."""
_HELD = ("kappa", "nugget_std")


@dataclass(frozen=True)
class _Fit:
    outputs: list[Neighbourhoods]
    base: Array
    maximum: Maximum
    likelihood: LocalLikelihood

    @property
    def metric(self) -> Array:
        return metric_of(self.maximum.values["stretch"], self.base)

    def beats(self, simpler: "_Fit", wary: bool = True) -> bool:
        """By the Bayesian information criterion; if `wary`, with allowances for heavy tails.

        A few extreme values can pass for anisotropy or, as a nugget, for smoothness. They inflate
        the gain, in either model's errors, and leave it to a few rows, which its standard error
        shows (Vuong 1989). Roughness is what they call for in any case.
        """
        gains = self.likelihood.by_row - simpler.likelihood.by_row
        bar = penalty(self.maximum.space.size - simpler.maximum.space.size, len(gains))
        if wary:
            inflation = max(overdispersion(fit.likelihood.errors) for fit in (self, simpler))
            bar = max(inflation * bar, bar + gains.std() * np.sqrt(len(gains)))
        return bool(gains.sum() > bar)


class Surveyor:
    """`nu` has the usual smoothness wherever it is to be `estimated`, up to `largest_nu`.

    `scale` is any local factor on each value's variability. Any range or nugget that is `fixed` is
    held here too, since the smoothness that suits the data depends on them.
    """

    def __init__(
        self,
        data: Data,
        dimension: int,
        nu: Array,
        estimated: Array,
        largest_nu: float,
        scale: Array | None = None,
        fixed: Values | None = None,
    ) -> None:
        self._held = {name: x for name, x in (fixed or {}).items() if name in _HELD}
        self._scale = np.ones(data.y.shape) if scale is None else scale
        self._data, self._dimension, self._nu = data, dimension, nu
        self._estimated, self._largest_nu = estimated, largest_nu

    def run(
        self, anisotropic: bool | None, metric: Array | None = None, settle_nu: bool = True
    ) -> Survey:
        """Estimate a metric if `anisotropic`, or by the criterion if None; or else use `metric`.

        The smoothness is free while the anisotropy is judged, or the one could pass for the other.
        With `settle_nu`, it then returns to the usual one unless the criterion prefers it.
        """
        base = np.eye(self._dimension) if metric is None else metric
        fit = self._climb(base, self._estimated)
        if anisotropic is not False:
            other = self._anisotropic(fit)
            if anisotropic or other.beats(fit):
                fit, anisotropic, metric = other, True, other.metric
        errors = _metric_errors(fit) if anisotropic else {}

        free, usual = self._estimated.copy(), 2 - self._dimension / 2
        for k in np.flatnonzero(self._estimated & settle_nu):
            others = free & (np.arange(len(free)) != k)
            held = self._climb(fit.base, others, fit, stretching=bool(anisotropic), same=True)
            excess = fit.maximum.values["nu"][k] - usual
            if abs(excess) < _NEGLIGIBLE or not fit.beats(held, wary=excess > 0):
                fit, free = held, others
        values = fit.maximum.values
        if free.any():
            errors["nu"] = _nu_errors(fit, free)
        return Survey(
            nu=np.where(free, np.round(values["nu"], 2), self._nu),
            dimension=self._dimension,
            kappa=values["kappa"],
            sigma=values["sigma"],
            nugget_std=values["nugget_std"],
            metric=fit.metric if anisotropic else metric,
            standard_errors=errors,
        )

    def again(self, earlier: Survey) -> Survey:
        """A quick survey of similar data, from the `earlier` estimates and with that metric."""
        base = np.eye(self._dimension) if earlier.metric is None else earlier.metric
        starts = {name: getattr(earlier, name) for name in ("kappa", "sigma", "nugget_std", "nu")}
        values: dict[str, Any] = self._climb(base, self._estimated, starts=starts).maximum.values
        return replace(earlier, **{name: values[name] for name in starts})

    def _anisotropic(self, isotropic: _Fit) -> _Fit:
        fit = self._climb(isotropic.base, self._estimated, isotropic, stretching=True, same=True)
        points = self._data.sites.points[self._data.measured_rows, : self._dimension]
        spreads = points.std(axis=0)
        if spreads.min() > 0 and spreads.max() > _ELONGATED * spreads.min():
            even = np.diag(np.exp(np.log(spreads).mean()) / spreads)
            other = self._climb(even, self._estimated, stretching=True)
            fit = max(fit, other, key=lambda one: one.maximum.value)
        for _ in range(_ROUNDS):
            if np.abs(fit.maximum.values["stretch"]).max() < _SETTLED:
                break
            fit = self._climb(fit.metric, self._estimated, fit, stretching=True)
        return fit

    def _climb(
        self,
        base: Array,
        free_nu: Array,
        start: _Fit | None = None,
        stretching: bool = False,
        same: bool = False,
        starts: Values | None = None,
    ) -> _Fit:
        """Maximise about the metric `base`; with `same`, on the neighbours of `start`."""
        data = self._data
        if start is not None and same:
            outputs, parameters = start.outputs, dict(start.maximum.space.parameters)
        else:
            outputs = [Neighbourhoods.of(data, k, base) for k in range(data.n_outputs)]
            parameters = self._parameters(base)
        parameters["nu"] = Parameter(self._nu, SMALLEST_NU, self._largest_nu, free=free_nu)
        zeros = np.zeros(n_stretches(self._dimension))
        parameters["stretch"] = Parameter(zeros, -_STRIDE, _STRIDE, scale=1.0, free=stretching)
        space = Space(parameters).holding(self._held)
        if values := starts if start is None else start.maximum.values:
            values = values | {"nugget_std": np.maximum(values["nugget_std"], _LEAST_NUGGET)}
            space = space.starting_at(values | ({} if same else {"stretch": zeros}))
        likelihood = partial(LocalLikelihood, outputs, base, self._scale, space)
        maximum = maximise(likelihood, space, _MAX_ITER, _TOL)
        at_hand = isinstance(maximum.point, LocalLikelihood) and maximum.point
        return _Fit(outputs, base, maximum, at_hand or likelihood(maximum.x))

    def _parameters(self, metric: Array) -> dict[str, Parameter]:
        pilot = pilot_of(in_metric(self._data, metric), self._nu)
        root = np.sqrt(8 * self._nu)
        lowest, highest = 1 / (LONGEST_RANGE * pilot.extent), 2 * root / pilot.shortest_range
        return {
            "kappa": Parameter(root / pilot.range_, lowest, highest),
            "sigma": Parameter(pilot.sigma, SMALLEST_STD, _LARGEST_STD),
            "nugget_std": Parameter(pilot.nugget_std, PRECISE_NUGGET, _LARGEST_STD),
        }


def in_metric(data: Data, metric: Array | None) -> Data:
    return replace(data, sites=replace(data.sites, points=stretched(data.sites.points, metric)))


def _covariance_root(fit: _Fit) -> Array:
    """Columns whose sum of outer products is the covariance of the estimates."""
    values, vectors = np.linalg.eigh(fit.maximum.information)
    return vectors / np.sqrt(np.maximum(values, 1e-9))


def _nu_errors(fit: _Fit, free: Array) -> Array:
    slopes = tangent(fit.maximum.space.probe(fit.maximum.x)["nu"])
    return np.where(free, np.linalg.norm(slopes.T @ _covariance_root(fit), axis=1), np.nan)


def _metric_errors(fit: _Fit) -> Values:
    maximum, step = fit.maximum, 1e-6
    moved = maximum.space.values(maximum.x + step * np.eye(len(maximum.x)))["stretch"]
    shapes = [ratio_and_angle_of(metric_of(stretch, fit.base)) for stretch in moved]
    changes = np.subtract(shapes, ratio_and_angle_of(fit.metric))
    changes[:, 1] = (changes[:, 1] + 90) % 180 - 90
    ratio, angle = np.linalg.norm(changes.T @ _covariance_root(fit), axis=1) / step
    return {"anisotropy_ratio": np.array(ratio), "anisotropy_angle": np.array(angle)}
