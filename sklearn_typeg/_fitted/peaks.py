"""Warning of measured peaks that a heavy-tailed nugget has taken for errors.

The data alone cannot tell a narrow peak from a mistake, but the user often can.
"""

import numpy as np

from .._data.screening import gaps, listed_rows
from .._data.targets import Targets
from .._typing import Array
from .._warnings import PeakWarning, warn

_LARGE = 4.0
"""The size beyond which an error is reported, in typical differences between neighbours."""
_APART = 2.5
"""Errors count as isolated if they are this many times larger than all the others."""
_SHARE = 0.05
"""The share of an output's errors, the largest first, among which isolated ones are sought."""


def large_errors(errors: Array) -> Array:
    """The rows of one output whose `Solution.errors` are large, the largest first."""
    order = np.argsort(-np.abs(errors), kind="stable")
    return order[np.abs(errors[order]) > _LARGE]


def warn_of_peaks(errors: Array, targets: Targets) -> None:
    """Warn of each output's isolated large errors, but not of the tail of heavy-tailed noise."""
    for k, sizes in enumerate(np.abs(errors).T):
        top, ratios = gaps(sizes[sizes > 0], _SHARE)
        if len(apart := top[(ratios > _APART) & (top > _LARGE)]):
            rows = large_errors(sizes)[: (sizes >= apart[-1]).sum()]
            warn(
                f"The fit takes {listed_rows(rows)} of {targets.describe(k)} for an error of "
                f"measurement, since {targets.by_output[rows[0], k]:.6g} lies so far from its "
                "neighbours, and the map hardly shows it. If it is a real peak, give "
                "nugget_noise='normal'.",
                PeakWarning,
            )
