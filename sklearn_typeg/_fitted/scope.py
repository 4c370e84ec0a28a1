"""What every fitted model knows of its X and y."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._data.aliasing import Aliasing
from .._data.region import Region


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
