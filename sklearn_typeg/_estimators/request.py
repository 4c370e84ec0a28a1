"""From an estimator's arguments to a specification, with open choices where they leave any.

Each argument decides its own choice and no other. `specification="plain"` says no to every choice
that is left open, and a held parameter rules out the choices that would change its meaning.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from .._arrays import as_tuples
from .._data.bounds import found_bounds, given_bounds
from .._data.region import Region
from .._data.roles import Rows
from .._data.targets import Targets
from .._data.trend import held_trend
from .._families.amounts import Tweedie
from .._families.family import Family
from .._families.normal import Normal, WarpChoice
from .._fitting.steps import VALUE_HELD
from .._model.choice import AS_REQUESTED, FEWEST_VALUES
from .._model.held import Held
from .._model.nugget import Nugget
from .._specification import Specification
from .._terms import LATENT_TERMS, range_parameters
from .._terms.anisotropy import Anisotropy
from .._terms.covariates import covariate_effects
from .._terms.cycles import Cycle
from .._terms.domain import Domain
from .._terms.effects import MANY_LEVELS, Effect, Slope
from .._terms.local_scale import LocalScale
from .._terms.long_range import LongRange
from .._terms.matern import Matern
from .._terms.series import SharedSeries
from .._terms.smoothness import Smoothness
from .._terms.tails import Tails, noise_laws
from .._terms.term import LatentTerm, MainField, Setting
from .._terms.time import IN_TIME, Time
from .._typing import Array
from .._warnings import collecting
from .arguments import Arguments

_PLAIN = "the specification is plain"
_AVERAGES = "most values are averages over polygons"
_RANGE_HELD, _COVARIANCE_HELD = "a range is held", "range and sigma are held"
"""The reasons that a summary gives for a choice that was ruled out."""
_MOST_CATCHES = 50_000
"""The most rows for which both families of amounts are fitted. More get the delta family, which
assumes less."""
_OF_DATES = {"year": 365.2425, "day": 1.0}
"""The periods, in days, of the cycles that are tried by default when the times are dates."""


def requested(arguments: Arguments, rows: Rows, y: Targets, field: MainField) -> Specification[Any]:
    """The specification with this main field, linear covariates and a normal nugget."""
    fixed, p = dict(arguments.fixed or {}), y.n_outputs
    if not arguments.fit_intercept:
        if np.any(np.nan_to_num(np.asarray(fixed.get("intercept", 0.0), float))):
            raise ValueError(
                "fixed['intercept'] contradicts fit_intercept=False. Drop one of them."
            )
        fixed["intercept"] = 0.0
    if not field.takes_effects:
        rows.table.refuse_text(rows.roles.covariates)
    return Specification(
        columns=arguments.columns.as_found(rows.table, rows.roles),
        family=Normal.plain(Nugget(p, arguments.nugget == "correlated")),
        field=field,
        n_covariates=len(rows.roles.covariates),
        mesh=arguments.mesh,
        outputs=tuple(y.names or filter(None, [y.title])),
    ).with_held(fixed)


def requested_matern(arguments: Arguments, rows: Rows, y: Targets) -> Specification[Matern]:
    """The specification of a Matérn model, as far as the arguments decide it."""
    held = Held(arguments.fixed or {}, y.n_outputs)
    field = _field(arguments, rows, held)
    specification = requested(arguments, rows, y, field)
    effects = _effects(arguments, rows, y, specification.fixed)
    specification = replace(
        specification,
        terms=(
            *effects,
            *_cycles(arguments, rows, held),
            *_latent_terms(arguments, rows, field, held),
        ),
        seeks_interactions=any(isinstance(x, Slope) and x.adaptive for x in effects),
        is_adaptive=arguments.usual_effect == "auto",
    )
    return specification.under(_family(arguments, field, held))


def for_surveys(arguments: Arguments, rows: Rows, y: Targets) -> Arguments:
    """The arguments with the defaults that an index of amounts in time needs.

    Amounts with a pile of zeros get a family that keeps their mean. Under such a family each time
    step has a level of its own, since shrinking would flatten the index. A wrapper, which sets the
    table's roles, gets neither.
    """
    if rows.roles.time is None or rows.table.roles or arguments.specification is not None:
        return arguments
    if arguments.leaves_family_open and _are_catches(y):
        is_contested = rows.table.n_rows <= _MOST_CATCHES
        family = "tweedie" if is_contested else "delta"
        arguments = replace(arguments, family=family, is_contested=is_contested)
    if not (arguments.family_class.has_step_levels and arguments.fit_intercept):
        return arguments
    return replace(arguments, has_step_levels=_has_room_for_levels(arguments, rows))


def _has_room_for_levels(arguments: Arguments, rows: Rows) -> bool:
    """Whether the time steps are few, and no other term is meant to say how they differ."""
    table, time = rows.table, rows.roles.time
    assert time is not None
    steps, first, step = np.unique(table.days(time), return_index=True, return_inverse=True)
    if not 1 < len(steps) <= min(MANY_LEVELS, table.n_rows / FEWEST_VALUES):
        return False
    is_seasonal = table.is_dated(time) and np.ptp(steps) < (len(steps) - 1) * _OF_DATES["year"] / 2
    has_cycle = is_seasonal if arguments.period is None else arguments.period is not False
    named = arguments.effects.items() if isinstance(arguments.effects, Mapping) else ()
    kind = {table.position(column, "effects"): kind for column, kind in named}.get(time, "fixed")
    categories = arguments.categories(rows)
    numeric = (
        table.labels(k).index
        for k in rows.roles.covariates
        if k != time and k not in categories and not table.is_categorical(k)
    )
    # The levels would leave nothing for the slope of a covariate that changes only with time.
    has_slope = any(np.ptp(x) and (x == x[first][step]).all() for x in numeric)
    return kind == "fixed" and not (has_cycle or has_slope or "coef" in (arguments.fixed or {}))


def _are_catches(y: Targets) -> bool:
    """Whether every output is an exact amount with a pile of zeros, as a survey's catches are."""
    with collecting():
        low, high = found_bounds(y)
    is_exact = not (y.errors.any() or y.sides.any())
    return bool(is_exact and (low == 0).all() and np.isinf(high).all() and not (y.values < 0).any())


