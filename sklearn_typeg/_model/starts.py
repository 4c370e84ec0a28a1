"""Starting values and bounds of the parameters that several models have."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Values
from .dependence import correlation_root
from .parameters import Parameter
from .units import Units

Parameters = dict[str, Parameter]

SMALLEST_STD = 1e-3
"""The floor of a nugget, and of a field, as a share of the output's standard deviation."""
PRECISE_NUGGET = 1e-4
"""The floor of a smooth field's nugget, since its predictions can be more precise than that."""
LEAST_START = 0.005
"""Nearer zero the likelihood is too flat for a standard deviation to grow again."""
LARGEST_STD = 100.0
"""A field whose range far exceeds the data's extent varies much more than the data do."""
LONGEST_RANGE = 10.0
"""In extents of the data, which cannot tell longer ranges apart."""
FEW_VALUES, _KEPT_STD = 20, 0.5
"""With fewer values one can rarely tell a field from noise, so the field is kept."""
LARGEST_RHO = 200.0
"""A correlation of 0.99999, at which the precision is still well conditioned."""


@dataclass(frozen=True)
class Initial:
    """Rough estimates for each output, and the scales on which the sites can tell anything."""

    range_: Array
    sigma: Array
    nugget_std: Array
    shortest_range: float
    extent: float
    smallest_nugget: float = SMALLEST_STD


def field_parameter(initial: Initial, kept: bool) -> Parameter:
    """sigma. A field that is `kept` has at least a quarter of the variance."""
    return Parameter(initial.sigma, _KEPT_STD if kept else SMALLEST_STD, LARGEST_STD)


def kappa_parameter(initial: Initial, nu: Array | float) -> Parameter:
    root = np.sqrt(8 * nu)
    lowest, highest = root / (LONGEST_RANGE * initial.extent), root / initial.shortest_range
    return Parameter(root / initial.range_, lowest, highest)


def std_parameter(start: Array) -> Parameter:
    return Parameter(start, SMALLEST_STD, LARGEST_STD)


def rho_parameter(n_outputs: int, free: bool) -> Parameter:
    zeros = np.zeros(n_outputs * (n_outputs - 1) // 2)
    return Parameter(zeros, -LARGEST_RHO, LARGEST_RHO, scale=1.0, free=free)


def nugget_parameters(initial: Initial, correlated: bool) -> Parameters:
    return {
        "nugget_std": Parameter(initial.nugget_std, initial.smallest_nugget, LARGEST_STD),
        "nugget_rho": rho_parameter(len(initial.sigma), correlated),
    }


def absent_field(prefix: str, units: Units) -> Values:
    """The attributes of a field that the model goes without."""
    return {
        prefix + "kappa": units.like_y(np.full(units.n_outputs, np.nan)),
        prefix + "sigma": units.like_y(np.zeros(units.n_outputs)),
        prefix + "rho": 0 * units.per_pair,
    }


HEAVIEST_TAILS, LIGHTEST_TAILS = 1e-4, 100.0
"""The bounds of eta without its units. At the upper one a noise is as good as normal."""
LARGEST_MU = 30.0
"""The bound of mu without its units, at which a noise is all skewness."""


def has_own_field(gaussian: Values) -> Array:
    """For each output, whether a Gaussian fit shows it to be more than a constant or a copy.

    The likelihood of any other output would grow without bound as its tails got heavier.
    """
    own_share = np.diag(correlation_root(gaussian["rho"], len(gaussian["sigma"])))
    return np.asarray((gaussian["sigma"] > 2 * SMALLEST_STD) & (own_share > 2 / LARGEST_RHO))
