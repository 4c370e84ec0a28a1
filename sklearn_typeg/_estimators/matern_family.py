"""What the Gaussian and the type G Matérn estimators share."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.bounds import bounds_of
from .._data.targets import Targets
from .._data.training import Training
from .._data.warping import warped
from .._description.matern import MaternField
from .._description.parameters import is_open
from .._description.parts import (
    Anisotropy,
    Domain,
    LastingField,
    LocalScale,
    LongRange,
    Part,
    SiteEffects,
    Smoothness,
    Time,
)
from .._description.units import Units
from .._distribution import Warp
from .._fitted import fitted_model
from .._inference.gaussian.in_time import check_size
from .._inference.problem import Problem
from .._typing import Array


class LinkAttributes:
    """Read from the fitted model, so that those of older pickles have them too."""

    @property
    def warp_(self) -> Warp:
        fitted = fitted_model(self)
        return fitted.link.warp[0] if fitted.y_is_1d else fitted.link.warp

    @property
    def local_scale_(self) -> bool:
        return bool(fitted_model(self).local_scale)


def is_open_model(estimator: Any) -> bool:
    return is_open(estimator.fixed, estimator.long_range, estimator.anisotropy)


def resolved(estimator: Any, argument: str) -> str | bool:
    """None means "auto" in an open model, and False in a pinned one."""
    given = getattr(estimator, argument)
    return (is_open_model(estimator) and "auto") if given is None else given


def bounds_for(estimator: Any, targets: Targets) -> Array:
    """Shape (2, p), and infinite where there is none."""
    argument = getattr(estimator, "bounds", False)
    return bounds_of(argument, targets.by_output, argument is None and is_open_model(estimator))


def linked(estimator: Any, training: Training, gaussian: Problem[MaternField]) -> Training:
    """The data under the estimator's warp and bounds. `gaussian` is its problem without them."""
    check_size(gaussian)
    bounds, wish = bounds_for(estimator, training.source.targets), resolved(estimator, "warp")
    return (
        warped(training, gaussian, wish, bounds) if wish or np.isfinite(bounds).any() else training
    )


def shared_fields(estimator: Any, units: Units) -> dict[str, Any]:
    """Those of `MaternField`, but for the nugget."""
    opened = is_open_model(estimator)
    timed = estimator.time is not None
    smoothness = Smoothness.given(estimator.nu, units, opened and not timed)
    long_range, further = LongRange.asked(estimator.long_range), list[Part]()
    if timed:  # Either would multiply a cost that is already the cube of the mesh's size.
        long_range = long_range.settled(False, "the field is in time")
        if estimator.nu is None:
            smoothness = replace(smoothness, reason="the field is in time")
        further += [Time.asked(True), SiteEffects.asked("auto"), LastingField.asked("auto")]
    if estimator.domain is not None:
        further.append(replace(Domain.asked(True), used=True))
    anisotropy = Anisotropy.asked(estimator.anisotropy)
    if not opened and units.dimension > 2:
        anisotropy = anisotropy.settled(False, "the model is pinned")
    anisotropy = replace(anisotropy, by_metric=opened or units.dimension > 2)
    # One of many outputs is given the anisotropy of them all.
    anisotropy = getattr(estimator, "_shared_anisotropy", anisotropy)
    scale = LocalScale.asked(resolved(estimator, "local_scale"))
    if estimator.local_scale is None and not opened:
        scale = replace(scale, reason="the model is pinned")
    return {
        "nu": smoothness.nu,
        "dimension": units.dimension,
        "dependence": estimator.dependence,
        "parts": (smoothness, anisotropy, long_range, scale, *further),
        "open": opened,
    }
