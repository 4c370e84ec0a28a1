"""Judging the pilot's warp and local scale again, under the fitted type G noise.

Either part can stand in for type G noise. Let t run from 0, without a part, to 1, with it. The
ascent finds the slope of the log-likelihood in each t. If a slope is clearly negative, the model is
fitted without that part too. The slopes of the two fits then give the part's gain in
log-likelihood, and the BIC rule decides.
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
from .type_g import TypeGFit

_REASON = "the type G noise explains the data as well"
_WARP_DOUBT = 0.1
"""The fall in log-likelihood per unit of t that is worth a second fit without a warp, as a share of
the warp's gain in the pilot. Undoing a part gains several times its slope, since the noise adapts
along the way."""
_SCALE_DOUBT = 1 / 3
"""The fall in log-likelihood per unit of t that is worth a second fit without the local scale, as a
share of the scale's degrees of freedom."""


class _End(NamedTuple):
    """A type G fit at t = 0 (without the questioned parts) or at t = 1 (with them)."""

    search: TypeGFit
    stand_ins: StandIns
    ascent: Ascent
    slopes: Array
    """The log-likelihood's slope in the t of each output's warp, and then of the local scale."""

    def information(self) -> Array:
        """The information on the t of each warp, and then a one for the local scale.

        The scale's information is about the same at both ends, and only the ends' ratio counts.
        """
        by_replicate = map(self.stand_ins.information, self.search.posteriors(self.ascent))
        return np.append(np.sum(list(by_replicate), axis=0), 1.0)


def second_opinion(
    specification: Specification[Matern], draft: Draft, steps: Sequence[Step]
) -> Specification[Matern]:
    """Drop the warp or the local scale if type G noise explains the data as well.

    The `steps` take a second draft, without those parts, as far as `draft` has come. If that second
    fit wins, `draft` takes over its state.
    """
    limits, n_values = _limits(draft), draft.training.data.n_values
    if not limits.any():
        return specification
    with_them = _end(draft, draft, 1.0)
    draft.ascent, falls = with_them.ascent, np.where(limits > 0, -with_them.slopes, 0)
    clear = falls > penalty(1, n_values) * np.append(np.ones(specification.n_outputs), 2)
    if not (doubted := clear & (falls > limits)).any():
        return specification
    doubted[-1] = clear[-1]  # The scale was estimated under the warp, so is dropped more readily.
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
    evidence = decision.about(f"the model with {' and '.join(names)}")
    outcome = "kept" if decision.kept else "dropped"
    return specification.noting(
        f"A second test, under type G noise, {outcome} {' and '.join(names)}: {evidence}."
    )


def _chosen_scale(draft: Draft) -> LocalScale | None:
    """The local scale, if the pilot chose one and the nugget has no effects of covariates.

    Only then can the scale be dropped alone.
    """
    scale, is_open = draft.specification.field.local_scale, draft.asked.field.local_scale.is_open
    return scale if scale.used and is_open and draft.training.data.sites.noise is None else None


def _limits(draft: Draft) -> Array:
    """The fall in log-likelihood per unit of t that questions each warp, and then the scale.

    It is zero for a part that cannot be questioned. That includes the warp of an output with
    censored values or known errors, which a warp also moves but its slope leaves out.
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
    """The specification as first asked for, less the `doubted` warps and local scale.

    No new local scale or smoothness may take their place.
    """
    asked, family = draft.asked, cast(Normal, draft.asked.family)
    warps = (WarpChoice("none", _REASON) if goes else x for x, goes in zip(family.warps, doubted))
    has_noise, scale = draft.training.data.sites.noise is not None, asked.field.local_scale
    if not (has_noise or (_chosen_scale(draft) and not doubted[-1])):
        scale = scale.settled(False, _REASON)
    smoothness = draft.specification.field.smoothness.for_another_fit()
    return replace(asked.using(scale, smoothness), family=replace(family, warps=tuple(warps)))


def _end(draft: Draft, first: Draft, t: float) -> _End:
    """Fit one draft, and find its log-likelihood's slopes towards the warp and scale of `first`.

    `t` is 1 if the draft has those parts, and 0 if not. The ascent has a fixed seed, so that the
    choice of model does not depend on the user's `random_state`.
    """
    encoding, data, search = draft.training.encoding, draft.training.data, draft.sampling
    assert search is not None
    values, scale = np.zeros(data.y.shape), _chosen_scale(first)
    if (warp := first.specification.family.transform.warp).bends.any():
        change, stretch = warp.bending(first.training.targets.by_output[encoding.order], t)
        # Subtract the rescaling of y that has the same Jacobian, so the Jacobian drops out.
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
    """The `doubted` parts' gain in log-likelihood: the integral of their slopes from t = 0 to 1.

    Each slope ends below zero. It is taken to be linear on either side of its zero, which lies
    where Newton steps from the two ends would meet if lengthened alike. With equal information that
    is the trapezoidal rule.
    """
    first, last = without.slopes[doubted], with_them.slopes[doubted]
    forward = np.maximum(first, 0) / without.information()[doubted]
    zero = forward / (forward - last / with_them.information()[doubted])
    return float(np.sum(np.where(first > 0, zero, 1.0) * first + (1 - zero) * last) / 2)