def requested_anisotropy(argument: bool | str, held: Held) -> Anisotropy:
    """The choice of anisotropy from its argument. A held range turns "auto" into False.

    A range that is given as one number is meant for every direction.
    """
    anisotropy = Anisotropy.asked(argument)
    if held.covariance:
        return anisotropy.settled(False, _COVARIANCE_HELD)
    holds_range = held.of(*range_parameters()).any()
    return anisotropy.settled(False, _RANGE_HELD) if holds_range else anisotropy


def _field(arguments: Arguments, rows: Rows, held: Held) -> Matern:
    """The main Matérn field, with its smoothness, anisotropy, time, domain and driving noise."""
    plain, dimension = arguments.is_plain, len(rows.roles.coords)
    region, time, tails = Region.read(arguments.domain, rows.table, rows.roles.coords), None, None
    if rows.roles.time is not None:
        # A domain and polygons need the mesh. A given `mesh` is used too, unless `fixed` holds a
        # term that a mesh cannot carry.
        meshless_only = [term() for term in LATENT_TERMS if term.needs_meshless_field]
        needed = any(held.of(*term.parameter_names, but_zero=True).any() for term in meshless_only)
        may_go_without = region is None and not rows.share_of_polygons
        time = Time(meshless=may_go_without and bool(needed or isinstance(arguments.mesh, str)))
    if arguments.sampled:
        tails = Tails(
            wanted=plain or None,
            laws=noise_laws(arguments.noise, arguments.construction, held.n_outputs),
            construction=arguments.construction,
            shrinkage=arguments.shrinkage,
        )
    anisotropy, is_open = (
        requested_anisotropy(arguments.anisotropy, held),
        arguments.dependence is None,
    )
    obstacle = _PLAIN if plain else _AVERAGES if rows.share_of_polygons > 1 / 2 else None
    stepped = IN_TIME if time and not time.meshless else None
    return Matern(
        dimension=dimension,
        dependence="triangular"
        if plain and is_open and arguments.family_class.shares_samples
        else arguments.dependence,
        dependence_reason=_PLAIN if is_open else AS_REQUESTED,
        smoothness=_smoothness(arguments, dimension, held, obstacle or stepped),
        anisotropy=anisotropy.settled(False, _PLAIN) if plain else anisotropy,
        local_scale=_local_scale(arguments, held, obstacle),
        time=time,
        domain=Domain(polygons=as_tuples(region.polygons)) if region else None,
        tails=tails,
    )


