"""What the predictions of every fitted model offer."""

from typing import Protocol

import numpy as np

from .._distribution import PredictiveDistribution
from .._typing import Array
from .._warnings import warn


class Marginals(Protocol):
    """What every fitted model says of each of some rows, in the user's units.

    With `noisy` it is of new measurements, and otherwise of their expected value given the field.
    """

    @property
    def n_outside(self) -> int:
        """How many of the rows the last call found to lie beyond the model's domain."""

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        """Shaped like y."""


class Predictions(Marginals, Protocol):
    """What a regressor's model says of them. Arrays keep their axis of outputs."""

    def mean(self, noisy: bool) -> Array: ...

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]: ...

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]: ...

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws, given the data or not."""


def warn_of_outside(n_outside: int, n_rows: int) -> None:
    if n_outside:
        warn(
            f"{n_outside / n_rows:.1%} of the points ({n_outside} of {n_rows}) lie far "
            "outside the region of the training data, where predictions tend to the trend "
            "with the prior's spread. Check that their coordinates are in the same units."
        )
