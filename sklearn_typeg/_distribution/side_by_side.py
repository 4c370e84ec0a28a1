"""The distributions of single outputs as one."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .components import Components
from .mixture import PredictiveDistribution
from .single import SingleComponent
from .warped import WarpedDistribution


def side_by_side(outputs: Sequence[PredictiveDistribution]) -> PredictiveDistribution:
    """From distributions of shape (n, 1). Mixtures of normals stay that."""
    if all(type(one) in (PredictiveDistribution, WarpedDistribution) for one in outputs):
        return Components.stacked([Components.of(one) for one in outputs], axis=1).distribution()
    return _SideBySide(outputs)


class _SideBySide(SingleComponent):
    """Outputs whose distributions are of any kinds."""

    def __init__(self, outputs: Sequence[PredictiveDistribution]) -> None:
        super().__init__((len(outputs[0].weights), len(outputs)))
        self._outputs = outputs

    def _moments(self) -> tuple[Array, Array]:
        means, stds = zip(*((one.mean(), one.std()) for one in self._outputs))
        return np.hstack(means), np.hstack(stds) ** 2

    def cdf(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one.cdf(own), y)

    def logpdf(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one.logpdf(own), y)

    def _quantile(self, q: Array) -> Array:
        return self._each(lambda one, own: one._quantile(own), q)

    def _error(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one._error(own), y)

    def _dispersion(self) -> Array:
        return np.hstack([one._dispersion() for one in self._outputs])

    def _each(
        self, method: Callable[[PredictiveDistribution, Array], Array], given: ArrayLike
    ) -> Array:
        given, _ = np.broadcast_arrays(self._per_value(given, "y"), self.weights[..., 0])
        return np.hstack([method(one, given[:, [k]]) for k, one in enumerate(self._outputs)])
