"""The arguments that the Gaussian and the type G Matérn estimators share, as a description."""

from dataclasses import replace
from typing import Any

from .._description.parameters import is_open
from .._description.parts import Anisotropy, LongRange, Smoothness
from .._description.units import Units


def shared_fields(estimator: Any, units: Units) -> dict[str, Any]:
    """Those of `MaternField`, but for the nugget."""
    opened = is_open(estimator.fixed, estimator.long_range, estimator.anisotropy)
    smoothness = Smoothness.given(estimator.nu, units, opened)
    anisotropy = Anisotropy.asked(estimator.anisotropy)
    if not opened and units.dimension > 2:
        anisotropy = anisotropy.settled(False, "the model is pinned")
    anisotropy = replace(anisotropy, by_metric=opened or units.dimension > 2)
    # One of many outputs is given the anisotropy of them all.
    anisotropy = getattr(estimator, "_shared_anisotropy", anisotropy)
    return {
        "nu": smoothness.nu,
        "dimension": units.dimension,
        "dependence": estimator.dependence,
        "parts": (smoothness, anisotropy, LongRange.asked(estimator.long_range)),
        "open": opened,
    }
