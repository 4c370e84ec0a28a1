"""Independent outputs that were fitted one at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._data.aliasing import Aliasing
from .._data.table import Table
from .._data.transform import Transform
from .._distribution import PredictiveDistribution
from .._distribution.side_by_side import side_by_side
from .._mesh import Frame
from .._typing import Array, Values
from .forecast import Predictions, check_covariance_size
from .model import FittedModel
from .scope import Scope
from .terms import TermPrediction
from .variogram import Residuals

SHARED = (
    "anisotropy_ratio",
    "anisotropy_angle",
    "time_range",
    "local_time_range",
    "shared_time_range",
)
"""The estimates that the outputs of a field on a mesh have in common."""
_PER_PAIR = ("rho", "theta", "long_rho", "lasting_rho")
_MATRICES = ("correlation", "nugget_correlation", "peak_correlation", "amplitude")
_ABSENT = {"long_sigma": 0.0}
"""What an output reports for a part that only others have; otherwise NaN."""


@dataclass(frozen=True)
class SeparateModels:
    """Stands in for a `FittedModel`. Each of the `models` has one output, with an axis for it."""

    models: list[FittedModel]
    outputs: list[str]
    aliasing: Aliasing | None = None

    def light(self) -> Self:
        return replace(self, models=[model.light() for model in self.models])

    @property
    def scope(self) -> Scope:
        return replace(self.models[0].scope, outputs=self.outputs, aliasing=self.aliasing)

    @property
    def frame(self) -> Frame:
        return self.models[0].frame

    @property
    def axis_ranges(self) -> Array:
        return np.vstack([model.axis_ranges for model in self.models])

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    @property
    def transform(self) -> Transform:
        return Transform.joined([model.transform for model in self.models])

    @property
    def local_scale(self) -> bool:
        return any(model.local_scale for model in self.models)

    @property
    def dependence(self) -> str:
        return "diagonal"

    @property
    def family(self) -> Any:
        """One name, or one for each output if they differ."""
        names = [model.family for model in self.models]
        return names[0] if len(set(names)) == 1 else np.array(names)

    @property
    def y_is_1d(self) -> bool:
        return False

    @cached_property
    def estimates(self) -> Values:
        """Without those of pairs of outputs, which are many and all trivial."""
        return joined([model.estimates for model in self.models])

    def pairwise(self) -> Values:
        """Those estimates."""
        p, names = len(self.models), {name for one in self.models for name in one.estimates}
        pairs = {name: np.zeros(p * (p - 1) // 2) for name in names.intersection(_PER_PAIR)}
        first = self.models[0].estimates
        return pairs | {name: first[name] * np.eye(p) for name in names.intersection(_MATRICES)}

    @property
    def mixing(self) -> Array:
        """The matrix that takes the outputs' own fields to their whole ones."""
        return np.eye(len(self.models))

    def at(self, table: Table) -> Any:
        return _Forecasts(self.models, table)

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        return joined_terms([model.terms(table) for model in self.models])

    def averages(
        self, table: Table, weights: sparse.csr_array, noisy: bool
    ) -> tuple[PredictiveDistribution, int]:
        each, outside = zip(*(model.averages(table, weights, noisy) for model in self.models))
        return side_by_side(list(each)), max(outside)

    def residuals(self, output: int) -> Residuals:
        return self.models[output].residuals(0)

    def leave_one_out(self, by_site: bool, wanted: Array | None = None) -> PredictiveDistribution:
        return side_by_side([model.leave_one_out(by_site, wanted) for model in self.models])

    def training_sites(self) -> Array:
        return np.unique(np.vstack([model.training_sites() for model in self.models]), axis=0)

    def training_values(self) -> Array:
        return np.hstack([model.training_values() for model in self.models])

    @property
    def errors(self) -> Array:
        return np.hstack([model.errors for model in self.models])

    def latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        return np.concatenate([one.latent_draws(count, rng, wanted) for one in self.models], axis=2)

    def covariance(self, lags: Array) -> Array:
        own = np.hstack([model.covariance(lags)[:, 0] for model in self.models])
        return self.mixing * own[:, None] @ self.mixing.T


def joined(each: list[Values]) -> Values:
    """Values by output, from those of each output's own model."""
    names = dict.fromkeys(name for one in each for name in one)
    shared = {name: np.array([one[name] for one in each]) for name in SHARED if name in names}
    values = {name: x[0] if len(np.unique(x)) == 1 else x for name, x in shared.items()}
    for name in names:
        if name not in (*SHARED, *_PER_PAIR, *_MATRICES):
            absent = np.full(1, _ABSENT.get(name, np.nan))
            values[name] = np.concatenate([one.get(name, absent) for one in each])
    return values


class _Forecasts(Predictions):
    """Those of each output's model, side by side."""

    n_outside = 0

    def __init__(self, models: list[FittedModel], table: Table) -> None:
        self._models, self._table = models, table

    def mean(self, noisy: bool) -> Array:
        return np.hstack(self._each(lambda one: one.mean(noisy)))

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        means, stds = zip(*self._each(lambda one: one.mean_and_std(noisy)))
        return np.hstack(means), np.hstack(stds)

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        return side_by_side(self._each(lambda one: one.distribution(noisy)))

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self._table.n_rows, len(self._models))
        means, covariances = zip(*self._each(lambda one: one.mean_and_covariance(noisy)))
        return np.hstack(means), np.dstack(covariances)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        return np.hstack(self._each(lambda one: one.draws(count, rng, noisy, conditional)))

    def _each(self, wanted: Callable[[Predictions], Any]) -> list[Any]:
        """What is `wanted` of each output's forecast."""
        results = []
        for model in self._models:
            forecast = model.at(self._table)
            results.append(wanted(forecast))
            self.n_outside = max(self.n_outside, forecast.n_outside)
        return results


def joined_terms(each: list[dict[str | int, TermPrediction]]) -> dict[str | int, TermPrediction]:
    """Those of single outputs. One that an output lacks, such as interactions, is zero there."""
    absent = TermPrediction(*np.zeros((2, *each[0]["field"].mean.shape)))
    names = dict.fromkeys(name for one in sorted(each, key=len, reverse=True) for name in one)
    return {
        name: TermPrediction(*map(np.hstack, zip(*(one.get(name, absent) for one in each))))
        for name in names
    }
