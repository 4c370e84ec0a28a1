"""The shape of the field: its anisotropy and its smoothness, both of which shape the mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._description.parts import Anisotropy, Smoothness
from ..._description.rule import Decision, accept
from ..._model.metric import metric_of, ratio_and_angle_of
from ..._model.parameters import Parameter, tangent
from ..._typing import Array, Values
from ..data import Data
from .vecchia import Vecchia

_ELONGATED = 3
"""Sites whose spreads along the axes differ more may be in unrelated units."""
_EASILY_MIMICKED = 3
"""How many times a parameter counts if other things can pass for it. Where the axes share a unit,
isotropy is the norm, and a direction can be found in almost any uneven field."""
_UNRESOLVED = 0.1
"""For each value. A field that gains less is about as well served by the usual smoothness, whose
mesh needs only the sites; one that is truly smooth gains several times as much."""


def first_fits(
    data: Data, dimension: int, anisotropy: Anisotropy, nu: Parameter, fixed: Values
) -> tuple[Vecchia, Vecchia]:
    """Without estimating a metric, and with that if the part asks for it."""
    base = np.eye(dimension) if anisotropy.metric is None else anisotropy.metric
    plain = Vecchia.first(data, base, nu, fixed)
    if not anisotropy.is_piloted:
        return plain, plain
    fits = [plain.freeing("stretch", True, plain.values["stretch"])]
    if (even := _evening(data, dimension)) is not None:
        fits.append(Vecchia.first(data, even, nu, fixed, stretching=True))
    return plain, max(fits, key=lambda one: one.maximum.value).settled()


def choose_anisotropy(part: Anisotropy, plain: Vecchia, fit: Vecchia) -> tuple[Anisotropy, Vecchia]:
    """The part, and whichever of the fits without and with a metric goes with it."""
    if not part.is_piloted:
        return part, plain
    if not part.wanted:
        one_unit = _evening(fit.data, len(fit.base)) is None
        decision = _judged(fit, plain, _EASILY_MIMICKED if one_unit else 1)
        part = part.decided(decision)
        if not decision.kept:
            return part, plain
    return replace(part, used=True, metric=fit.metric, errors=_metric_errors(fit)), fit


def choose_smoothness(
    part: Smoothness, fit: Vecchia, peaked: bool, unresolved: Callable[[Vecchia], bool]
) -> tuple[Smoothness, Vecchia]:
    """Each estimated nu returns to the usual one, unless the rule prefers it.

    A `peaked` field, one with outliers, is smooth between its peaks, whatever its nu. A smoother
    field needs a finer mesh, and pays for it if the limit on nodes leaves it `unresolved`.
    """
    free, usual = part.estimated, part.nu
    for k in np.flatnonzero(part.estimated):
        others = free & (np.arange(len(free)) != k)
        held = fit.freeing("nu", others, usual)
        smoother = fit.values["nu"][k] > usual[k]
        decision = _judged(fit, held, _EASILY_MIMICKED if smoother and peaked else 1)
        if smoother and decision.kept and unresolved(fit):
            loss = _UNRESOLVED * fit.likelihood.n_values
            decision = replace(decision, penalty=decision.penalty + loss)
        part = part.decided(decision, f" at {fit.values['nu'][k]:.2f}")
        if not decision.kept:
            fit, free = held, others
    slopes = tangent(fit.maximum.space.probe(fit.maximum.x)["nu"])
    errors = np.where(free, np.linalg.norm(slopes.T @ fit.covariance_root(), axis=1), np.nan)
    nu = np.where(free, np.round(fit.values["nu"], 2), usual)
    return replace(part, nu=nu, errors={"nu": errors} if free.any() else part.errors), fit


def _judged(larger: Vecchia, smaller: Vecchia, weight: int = 1) -> Decision:
    """The working values of counts are skewed by nature, so Student's t would misjudge them."""
    gain = larger.likelihood.robust_value - smaller.likelihood.robust_value
    if larger.data.counts is not None:
        gain = larger.likelihood.value - smaller.likelihood.value
    added = larger.maximum.space.size - smaller.maximum.space.size
    return accept(gain, weight * added, larger.likelihood.n_values)


def _evening(data: Data, dimension: int) -> Array | None:
    """The metric that evens out the sites' spreads, if the axes may be in unrelated units."""
    spreads = data.sites.points[data.measured_rows, :dimension].std(axis=0)
    if not 0 < _ELONGATED * spreads.min() < spreads.max():
        return None
    return np.diag(np.exp(np.log(spreads).mean()) / spreads)


def _metric_errors(fit: Vecchia) -> Values:
    maximum, step = fit.maximum, 1e-6
    moved = maximum.space.values(maximum.x + step * np.eye(len(maximum.x)))["stretch"]
    shapes = [ratio_and_angle_of(metric_of(stretch, fit.base)) for stretch in moved]
    changes = np.subtract(shapes, ratio_and_angle_of(fit.metric))
    changes[:, 1] = (changes[:, 1] + 90) % 180 - 90
    ratio, angle = np.linalg.norm(changes.T @ fit.covariance_root(), axis=1) / step
    return {"anisotropy_ratio": np.array(ratio), "anisotropy_angle": np.array(angle)}
