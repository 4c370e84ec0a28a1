"""What every fitted model knows of its X and y, and what its predictions offer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._data.region import Region
from .._data.trend import Aliasing
from .._distribution import PredictiveDistribution
from .._typing import Array
from .._warnings import warn


@dataclass(frozen=True)
class Scope:
    coords: list[int]
    time: int | None
    """The positions of these among the columns of X."""
    spherical: bool
    """Whether the coordinates are longitude and latitude."""
    outputs: list[str]
    """The names of the columns of y; empty if they had none."""
    aliasing: Aliasing | None
    """Any aliased coefficients, which new rows must not depend on."""
    region: Region | None = None
    """The domain to which the model is confined, if any."""
    meridian: float | None = None
    """The longitude about which new ones are renumbered, if they are."""
    exposure: int | None = None
    trials: bool = False
    """Whether y counts the successes among trials."""
    categories: Sequence[int] = ()
    """The positions of the columns that are categories."""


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
