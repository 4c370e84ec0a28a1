"""Starting values and bounds of the parameters that several models have."""

from dataclasses import dataclass

import numpy as np

from .._model.parameters import Parameter
from .._typing import Array

Parameters = dict[str, Parameter]

SMALLEST_STD = 1e-3
"""The floor of a nugget, and of a field, as a share of the output's standard deviation."""
LARGEST_STD = 100.0
"""A field whose range far exceeds the data's extent varies much more than the data do."""
LONGEST_RANGE = 10.0
"""In extents of the data, which cannot tell longer ranges apart."""
LARGEST_RHO = 200.0
"""A correlation of 0.99999, at which the precision is still well conditioned."""


@dataclass(frozen=True)
class Pilot:
    """Rough estimates for each output, and the scales on which the sites can tell anything."""

    range_: Array
    sigma: Array
    nugget_std: Array
    shortest_range: float
    extent: float
    grain: Array | None
    """The direction, in the first two coordinates, along which values differ least."""


def kappa_parameter(pilot: Pilot, nu: Array | float) -> Parameter:
    root = np.sqrt(8 * nu)
    lowest, highest = root / (LONGEST_RANGE * pilot.extent), root / pilot.shortest_range
    return Parameter(root / pilot.range_, lowest, highest)


def std_parameter(start: Array) -> Parameter:
    return Parameter(start, SMALLEST_STD, LARGEST_STD)


def rho_parameter(n_outputs: int, free: bool) -> Parameter:
    zeros = np.zeros(n_outputs * (n_outputs - 1) // 2)
    return Parameter(zeros, -LARGEST_RHO, LARGEST_RHO, scale=1.0, free=free)


def nugget_parameters(pilot: Pilot, correlated: bool) -> Parameters:
    return {
        "nugget_std": std_parameter(pilot.nugget_std),
        "nugget_rho": rho_parameter(len(pilot.sigma), correlated),
    }