def _smoothness(
    arguments: Arguments, dimension: int, held: Held, obstacle: str | None
) -> Smoothness:
    """The choice of nu. By default it is open, and with an `obstacle` to a search it is 2 - d/2."""
    if arguments.nu is not None:
        return Smoothness.given(arguments.nu, dimension, held.n_outputs)
    free = (obstacle is None) & ~held.range
    choice = Smoothness.given(np.where(free, np.nan, 2 - dimension / 2), dimension, held.n_outputs)
    return choice if free.any() else replace(choice, reason=obstacle or _RANGE_HELD)


def _may_rescale(arguments: Arguments, held: Held) -> tuple[Array, str]:
    """Which outputs may get a warp or a local scale by default, and why the others may not."""
    return (
        not arguments.is_plain
    ) & ~held.in_units_of_y, _PLAIN if arguments.is_plain else VALUE_HELD


def _local_scale(arguments: Arguments, held: Held, obstacle: str | None) -> LocalScale:
    """The choice of a standard deviation that changes across the map, and for which outputs."""
    if arguments.local_scale is None:
        free = _may_rescale(arguments, held)[0] & (obstacle is None)
        scale = replace(LocalScale.asked("auto"), yields_to_ties=True)
        scale = scale if free.any() else scale.settled(False, obstacle or VALUE_HELD)
    else:
        free, scale = np.ones(held.n_outputs, bool), LocalScale.asked(arguments.local_scale)
    scale = scale.settled(False, _COVARIANCE_HELD) if held.covariance else scale
    return replace(scale, outputs=as_tuples(np.flatnonzero(free & (scale.wanted is not False))))


def _family(arguments: Arguments, field: Matern, held: Held) -> Family:
    """The family of y, with its nugget, each output's warp and the bounds, as requested."""
    p, (free, obstacle) = held.n_outputs, _may_rescale(arguments, held)
    warps = [WarpChoice(str(arguments.warp or "none"))] * p
    if arguments.warp is None:
        warps = [
            WarpChoice("auto") if is_free else WarpChoice("none", obstacle) for is_free in free
        ]
    if arguments.is_contested:
        return replace(Tweedie.asked(Nugget(p)), contested=True)
    finds_bounds = arguments.bounds is None and not arguments.is_plain
    return arguments.family_class.asked(
        Nugget(p, arguments.nugget == "correlated", arguments.nugget_noise == "nig"),
        arguments.sampled,
        warps=tuple(warps),
        bounds=None if finds_bounds else as_tuples(given_bounds(arguments.bounds, p).T),
        nugget_effects=tuple(None if k in field.local_scale.outputs else False for k in range(p)),
    )


