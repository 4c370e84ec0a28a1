"""Reusing a fitted model's `specification_`, with any explicit arguments overriding it.

Throughout, `given` is that specification, and `asked` is the one that the other arguments alone
would give.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.roles import Rows
from .._data.targets import Targets
from .._data.trend import held_trend
from .._families.normal import Normal
from .._model.choice import AS_REQUESTED, AS_SPECIFIED
from .._model.held import Held
from .._model.units import TAILS
from .._specification import AnySpecification, Specification, dependence_note
from .._terms import range_parameters
from .._terms.effects import Effect, Gaps, Slope
from .._terms.matern import Matern
from .._terms.tails import Tails
from .._warnings import warn
from .arguments import Arguments
from .request import requested_matern

_OF_THE_NOISE = frozenset({"noise", "construction", "shrinkage", "nugget_noise", "bounds"})
"""The arguments that, if explicit, change a given specification's noise or need the sampler."""
_OWN_PARAMETERS = {"own_sigma": "sigma", "own_nugget_std": "nugget_std"}
"""The parameter of a conditional output's model that each of these summary estimates holds."""


def specified(arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
    """The given specification, checked against the data and overridden by explicit arguments."""
    given, arguments = arguments.given, _as_parameters(arguments)
    assert given is not None
    _check_data(given, rows, y)
    asked = requested_matern(arguments, rows, y)
    if isinstance(given, Specification):
        return _overridden(given, asked, arguments, rows, y)
    form = "conditional" if given.order else "diagonal"
    if arguments.dependence not in (None, form):
        raise ValueError(
            f"The specification has a model for each output, and so dependence={form!r}. Leave "
            "dependence unset, or specification."
        )
    each = (
        _overridden(output, asked.of_output(k), replace(arguments, dependence=None), rows, y[[k]])
        for k, output in enumerate(given.outputs)
    )
    return replace(given, outputs=tuple(each), notes=(dependence_note(form, AS_SPECIFIED),))


def _as_parameters(arguments: Arguments) -> Arguments:
    """Reduce `fixed` to the model's parameters, since it may be a summary's whole `estimates`.

    Estimates that restate others are dropped, and a held nu becomes the argument `nu`.
    """
    fixed = dict(arguments.fixed or {})
    if fixed.keys() & _OWN_PARAMETERS:
        # All other estimates of conditional outputs also depend on the slopes between them.
        held = {name: fixed[name] for name in (*range_parameters(), "nu", *TAILS) if name in fixed}
        fixed = held | {new: fixed[old] for old, new in _OWN_PARAMETERS.items() if old in fixed}
        warn(
            "The slopes between conditional outputs are estimated again, with all that depends "
            "on them. Only each output's own ranges, tails, sigma and nugget are held."
        )
    if "nugget_std" in fixed:
        fixed.pop("dispersion", None)
    if "rho" in fixed:
        fixed.pop("correlation", None)
    if "nu" in fixed and arguments.nu is None:
        arguments = replace(arguments, nu=fixed["nu"], explicit=arguments.explicit | {"nu"})
    return replace(arguments, fixed={name: x for name, x in fixed.items() if name != "nu"})


def _check_data(given: AnySpecification, rows: Rows, y: Targets) -> None:
    """Refuse an X or a y whose columns differ from those that the specification was fitted to."""
    first = min(given.joint, key=lambda model: model.n_further)
    names, known = tuple(rows.table.names), first.columns.names
    if names and known and names != known:
        raise ValueError(
            f"The specification is for the columns {list(known)}, but X has {list(names)}. Give "
            "the same columns, in the same order."
        )
    outputs = [name for model in given.joint for name in model.outputs]
    if y.names and outputs and y.names != outputs:
        raise ValueError(f"The specification is for the outputs {outputs}, but y has {y.names}.")
    supplied = len(rows.table.further) if first.n_further else 0
    for noun, expected, found in [
        ("output", given.n_outputs, y.n_outputs),
        ("coordinate", first.field.dimension, len(rows.roles.coords)),
        ("covariate", first.n_covariates + first.n_further, len(rows.roles.covariates) + supplied),
    ]:
        if expected != found:
            raise ValueError(
                f"The specification is for {expected} {noun}(s), but the data have {found}. Give "
                "the same columns, or leave specification unset."
            )


def _overridden(
    given: Specification[Matern],
    asked: Specification[Matern],
    arguments: Arguments,
    rows: Rows,
    y: Targets,
) -> Specification[Matern]:
    """The `given` joint model, with the `asked` choice wherever an argument is explicit."""
    explicit, held = arguments.explicit, Held(asked.fixed, given.n_outputs)
    named = {"nu": asked.field.smoothness, "anisotropy": asked.field.anisotropy}
    named |= {"local_scale": asked.field.local_scale}
    model = given.using(*(choice for name, choice in named.items() if name in explicit))
    if (
        not (given.field.time and asked.field.time)
        or explicit & {"mesh", "domain"}
        or rows.share_of_polygons
    ):
        model = model.with_field(time=asked.field.time)
    if "domain" in explicit:
        model = model.with_field(domain=asked.field.domain)
    if arguments.dependence is not None:
        model = model.with_field(dependence=arguments.dependence, dependence_reason=AS_REQUESTED)
    kept, terms = {type(term): term for term in given.latent_terms}, []
    for term in asked.latent_terms:
        if term.name not in explicit and not (
            term.is_open and held.of(*term.parameter_names).any()
        ):
            term = kept.get(type(term), term.settled(False, AS_SPECIFIED))
        terms.append(
            term.on_the_mesh() if model.field.time and not model.field.is_meshless else term
        )
    cycles = given.cycles
    if "period" in explicit:
        cycles = (
            *(x for x in asked.cycles if x.requested),
            *(x for x in cycles if np.isinf(x.period)),
        )
    model = replace(
        model, terms=(*model.effects, *cycles, *terms), columns=asked.columns, mesh=asked.mesh
    )
    model = _with_effects(replace(model, outputs=asked.outputs), asked, arguments, rows)
    if given.presence:
        of_presence = replace(arguments, explicit=explicit - {"family"})
        model = replace(
            model, presence=_overridden(given.presence, asked.with_held({}), of_presence, rows, y)
        )
    model = model.with_held(given.fixed | _without_shrunken_coefficients(model, asked.fixed, rows))
    return _with_family(_with_noise(model, asked, arguments, y), asked, arguments, y)


def _with_effects(
    given: Specification[Matern], asked: Specification[Matern], arguments: Arguments, rows: Rows
) -> Specification[Matern]:
    """The `given` model, with the `asked` terms for each covariate whose kind `effects` changes."""
    if "effects" not in arguments.explicit:
        return given
    covariates, effects = rows.roles.covariates, arguments.effects
    named = covariates
    if isinstance(effects, Mapping):
        named = [rows.table.position(x, "effects") for x, kind in effects.items() if kind != "auto"]
    changed = {
        j
        for j, column in enumerate(covariates)
        if column in named and _kind_of(given, j) != _kind_of(asked, j)
    }
    terms = [*given.without_covariates(changed).effects]
    terms += [term for term in asked.effects if term.covariate in changed]
    terms.sort(key=lambda term: (term.covariate < 0, term.covariate))
    return given.with_terms(Effect, terms)


def _kind_of(model: Specification[Matern], covariate: int) -> list[Effect]:
    """A covariate's terms, without the search's choices of how far each is shrunk."""
    terms = (x for x in model.effects if x.covariate == covariate and not isinstance(x, Gaps))
    return [replace(term, strong=None, strong_in_nugget=None) for term in terms]


def _without_shrunken_coefficients(
    model: Specification[Matern], fixed: dict[str, Any], rows: Rows
) -> dict[str, Any]:
    """The values in `fixed`, less any coefficient that only summarises a shrunken effect.

    No single coefficient can hold such an effect, so it and the intercept are freed, with a
    warning.
    """
    covariates, table = rows.roles.covariates, rows.table
    coef = held_trend(fixed, model.n_outputs, len(covariates))[:, 1:]
    shrunken = {
        x.covariate
        for x in model.effects
        if not isinstance(x, Slope | Gaps) or getattr(x, "shrunk", False)
    }
    given = np.flatnonzero(~np.isnan(coef).all(axis=0))
    if not (lost := [j for j in given if j in shrunken or not table.complete([covariates[j]])]):
        return fixed
    warn(
        f"{' and '.join(table.describe(covariates[j]) for j in lost)} has an effect that "
        "no one coefficient can hold. It is estimated again, and so is the intercept."
    )
    coef[:, lost] = np.nan
    return {name: x for name, x in fixed.items() if name != "intercept"} | {"coef": coef}


def _with_noise(
    model: Specification[Matern], asked: Specification[Matern], arguments: Arguments, y: Targets
) -> Specification[Matern]:
    """The model with driving noise that the estimator can fit, and that its arguments ask for."""
    if not arguments.sampled:
        needs_sampling = {Tails.name, "bounds"} & set(model.names)
        if needs_sampling or (model.tails and model.family.is_discrete):
            raise ValueError(
                f"The specification is that of a type G model, which {arguments.title} cannot fit. "
                "Use TypeGFieldRegressor, or leave out the tails and any bounds with `without`."
            )
        return model.gaussian()
    if asked.tails is None or not (arguments.explicit & _OF_THE_NOISE or y.sides.any()):
        return model
    tails = model.tails or Tails(wanted=True, laws=("normal",) * model.n_outputs)
    fields = {"noise": "laws", "construction": "construction", "shrinkage": "shrinkage"}
    changes = {
        x: getattr(asked.tails, x) for name, x in fields.items() if name in arguments.explicit
    }
    return model.with_field(tails=replace(tails, **changes))


def _with_family(
    model: Specification[Matern], asked: Specification[Matern], arguments: Arguments, y: Targets
) -> Specification[Matern]:
    """The model with its family's explicit choices, or with another family if one is named."""
    family, wanted, explicit = model.family, asked.family, arguments.explicit
    rivalry = wanted.rival(y)
    if "family" in explicit and type(family) not in (type(wanted), rivalry and type(rivalry.usual)):
        return model.under(wanted)
    if not isinstance(family, Normal) or not isinstance(wanted, Normal):
        return model
    nugget = family.nugget
    if "nugget" in explicit:
        nugget = replace(nugget, correlated=wanted.nugget.correlated)
    if "nugget_noise" in explicit:
        nugget = replace(nugget, heavy_tailed=wanted.nugget.heavy_tailed)
    holds = Held(model.fixed, model.n_outputs).in_units_of_y.tolist()
    warps = tuple(replace(warp, is_held=held) for warp, held in zip(family.warps, holds))
    fields = {"warp": "warps", "bounds": "bounds", "local_scale": "nugget_effects"}
    changes = {x: getattr(wanted, x) for name, x in fields.items() if name in explicit}
    return replace(model, family=replace(replace(family, nugget=nugget, warps=warps), **changes))
