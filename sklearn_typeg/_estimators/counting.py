"""Fitting counts: under a law, or as the likelier of a negative binomial and a rounded model."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.counts import exposure_of, first_sites
from .._data.targets import Targets
from .._data.training import Source
from .._description.rule import FEWEST_VALUES, Decision, accept
from .._description.type_g import TAILS
from .._description.units import TREND, is_optional_std
from .._distribution.counts import COUNT_LAWS
from .._fitted.attributes import attributes
from .._fitted.counts import RoundedModel
from .._typing import Array
from .._warnings import collecting, warn
from .base import left_by_fit
from .choices import Held

FAMILIES = ("normal", *COUNT_LAWS, "count")
_USUAL_TOL = 0.2
"""The default `tol` of a type G model."""
_JUDGED = 5000
"""Rows enough to compare two models."""


def check_family(estimator: Any) -> None:
    """Refuse the arguments that have no meaning for the estimator's family."""
    family, given = estimator.family, vars(estimator)
    if family == "normal":
        if estimator.exposure is not None:
            raise ValueError(
                "exposure needs a family of counts, such as family='poisson'. Otherwise divide y "
                "by it yourself."
            )
        return
    allowed: dict[str, tuple[Any, ...]] = {
        "nugget": ("independent",),
        "bounds": (None, False),
        "dependence": (None, "diagonal") + ("triangular",) * (family != "count"),
        "warp": (None, False, "auto") if family == "count" else (None, False),
    }
    if family != "count":
        allowed |= {"local_scale": (None, False), "noise": ("nig", "normal")}
    for name in allowed.keys() & given.keys():
        if not (isinstance(given[name], str | bool | None) and given[name] in allowed[name]):
            raise ValueError(
                f"With family={family!r}, {name} must be one of {allowed[name]}; got "
                f"{given[name]!r}."
            )
    names = map(str, estimator.fixed or ())
    in_units = [x for x in names if x in ("sigma", "nugget_std", *TREND) or is_optional_std(x)]
    if family == "count" and Held(estimator.fixed, 1).of(*in_units, but_zero=True).any():
        raise ValueError(
            f"family='count' compares models on different scales, so fixed cannot hold {in_units}. "
            "Use family='negative_binomial'."
        )
    if family != "count" and Held(estimator.fixed, 1).of(*TAILS).any():
        raise ValueError(f"family={family!r} has Gaussian noise, so fixed cannot hold its tails.")


def fit_counts(estimator: Any, source: Source) -> None:
    """Give the estimator the fitted model and the attributes of a copy that has done the work."""
    if estimator.family == "count":
        best = _likelier(estimator, source)
    else:
        best = _under_a_law(estimator, source, estimator.family)
    vars(estimator).update(left_by_fit(best))


def _under_a_law(estimator: Any, source: Source, family: str) -> Any:
    """A single trial cannot show a nugget, so presence has none."""
    law, gaussian = COUNT_LAWS[family], copy(estimator._gaussian_estimator())
    exposure = exposure_of(source.table, source.roles.exposure, law.is_bounded)
    counts, working = first_sites(law, source.targets, exposure)
    held = {"nugget_std": np.where(counts.is_presence, 0, np.nan)} if law.is_bounded else {}
    gaussian._with(warp=False, local_scale=False, fixed=held | dict(gaussian.fixed or {}))
    gaussian.max_iter = estimator.max_iter
    if estimator._type_g:  # Newton's tolerance keeps its proportion to that of the ascent.
        gaussian.tol *= estimator.tol / _USUAL_TOL
    gaussian._title = estimator._title or type(estimator).__name__
    gaussian._fit_jointly(replace(source, targets=working, counts=counts, robust=False))
    return gaussian


def _rounded(estimator: Any, source: Source) -> Any:
    """The estimator's own warped model of the rates. A zero is any count below a half."""
    targets, own = source.targets, copy(estimator)
    exposure = exposure_of(source.table, source.roles.exposure, False)
    rates, zeros = targets.by_output / exposure, None
    if own._type_g:
        own.bounds, zeros = False, -1 * (targets.values == 0)
        rates = np.maximum(rates, 0.5 / exposure)
    else:
        own.warp = "auto"
    shaped = Targets(rates.reshape(targets.values.shape), targets.errors, targets.names, zeros)
    own._fit_jointly(replace(source, targets=shaped))
    own._fitted = RoundedModel.of(own._fitted, targets.by_output, exposure)
    vars(own).update({f"{name}_": x for name, x in attributes(own._fitted).items()})
    return own


def _likelier(estimator: Any, source: Source) -> Any:
    """By the probabilities of the counts when each is left out, since type G has no likelihood."""
    with collecting() as caught:
        best = _under_a_law(estimator, source, "negative_binomial")
    y, note = source.targets.by_output[:, 0], "too few counts above zero for another"
    if (y > 0).sum() >= FEWEST_VALUES and np.nanmin(y) < np.nanmax(y):
        with collecting() as caught_too:
            rounded = _rounded(estimator, source)
        decision = _judged(rounded, best, y)
        best, caught = (rounded, caught_too) if decision.kept else (best, caught)
        note = f"chosen by BIC; the rounded model's {decision}"
    best._fitted = replace(best._fitted, note=f"family: {best._fitted.family} ({note})")
    for message, category in caught.items():
        warn(message, category)
    return best


def _judged(rounded: Any, plain: Any, y: Array) -> Decision:
    wanted = rounded._fitted.sample_of_rows(_JUDGED)
    first, second = (x._fitted.leave_one_out(True, wanted, rough=True) for x in (rounded, plain))
    return accept((first.logpdf(y[wanted]) - second.logpdf(y[wanted])).sum(), 1, wanted.sum())
