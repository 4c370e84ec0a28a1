"""The pilot's steps for the field's anisotropy and smoothness, both of which shape the mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._inference.data import Data
from ..._inference.pilot.vecchia import Vecchia
from ..._mesh import Triangulation
from ..._mesh.geometry import is_global
from ..._model.choice import TOO_FEW_VALUES, Decision, accept
from ..._model.metric import metric_of, ratio_and_angle_of
from ..._model.parameters import FEW_VALUES, Parameter, tangent
from ..._specification import Specification
from ..._terms.anisotropy import Anisotropy
from ..._terms.matern import Matern
from ..._terms.smoothness import Smoothness
from ..._typing import Array, Values
from ..draft import Draft
from ..gaussian.meshing import is_unresolved
from ..problem import Problem

_ELONGATED = 3
"""The ratio of the sites' spreads along the axes beyond which the axes may be in unrelated
units."""
_EASILY_MIMICKED = 3
"""How many times a parameter counts in the BIC penalty if other features can pass for it. Where the
axes share a unit, isotropy is the norm, and a direction can be found in almost any uneven field."""
_UNRESOLVED = 0.1
"""The extra penalty, in log-likelihood per value, on a smoothness that the mesh cannot resolve. A
field that gains less is about as well served by the usual smoothness, whose mesh needs only the
sites; one that is truly smooth gains several times as much."""


Gain = Callable[[Vecchia, Vecchia], float]
"""A function for what the larger of two fits adds to the log-likelihood; see `PilotValues.gain`."""


def possible_shape(problem: Problem[Matern]) -> tuple[Smoothness, Anisotropy]:
    """The choices of smoothness and anisotropy, less what the data or their geometry rule out."""
    field, data = problem.field, problem.data
    smoothness, points = field.smoothness, data.sites.points[data.measured_rows]
    varies = np.nanmax(data.y, axis=0) - np.nanmin(data.y, axis=0) > 1e-9
    # A constant would pass for perfectly smooth.
    free = smoothness.open_outputs & varies & (data.observed.sum(axis=0) >= FEW_VALUES)
    if smoothness.is_open and not free.any():
        smoothness = replace(smoothness, reason=TOO_FEW_VALUES)
    nu = tuple(None if is_free else x for is_free, x in zip(free, field.nu.tolist()))
    whole_sphere = problem.spherical and is_global(points)
    if isinstance(problem.mesh, Triangulation):
        whole_sphere = problem.mesh.closed
    return replace(smoothness, nu=nu), field.anisotropy.where(field.dimension, whole_sphere)


def settle_anisotropy(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Estimate the metric under the final warp, effects and local scale."""
    pilot, anisotropy = draft.pilot, specification.field.anisotropy
    if anisotropy.is_piloted:
        (plain, stretched), fit = pilot.first_fits, pilot.fit
        both = (plain, fit) if pilot.is_anisotropic else (fit, stretched)
        plain, stretched = (earlier.on(fit.data, fit.scale) for earlier in both)
        anisotropy, pilot.fit = choose_anisotropy(anisotropy, plain, stretched, pilot.values.gain)
    return specification.using(anisotropy.closed())


