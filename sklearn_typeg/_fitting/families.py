"""The steps that a family adds around a fit: a second model, a rival, and a check of the total."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._data.roles import Rows
from .._data.targets import Targets
from .._families.counts import Binomial
from .._families.family import Family, Rivalry
from .._families.linked import Linked
from .._fitted.delta import DeltaModel
from .._fitted.model import FittedModel
from .._model.choice import BY_BIC, accept, grounds
from .._specification import Specification
from .._typing import Array
from .._warnings import Collected, NoStructureWarning, TotalWarning, collecting, warn

Fitting = Callable[[Specification[Any], Rows, Targets], Any]
"""A function that fits one joint model."""
_JUDGED = 5000
"""About the most rows on which two families' leave-one-out scores are compared."""
_HEADROOM = 10.0
"""How far the ceiling is above the log of the highest rate, times the number of values. A few
values say little of how high a rate can be."""
_MISFIT = 1.25
"""The factor, beyond chance, by which a law may miss the total of its own data without a
warning."""
_WORSE_TOTAL = 1.1
"""The factor, beyond chance, by which a family may miss the total by more than its rival does."""


class UnfitAmountsError(ValueError):
    """The amounts above zero cannot be fitted alone, as when they all lie at one site or time."""


def in_parts(
    fitting: Fitting, specification: Specification[Any], rows: Rows, y: Targets
) -> DeltaModel:
    """Fit the positive amounts of one output, and whether there are any, each with its own
    terms."""
    amounts = replace(y, values=np.where(y.values > 0, y.values, np.nan))
    binomial = Binomial.asked(specification.family.nugget)
    presence = specification.presence or replace(specification.with_held({}), family=binomial)
    presence = replace(presence, columns=replace(presence.columns, exposure=None))
    single_trials = replace(rows, roles=replace(rows.roles, exposure=None))
    try:
        with collecting() as first:
            amount = fitting(replace(specification, presence=None), rows, amounts)
    except ValueError as error:
        raise UnfitAmountsError(
            "family='delta' fits the amounts above zero alone, which family='tweedie' need not. "
            f"Among those rows: {error}"
        ) from error
    with collecting() as second:
        present = fitting(presence, single_trials, replace(y, values=np.sign(y.values)))
    for message, category in (first | second).items():
        # The other part may well show the structure that one of them lacks.
        is_shared = message in first and message in second
        if category is not TotalWarning and (category is not NoStructureWarning or is_shared):
            warn(message, category)
    model = DeltaModel.of_parts(amount, present)
    wanted = model.sample_of_rows(_JUDGED)
    measured, predicted = y.values[wanted], model.leave_one_out(True, wanted, rough=True).mean()
    _check_total(model.family, y.describe(0), float(predicted.sum() / measured.sum()), measured)
    return model


def likelier(
    fitting: Fitting, rivalry: Rivalry, specification: Specification[Any], rows: Rows, y: Targets
) -> FittedModel:
    """Fit two rival families, and return the model that predicts left-out rows better.

    A model that is clearly nearer to the rows' total wins. Otherwise the penalised log density
    decides, which hardly notices the few large values that can hold much of a total.
    """

    def fitted(family: Family) -> tuple[FittedModel, Collected]:
        with collecting() as caught:
            model = fitting(specification.under(family), rows, y)
        return model, caught

    (best, caught), obstacle, evidence = fitted(rivalry.usual), rivalry.obstacle, None
    try:
        challenger, caught_too = (None, caught) if obstacle else fitted(rivalry.challenger)
    except UnfitAmountsError:
        challenger, obstacle = None, "the amounts above zero cannot be fitted alone"
    if challenger:
        wanted = challenger.sample_of_rows(_JUDGED)
        measured = y.values[wanted]
        laws = [model.leave_one_out(True, wanted, rough=True) for model in (challenger, best)]
        gains = laws[0].logpdf(measured) - laws[1].logpdf(measured)
        decision = accept(gains.sum(), 1, wanted.sum())
        rival = f"compared with {best.family.name!r}, the family {challenger.family.name!r}"
        wins, evidence = decision.kept, decision.about(rival, "leave-one-out log density")
        ratios = np.array([law.mean().sum() for law in laws]) / measured.sum()
        misses = np.abs(np.log(ratios))
        if np.ptp(misses) > np.log(_WORSE_TOTAL) + _chance(measured):
            wins = misses[0] < misses[1]
            evidence = (
                f"it keeps the total better, since {challenger.family.name!r} predicts "
                f"{ratios[0]:.2f} times the measured total and {best.family.name!r} {ratios[1]:.2f}"
            )
        best, caught = (challenger, caught_too) if wins else (best, caught)
        if _misses(ratio := ratios[0 if wins else 1], measured):
            warn(
                f"The predicted total of {y.describe(0)} is {ratio:.2g} times the measured one, "
                f"under the better of the families {rivalry.usual.name!r} and "
                f"{rivalry.challenger.name!r}. Check the largest values before you report a total.",
                TotalWarning,
            )
    for message, category in caught.items():
        if not (challenger and category is TotalWarning):  # Its advice is to try the rival.
            warn(message, category)
    why = grounds(obstacle or BY_BIC, evidence)
    note = f"The distribution of y (family) is {best.family.name!r}{why}."
    return replace(best, specification=best.specification.noting(note))


