"""Judging the pilot's warp and local scale again, now that the noise is known.

Either can stand in for type G noise. The ascent finds the slope of the likelihood towards each. If
that points well away from a part, the model is fitted without it too. The slopes of the two fits
then give the part's gain, and the one rule decides.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._families.normal import Normal, WarpChoice
from .._inference.type_g.stand_ins import StandIns
from .._inference.type_g.stochastic import Ascent
from .._model.choice import accept, penalty
from .._specification import Specification
from .._terms.local_scale import LocalScale
from .._terms.matern import Matern
from .._typing import Array
from .draft import Draft, Step
from .type_g import TypeGSearch

_REASON = "the type G noise explains the data as well"
_WARP_DOUBT, _SCALE_DOUBT = 0.1, 1 / 3
"""The slopes that are worth a second fit, as shares of a warp's gain and of a scale's freedom.
Undoing a part gains several times its slope, since the noise adapts along the way."""


class _End(NamedTuple):
    """One fit, with the slope in the t of each warp and of the scale."""

    search: TypeGSearch
    stand_ins: StandIns
    ascent: Ascent
    slopes: Array

    def information(self) -> Array:
        """On each t. The scale's is about the same at both ends, and only their ratio counts."""
        each = map(self.stand_ins.information, self.search.posteriors(self.ascent))
        return np.append(np.sum(list(each), axis=0), 1.0)


def second_opinion(
    specification: Specification[Matern], draft: Draft, steps: Sequence[Step]
) -> Specification[Matern]:
    """The specification that stands. The `steps` take another draft as far as this one has come."""
    limits, n_values = _limits(draft), draft.training.data.n_values
    if not limits.any():
        return specification
    with_them = _end(draft, draft, 1.0)
    draft.ascent, falls = with_them.ascent, np.where(limits > 0, -with_them.slopes, 0)
    clear = falls > penalty(1, n_values) * np.append(np.ones(specification.n_outputs), 2)
    if not (doubted := clear & (falls > limits)).any():
        return specification
    doubted[-1] = clear[-1]  # A scale was estimated under the warp, and so goes more readily.
    second = draft.anew(_without(draft, doubted)).through(steps)
    without = _end(second, draft, 0.0)
    decision = accept(_gain(without, with_them, doubted), doubted[:-1].sum(), n_values)
    if not decision.kept:
        draft.training, draft.sampling, draft.ascent = (
            second.training,
            without.search,
            without.ascent,
        )
        specification = second.specification
    names = ["warp"] * bool(doubted[:-1].any()) + ["local_scale"] * bool(doubted[-1])
    return specification.noting(f"{' and '.join(names)} under type G noise: {decision}")


def _chosen_scale(draft: Draft) -> LocalScale | None:
    """The local scale, if the pilot chose one and it can go without the nugget's effects."""
    scale, is_open = draft.specification.field.local_scale, draft.asked.field.local_scale.is_open
    return scale if scale.used and is_open and draft.training.data.sites.noise is None else None


def _limits(draft: Draft) -> Array:
    """The fall that would put each warp in doubt, and then the scale; zero if none could.

    A warp would also move any censored values and known errors, which its slope leaves out.
    """
    data, tails, scale = draft.training.data, draft.specification.tails, _chosen_scale(draft)
    if not (tails and tails.sharing.outputs and data.sites.time is None):
        return np.zeros(1)
    gains = [x.decision.gain if x.decision and x.decision.kept else 0 for x in draft.pilot.outputs]
    errors = draft.training.targets.errors.reshape(data.y.shape)
    exact = ~(data.censored | (errors > 0)).any(axis=0)
    return np.append(
        _WARP_DOUBT * exact * np.array(gains), _SCALE_DOUBT * scale.freedom if scale else 0.0
    )


def _without(draft: Draft, doubted: Array) -> Specification[Matern]:
    """What was asked, less the `doubted` parts. No new scale or smoothness may take their place."""
    asked, family = draft.asked, cast(Normal, draft.asked.family)
    warps = (WarpChoice("none", _REASON) if goes else x for x, goes in zip(family.warps, doubted))
    has_noise, scale = draft.training.data.sites.noise is not None, asked.field.local_scale
    if not (has_noise or (_chosen_scale(draft) and not doubted[-1])):
        scale = scale.settled(False, _REASON)
    smoothness = draft.specification.field.smoothness.for_another_fit()
    return replace(asked.using(scale, smoothness), family=replace(family, warps=tuple(warps)))


def _end(draft: Draft, first: Draft, t: float) -> _End:
    """Fit one draft, and return its likelihood's slopes towards the warp and scale of the `first`.

    The ascent has a seed of its own, so that the choice of model does not depend on the user's.
    """
    encoding, data, search = draft.training.encoding, draft.training.data, draft.sampling
    assert search is not None
    values, scale = np.zeros(data.y.shape), _chosen_scale(first)
    if (warp := first.specification.family.transform.warp).bends.any():
        change, stretch = warp.bending(first.training.targets.by_output[encoding.order], t)
        # Less the change of scale that has the same Jacobian, which then drops out.
        latent = encoding.offset[encoding.order] + encoding.scale * data.y
        change -= np.nanmean(stretch, axis=0) * latent
        values = np.nan_to_num(change - np.nanmean(change, axis=0)) / encoding.scale
    stand_ins = StandIns.of(
        values, scale.at if scale else None, search.objective.model.operator, data
    )
    ascent = search.estimate(np.random.default_rng(0), stand_ins)
    slopes = ascent.stand_in_slopes.copy()
    # The scale was fitted to these data, which adds its degrees of freedom to its slope.
    slopes[-1] -= scale.freedom if scale else 0
    return _End(search, stand_ins, ascent, slopes)


def _gain(without: _End, with_them: _End, doubted: Array) -> float:
    """The integral of the slopes from t = 0 to 1, where they end below zero.

    Each is taken to be straight on either side of its zero, which lies where Newton steps from the
    two ends would meet if lengthened alike. With equal information that is the trapezoidal rule.
    """
    first, last = without.slopes[doubted], with_them.slopes[doubted]
    forward = np.maximum(first, 0) / without.information()[doubted]
    zero = forward / (forward - last / with_them.information()[doubted])
    return float(np.sum(np.where(first > 0, zero, 1.0) * first + (1 - zero) * last) / 2)