def settle_smoothness(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Reset each open nu to the usual value, unless the BIC rule prefers its estimate.

    A field with outliers is smooth between its peaks, whatever its nu, so a higher nu then needs
    more evidence. A smoother field also needs a finer mesh, and pays an extra penalty if the limit
    on nodes leaves it unresolved.
    """
    pilot, choice = draft.pilot, specification.field.smoothness
    fit, free, usual = pilot.fit, choice.open_outputs, specification.field.nu
    targets = draft.training.targets

    def unresolved(fit: Vecchia) -> bool:
        shaped = specification.gaussian().using(replace(choice, nu=tuple(fit.values["nu"])))
        return is_unresolved(replace(pilot.problem, specification=shaped, pilot=fit.values))

    for k in np.flatnonzero(free):
        others = free & (np.arange(len(free)) != k)
        held, smoother = fit.freeing("nu", others, usual), fit.values["nu"][k] > usual[k]
        weight = _EASILY_MIMICKED if smoother and pilot.is_peaked else 1
        decision = _judged(fit, held, pilot.values.gain, weight)
        if smoother and decision.kept and unresolved(fit):
            loss = _UNRESOLVED * fit.likelihood.n_values
            decision = replace(decision, penalty=decision.penalty + loss)
        estimate = f"the estimate {fit.values['nu'][k]:.2f}{targets.for_output(int(k))}"
        choice = choice.decided(decision, f"compared with the usual {usual[k]:g}, {estimate}")
        if not decision.kept:
            fit, free = held, others
    slopes = tangent(fit.maximum.space.probe(fit.maximum.x)["nu"])
    errors = np.where(free, np.linalg.norm(slopes.T @ fit.covariance_root(), axis=1), np.nan)
    pilot.fit, nu = fit, np.where(free, np.round(fit.values["nu"], 2), usual)
    choice = replace(choice, errors={"nu": errors}) if free.any() else choice
    return specification.using(replace(choice, nu=tuple(nu.tolist())))


def first_fits(
    data: Data, dimension: int, anisotropy: Anisotropy, nu: Parameter, fixed: Values
) -> tuple[Vecchia, Vecchia]:
    """The first covariance fits, without and with an estimated metric.

    If the `anisotropy` calls for no estimate, both are the same fit.
    """
    base = np.eye(dimension) if anisotropy.metric is None else anisotropy.metric
    plain = Vecchia.first(data, base, nu, fixed)
    if not anisotropy.is_piloted:
        return plain, plain
    fits = [plain.freeing("stretch", True, plain.values["stretch"])]
    if (even := _evening(data, dimension)) is not None:
        fits.append(Vecchia.first(data, even, nu, fixed, stretching=True))
    return plain, max(fits, key=lambda fit: fit.maximum.value).settled()


def choose_anisotropy(
    part: Anisotropy, plain: Vecchia, fit: Vecchia, gain: Gain
) -> tuple[Anisotropy, Vecchia]:
    """Decide on anisotropy, and return the choice with the covariance fit that goes with it.

    `plain` is the fit without an estimated metric, and `fit` the one with it.
    """
    if not part.is_piloted:
        return part, plain
    if not part.wanted:
        one_unit = _evening(fit.data, len(fit.base)) is None
        decision = _judged(fit, plain, gain, _EASILY_MIMICKED if one_unit else 1)
        part = part.decided(decision)
        if not decision.kept:
            return part, plain
    return replace(part, used=True, metric=fit.metric, errors=_metric_errors(fit)), fit


def _judged(larger: Vecchia, smaller: Vecchia, gain: Gain, weight: int) -> Decision:
    """The BIC rule's decision on the larger fit, whose extra parameters count `weight` times."""
    added = larger.maximum.space.size - smaller.maximum.space.size
    return accept(gain(larger, smaller), weight * added, larger.likelihood.n_values)


def _evening(data: Data, dimension: int) -> Array | None:
    """The metric that evens out the sites' spreads, if the axes may be in unrelated units."""
    spreads = data.sites.points[data.measured_rows, :dimension].std(axis=0)
    if not 0 < _ELONGATED * spreads.min() < spreads.max():
        return None
    return np.diag(np.exp(np.log(spreads).mean()) / spreads)


def _metric_errors(fit: Vecchia) -> Values:
    """The standard errors of the anisotropy's ratio and angle (in degrees), by the delta method."""
    maximum, step = fit.maximum, 1e-6
    moved = maximum.space.values(maximum.x + step * np.eye(len(maximum.x)))["stretch"]
    shapes = [ratio_and_angle_of(metric_of(stretch, fit.base)) for stretch in moved]
    changes = np.subtract(shapes, ratio_and_angle_of(fit.metric))
    changes[:, 1] = (changes[:, 1] + 90) % 180 - 90
    ratio, angle = np.linalg.norm(changes.T @ fit.covariance_root(), axis=1) / step
    return {"anisotropy_ratio": np.array(ratio), "anisotropy_angle": np.array(angle)}
