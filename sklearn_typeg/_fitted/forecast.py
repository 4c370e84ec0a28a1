"""How a fitted model reads X and y (`Scope`), and the protocols of its predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._data.districts import Districts
from .._data.region import Region
from .._data.table import Table
from .._data.trend import Aliasing
from .._distribution import PredictiveDistribution
from .._typing import Array
from .._warnings import warn

_FAR = 1.5
"""How far beyond its training range a covariate gets a warning, in widths of that range."""


@dataclass(frozen=True)
class Scope:
    """How a fitted model reads X and y: the columns' roles, the geometry and any domain."""

    coords: list[int]
    """The positions of the coordinates among the columns of X."""
    time: int | None
    """The position of the time among the columns of X, if there is one."""
    spherical: bool
    """Whether the coordinates are longitude and latitude."""
    outputs: list[str]
    """The names of the columns of y; empty if they had none."""
    aliasing: Aliasing | None
    """Any aliased coefficients, which new rows must not depend on."""
    region: Region | None = None
    """The domain to which the model is confined, if any."""
    meridian: float | None = None
    """The central longitude: new longitudes are renumbered to within 180 degrees of it."""
    exposure: int | None = None
    """The position of the exposure among the columns of X, if there is one."""
    trials: bool = False
    """Whether y counts the successes among trials."""
    usual_exposure: float = 1.0
    """The median exposure of the training rows."""
    categories: Sequence[int] = ()
    """The positions of the columns that are categories."""
    ranges: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """The least and the greatest training value of each numeric covariate, by its position."""
    districts: Districts | None = None
    """The training polygons, if there were any."""

    @property
    def exposure_for_rates(self) -> float:
        """The exposure at which a rate is predicted: one trial, or else the `usual_exposure`.

        A count that is rounded says little of its rate at a much smaller exposure than was fitted.
        """
        return 1.0 if self.trials else self.usual_exposure

    def check(self, table: Table) -> None:
        """Warn of new rows in which the fit cannot tell the covariates' effects."""
        if self.aliasing is not None:
            self.aliasing.check(table)
        for column, (low, high) in self.ranges.items():
            x = table.numbers([column], gaps=True)[:, 0]
            if len(far := x[np.maximum(low - x, x - high) > _FAR * (high - low)]):
                warn(
                    f"{table.describe(column)} of X has {len(far):,} value(s) such as "
                    f"{far[0]:.6g}, far beyond the fit's {low:.6g} to {high:.6g}. Its effect is "
                    "continued in a straight line, which is a guess. Check the column's units."
                )


class Marginals(Protocol):
    """The predictive distribution of each of some rows, in the user's units.

    Every fitted model offers this. With `noisy` the predictions are of new measurements, and
    otherwise of their expected value given the field.
    """

    @property
    def n_outside(self) -> int:
        """How many of the rows the last call found to lie beyond the model's domain."""

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        """The predictive distribution of each value, shaped like y."""


class Predictions(Marginals, Protocol):
    """A regressor's predictions at some rows. Arrays keep their axis of outputs, even for one."""

    def mean(self, noisy: bool) -> Array: ...

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]: ...

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]: ...

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws, shape (n, p, count): from the posterior if `conditional`, else the prior."""


def warn_of_outside(n_outside: int, n_rows: int) -> None:
    """Warn if any of the rows to predict lie far outside the region of the training data."""
    if n_outside:
        warn(
            f"{n_outside / n_rows:.1%} of the points ({n_outside} of {n_rows}) lie far "
            "outside the region of the training data, where predictions tend to the trend "
            "with the prior's spread. Check that their coordinates are in the same units."
        )
