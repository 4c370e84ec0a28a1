"""Choosing how the outputs depend on one another, without fitting any of the forms.

In the conditional form an output follows the earlier ones' measurements, noise and all. In the
triangular form it follows only their fields, of which the best estimate is each measurement less
its kriged noise. So the pilot regresses each output on both in turn.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._data.roles import Rows
from .._data.targets import Targets
from .._inference.data import Data
from .._inference.outliers import winsorised
from .._inference.pilot.vecchia import Vecchia
from .._inference.pilot.whitening import Whitening
from .._mesh.nodes import nearest_others
from .._model.choice import FEWEST_VALUES, accept
from .._model.held import Held
from .._model.parameters import Parameter
from .._specification import AnySpecification, Specification, SpecificationByOutput, dependence_note
from .._terms.local_scale import LocalScale
from .._terms.matern import Matern
from .._terms.smoothness import Smoothness
from .._typing import Array, Values
from .._warnings import collecting
from .draft import Draft
from .problem import Settings
from .steps import PILOT, choose_bounds
from .training import with_further

MOST_JOINED = 8
"""The most independent outputs that share one fit, whose cost grows as their number cubed."""
_MOST_TRIANGULAR = 3
"""The most outputs for which the search considers the triangular form. A joint fit of more costs
too much to be the default."""


def choose_dependence(
    specification: Specification[Any], rows: Rows, y: Targets, settings: Settings
) -> AnySpecification:
    """Settle how the outputs depend on one another.

    If they are to be fitted in turn, the result has a specification for each output.
    """
    field, family, p = specification.field, specification.family, y.n_outputs
    form, reason = getattr(field, "dependence", ""), getattr(field, "dependence_reason", "")
    in_turn = field.has_independent_outputs and not family.nugget.correlated and p > MOST_JOINED
    if not family.shares_samples:
        form, reason, in_turn = form or "triangular", "", form != "triangular"
    elif form is None:
        form, reason, in_turn = _open_form(specification, rows, y, settings)
    notes = (dependence_note(str(form), reason),) if reason and p > 1 else ()
    if p == 1 or not (in_turn or form == "conditional"):
        if isinstance(field, Matern):
            specification = specification.with_field(
                dependence=replace(field, dependence=form).joint_dependence
            )
        return specification.noting(*notes)
    if form == "conditional" and field.shares_mixing:
        raise ValueError(
            f"Conditional outputs each have a noise of their own, but {field.tails.construction} "
            "shares one. Use G2 or G4, or dependence='triangular'."
        )
    order = tuple(order_of(rows, y)) if form == "conditional" else None
    return SpecificationByOutput(tuple(map(specification.of_output, range(p))), order, notes=notes)


def _open_form(
    specification: Specification[Matern], rows: Rows, y: Targets, settings: Settings
) -> tuple[str, str, bool]:
    """The form of dependence that suits the data, the reason, and whether outputs go in turn."""
    if y.n_outputs == 1:
        return "triangular", "there is one output", False
    if Held(specification.fixed, y.n_outputs).anything:
        return "triangular", "a parameter is held", False
    if specification.family.nugget.correlated or specification.field.shares_mixing:
        return "triangular", "the outputs share their noise", False
    if y.n_outputs > _MOST_TRIANGULAR:
        return "conditional", f"there are over {_MOST_TRIANGULAR} outputs", True
    if (~np.isnan(y.by_output)).all(axis=1).sum() < FEWEST_VALUES:
        return "triangular", "few rows hold every output", False
    usual = Smoothness(nu=(specification.field.usual_nu,) * y.n_outputs)
    simple = specification.using(usual, LocalScale(wanted=False)).with_field(dependence="diagonal")
    with collecting():
        draft = Draft.of(with_further(simple, rows, y), rows, y, settings)
        draft.specification = draft.specification.gaussian()
        draft.through([choose_bounds, *PILOT])
        form, evidence = _likeliest_form(draft, order_of(rows, y))
    return form, evidence, form != "triangular"


def order_of(rows: Rows, targets: Targets) -> list[int]:
    """The order in which to fit the outputs, which does not depend on that of y's columns.

    The outputs with the most values come first, which nests the gaps if any order does. Among
    equals the smoothest leads, as it is the best known between the sites.
    """
    points, keys = rows.coordinates, []
    for y in targets.by_output.T:
        ranks, sites = rankdata(y[~np.isnan(y)]), points[~np.isnan(y)]
        neighbours = ranks[nearest_others(sites, 1)]
        roughness = np.abs(ranks[:, None] - neighbours).sum() if np.ptp(ranks) else np.inf
        keys.append((-len(ranks), roughness, np.nan_to_num(y).tolist()))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _likeliest_form(draft: Draft, order: list[int]) -> tuple[str, str]:
    """The form of dependence that the BIC prefers, and the evidence in words.

    The `draft` must have been through the pilot, with independent outputs.
    """
    field, values = draft.specification.field, draft.pilot.fit.values
    metric = field.anisotropy.metric
    metric = np.eye(field.dimension) if metric is None else metric
    data = winsorised(draft.training.data, metric)
    complete = np.asarray(data.observed.all(axis=1))
    shared = replace(data, y=np.where(complete[:, None], data.y, np.nan))

    measured, smoothed, gains = np.zeros(data.y.shape), np.zeros(data.y.shape), np.zeros(2)
    for place, k in enumerate(order):
        y, earlier = data.y[:, k], order[:place]
        if earlier:
            alone = Whitening.at(shared, k, values, metric, every=True)
            regressors = measured[:, :0], measured[:, earlier], smoothed[:, earlier]
            none, *others = (_regressed(shared, k, x, alone, values, metric) for x in regressors)
            gains += np.subtract(others, none)
        whitening = Whitening.at(data, k, values, metric, every=True)
        noise = (values["nugget_std"][k] * data.sites.noise_factor[:, k]) ** 2 + data.known[:, k]
        measured[:, k] = whitening.residuals(y)
        smoothed[:, k] = measured[:, k] - noise * (whitening.errors(y) @ whitening.matrix)

    n, p = int(complete.sum()), data.n_outputs
    dependent, through_fields = (
        accept(gains.max(), p * (p - 1) // 2, n),
        accept(np.diff(gains)[0], 1, n),
    )
    if not dependent.kept:
        return "diagonal", dependent.about("the best form of dependence")
    form = "triangular" if through_fields.kept else "conditional"
    return form, through_fields.about("compared with the conditional form, the triangular form")


def _regressed(
    data: Data, k: int, regressors: Array, alone: Whitening, values: Values, metric: Array
) -> float:
    """The log-likelihood of output k given the regressors, with a covariance fitted anew.

    That covariance is fitted to the residuals under `alone`, the output's earlier whitening.
    """
    y, sites = data.y[:, k], data.sites
    residuals = alone.residuals(y - regressors @ _least_squares(alone, y, regressors)[0]) + 0 * y
    size = float(np.nanstd(residuals)) or 1.0
    sites = replace(sites, design=sites.design[:, [k]], noise=sites.noise_factor[:, [k]])
    residual_data = Data(sites, residuals[:, None] / size, data.known[:, [k]] / size**2)
    nu = values["nu"][[k]]
    fit = Vecchia.first(residual_data, metric, Parameter(nu, nu[0], nu[0], free=False), {})
    return _least_squares(Whitening.of(residual_data, 0, fit, every=True), y, regressors)[1]


def _least_squares(whitening: Whitening, y: Array, regressors: Array) -> tuple[Array, float]:
    """The slopes by generalised least squares, and the log-likelihood up to a constant."""
    errors, *others = (whitening.errors(x) for x in (y, *regressors.T))
    columns = np.reshape(others, (len(others), len(errors))).T
    slopes = np.linalg.lstsq(columns, errors, rcond=None)[0]
    residuals = errors - columns @ slopes
    return slopes, whitening.log_det - len(residuals) * float(
        np.log(residuals @ residuals + 1e-300)
    ) / 2