def with_ceilings(model: FittedModel, y: Targets) -> FittedModel:
    """The model with a ceiling on any log link, at which it keeps the total of its own data."""
    family, responses = model.family, model.solution.data.responses
    if not (isinstance(family, Linked) and family.link_name == "log" and responses):
        return model
    rows, normals = model.left_out(True, np.ones(len(responses.y), bool))
    arguments, ceilings = family.cavities(model.solution, rows, normals), []
    for k, (measured, level) in enumerate(zip(responses.y[rows].T, family.level(responses))):
        own = [x[~np.isnan(measured), k] for x in (responses.y[rows], *arguments)]
        if model.encoding.districts is None:
            ceilings.append(_ceiling(family.of_output(k), level, y.describe(k), *own))
        else:  # A polygon's own rate is what is asked for, and a lower ceiling would flatten it.
            ceilings.append(_above_all_rates(own[0], own[3], level))
    family = replace(family, ceilings=tuple(ceilings))
    return replace(model, specification=replace(model.specification, family=family))


def _ceiling(family: Linked, level: float, name: str, y: Array, *left_out: Array) -> float:
    """The ceiling for one output, whose rows have the laws of the arguments `left_out`.

    It is just above the highest rate in the data. If the rows, each predicted from the others, then
    add up to more than chance allows, it is lowered as far as need be, but not below the `level`.
    """
    total, chance = y.sum() + family.is_discrete / 2, _chance(y)
    highest = _above_all_rates(y, left_out[2], level)

    def ratio(ceiling: float) -> float:
        return float(replace(family, ceilings=(ceiling,)).law(*left_out).mean().sum() / total)

    found = ratio(highest)
    _check_total(family, name, found, y, "Its highest means were lowered to keep that total. ")
    if found <= 1 + chance / 2:
        return float(highest)
    if ratio(level) >= 1 + chance / 2:
        return float(level)
    return float(brentq(lambda x: ratio(x) - 1 - chance / 2, level, highest, xtol=1e-9))


def _above_all_rates(y: Array, exposure: Array, level: float) -> float:
    """The predictor just above that of the highest rate in the data."""
    return float(max(np.log((y / exposure).max() + 1e-300), level) + _HEADROOM / len(y))


def _check_total(family: Family, name: str, ratio: float, y: Array, if_high: str = "") -> None:
    """Warn if a family misses the total of y, by this `ratio` of predicted to measured."""
    if isinstance(family, Linked) and _misses(ratio, y):
        warn(
            f"With family={family.name!r}, the predicted total of {name} is {ratio:.2g} times the "
            f"measured one, so that law does not suit these data. {if_high * (ratio > 1)}Try "
            f"family={family.alternative!r}.",
            TotalWarning,
        )


def _misses(ratio: float, y: Array) -> bool:
    """Whether the `ratio` of a predicted total to that of y is further from one than is usual."""
    return bool(abs(np.log(ratio)) > np.log(_MISFIT) + 2 * _chance(y))


def _chance(y: Array) -> float:
    """About the relative error that chance gives the total of y."""
    return float(1 / np.sqrt(np.count_nonzero(y) or 1))
