"""What the Gaussian and the type G Matérn estimators share."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.bounds import bounds_of
from .._data.targets import Targets
from .._description.parts import PARTS, LongRange, Smoothness
from .._description.units import Units
from .._distribution import Warp
from .._fitted.interface import single_field
from .._typing import Array
from .choices import RANGE_HELD, SPECIFIED, MaternChoices

_IN_TIME = "the field is in time"
"""A second field, or a smoother one, would multiply a cost that is the cube of the mesh's size."""


class TransformAttributes:
    """Read from the fitted model, so that those of older pickles have them too."""

    @property
    def warp_(self) -> Warp:
        fitted = single_field(self)
        return fitted.transform.warp[0] if fitted.y_is_1d else fitted.transform.warp

    @property
    def local_scale_(self) -> bool:
        return bool(single_field(self).local_scale)


def bounds_for(estimator: Any, targets: Targets) -> Array:
    """Shape (2, p), and infinite where there is none."""
    argument = estimator.bounds
    detect = argument is None and MaternChoices.of(estimator, targets.n_outputs).automatic
    return bounds_of(argument, targets, detect)


def shared_fields(estimator: Any, choices: MaternChoices, units: Units) -> dict[str, Any]:
    """Those of `MaternField`, but for the nugget."""
    smoothness = _smoothness(estimator, choices, units)
    long_range, arguments = LongRange.asked(estimator.long_range), estimator.get_params(deep=False)
    if estimator.time is not None:
        long_range = long_range.settled(False, _IN_TIME)
    further = filter(None, (kind.of(arguments, choices.automatic) for kind in PARTS.values()))
    anisotropy = replace(choices.anisotropy, by_metric=choices.automatic or units.dimension > 2)
    anisotropy = estimator._shared_anisotropy or anisotropy
    return {
        "nu": smoothness.nu,
        "dimension": units.dimension,
        "dependence": estimator.dependence,
        "parts": (smoothness, anisotropy, long_range, choices.local_scale, *further),
        "automatic": choices.automatic,
    }


def _smoothness(estimator: Any, choices: MaternChoices, units: Units) -> Smoothness:
    if estimator.nu is not None:
        return Smoothness.given(estimator.nu, units)
    timed, usual = estimator.time is not None, 2 - units.dimension / 2
    free = choices.automatic & (not timed) & ~choices.held.range
    part = Smoothness.given(np.where(free, np.nan, usual), units)
    obstacle = _IN_TIME if timed else RANGE_HELD if choices.automatic else SPECIFIED
    return part if free.any() else replace(part, reason=obstacle)
