"""Distributions that are no mixture of normals."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._typing import Array
from .mixture import PredictiveDistribution


class SingleComponent(PredictiveDistribution, ABC):
    """Its `means` and `stds` are its own, with a last axis of length one."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.weights, self._shape = np.ones((*shape, 1)), shape
        self._all = np.arange(self.weights.size)

    @abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each value, in any shape."""

    @cached_property
    def _mean_and_variance(self) -> Array:
        return np.reshape(self._moments(), (2, *self.weights.shape))

    @property
    def means(self) -> Array:  # type: ignore[override]
        return self._mean_and_variance[0]

    @property
    def stds(self) -> Array:  # type: ignore[override]
        return np.sqrt(self._mean_and_variance[1])

    def std(self) -> Array:
        return self.stds[..., 0]

    def _paired(self, given: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """The flat index of each value, what is `given` for it, and their common shape."""
        index, given = np.broadcast_arrays(self._all.reshape(self._shape), given)
        return index.ravel(), given.ravel(), index.shape