def _latent_terms(
    arguments: Arguments, rows: Rows, field: Matern, held: Held
) -> tuple[LatentTerm, ...]:
    """The latent terms that may join the main field, each of them open, wanted or refused."""
    setting = Setting(
        field.time is not None,
        arguments.replicate is not None,
        field.is_meshless,
        bool(rows.share_of_polygons),
    )
    terms = []
    for term in filter(None, (kind.offered(setting) for kind in LATENT_TERMS)):
        if isinstance(term, LongRange) and arguments.long_range != "auto":
            term = LongRange.asked(arguments.long_range)
        # A term stays open if `fixed` names its parameters, which then decide it.
        if (arguments.is_plain or held.covariance) and not held.of(*term.parameter_names).any():
            term = term.settled(False, _PLAIN if arguments.is_plain else _COVARIANCE_HELD)
        if (
            isinstance(term, SharedSeries)
            and arguments.has_step_levels
            and not held.of(*term.parameter_names).any()
        ):
            term = term.settled(False, "each time step has a level of its own")
        terms.append(term)
    return tuple(terms)


def _effects(
    arguments: Arguments, rows: Rows, y: Targets, fixed: Mapping[str, Any]
) -> tuple[Effect, ...]:
    """The terms of the covariates' effects.

    A coefficient held in `fixed` makes its covariate's effect a straight slope, unless a fitted
    model's specification is given.
    """
    table, covariates, kinds = rows.table, rows.roles.covariates, arguments.kinds(rows)
    held = held_trend(fixed, y.n_outputs, len(covariates))[:, 1:]
    for j in np.flatnonzero(~np.isnan(held).all(axis=0) & (arguments.given is None)):
        if kinds[j] not in ("auto", "linear") or not table.complete([covariates[j]]):
            raise ValueError(
                f"{table.describe(covariates[j])} has gaps or is more than a straight slope, so "
                "that cannot be held. Give it NaN in fixed['coef']."
            )
        kinds[j] = "linear"
    return covariate_effects(
        {j: (table, k, kinds[j]) for j, k in enumerate(covariates)}, y.by_output
    )


def _cycles(arguments: Arguments, rows: Rows, held: Held) -> tuple[Cycle, ...]:
    """The cycles that `period` asks for, and the candidates that the search is to try.

    The candidates are a linear drift and, for dates with `period=None`, a yearly and a daily cycle.
    """
    time = rows.roles.time
    dated = time is not None and (rows.table.is_dated(time) or rows.roles.in_days)
    lengths = _lengths_of(arguments.period, time is not None, dated)
    cycles = [Cycle(name=f"cycle of {x:g}", period=x, requested=True) for x in lengths]
    # A held range and sigma are the whole covariance, to which a cycle or a drift would add.
    if time is None or arguments.is_plain or held.covariance:
        return tuple(cycles)
    if arguments.period is None and dated:
        cycles = [Cycle(name=f"cycle of a {name}", period=x) for name, x in _OF_DATES.items()]
    return *cycles, Cycle(name="drift", period=np.inf)


def _lengths_of(period: Any, timed: bool, dated: bool) -> list[float]:
    """The lengths of the cycles that are asked for, in the units of the times or in days."""
    if period is None or period is False:
        return []
    if not timed:
        raise ValueError("period needs a column of times. Name that as `time`, or drop period.")
    lengths = list(period) if np.ndim(period) == 1 else [period]
    for k, length in enumerate(lengths):
        if isinstance(length, timedelta | np.timedelta64):
            if not dated:
                raise ValueError(
                    f"period is the duration {length!r}, but the times are numbers of an unknown "
                    "unit. Give period as a number in their unit, or give the times as dates."
                )
            # The cast gives a calendar's year or month its average length.
            lengths[k] = np.timedelta64(length).astype("m8[us]") / np.timedelta64(1, "D")
    if not all(isinstance(x, Real) and x is not True and 0 < float(x) < np.inf for x in lengths):
        raise ValueError(
            "period must be None, False, or one or more positive lengths, in the units of the time "
            f"column or in days; got {period!r}."
        )
    return sorted(set(map(float, lengths)), reverse=True)
