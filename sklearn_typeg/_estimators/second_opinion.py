"""Judging the pilot's warp and local scale again, now that the noise is known.

Either can stand in for type G noise. The ascent finds the slope of the likelihood towards each. If
that points well away from a part, the model is fitted without it too. The slopes of the two fits
then give the part's gain, and the one rule decides.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.targets import Targets
from .._data.training import Training
from .._description.parts import LocalScale, Smoothness
from .._description.rule import accept, penalty
from .._inference.type_g.fit import TypeGSearch
from .._inference.type_g.stand_ins import StandIns
from .._inference.type_g.stochastic import Ascent
from .._typing import Array
from .choices import MaternChoices
from .piloting import WarpWish

_REASON = "the type G noise explains the data as well"
_WARP_DOUBT, _SCALE_DOUBT = 0.1, 1 / 3
"""The slopes that are worth a second fit, as shares of a warp's gain and of a scale's freedom.
Undoing a part gains several times its slope, since the noise adapts along the way."""


@dataclass(frozen=True)
class Candidate:
    """The model that some choices lead to, at its Gaussian start."""

    choices: MaternChoices
    training: Training
    search: TypeGSearch

    @property
    def scale(self) -> LocalScale | None:
        """The local scale, if the pilot chose one and it can go on its own."""
        part = self.search.problem.description.part(LocalScale)
        return part if part.used and part.wanted is None and not self._has_noise else None

    @property
    def _has_noise(self) -> bool:
        """Whether the nugget depends on covariates, which is settled together with the scale."""
        return self.training.data.sites.noise is not None

    def limits(self, targets: Targets) -> Array:
        """The fall that would put each warp in doubt, and then the scale; zero if none could.

        A warp would also move any censored values and known errors, which its slope leaves out.
        """
        data, gains = self.training.data, self.training.warp_gains
        exact = ~(data.censored | (targets.errors.reshape(data.y.shape) > 0)).any(axis=0)
        possible = bool(self.search.objective.model.noise.outputs) and data.sites.time is None
        freedom = self.scale.freedom if self.scale else 0.0
        return possible * np.append(_WARP_DOUBT * gains * exact, _SCALE_DOUBT * freedom)

    def without(self, doubted: Array) -> MaternChoices:
        """The pilot may not put a new scale or smoothness in the place of what goes."""
        each, scale = zip(self.choices.warps, doubted), self.choices.local_scale
        stays = self._has_noise or (self.scale and not doubted[-1])
        return replace(
            self.choices,
            warps=[WarpWish(False, _REASON) if goes else wish for wish, goes in each],
            local_scale=scale if stays else scale.settled(False, _REASON),
            smoothness=self.search.problem.description.part(Smoothness).for_another_fit(),
        )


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


def estimated(
    prepare: Callable[[MaternChoices], Candidate],
    choices: MaternChoices,
    targets: Targets,
    n_chains: int,
    rng: np.random.Generator,
) -> tuple[Candidate, Ascent]:
    """The candidate that stands, and its ascent."""
    first = prepare(choices)
    limits, n_values = first.limits(targets), first.training.data.n_values
    if not limits.any():
        return first, first.search.estimate(n_chains, rng)
    with_them = _end(first, first, 1.0, targets, n_chains)
    falls = np.where(limits > 0, -with_them.slopes, 0)
    clear = falls > penalty(1, n_values) * np.append(np.ones(len(choices.warps)), 2)
    if not (doubted := clear & (falls > limits)).any():
        return first, with_them.ascent
    doubted[-1] = clear[-1]  # A scale was estimated under the warp, and so goes more readily.
    second = prepare(first.without(doubted))
    without = _end(second, first, 0.0, targets, n_chains)
    decision = accept(_gain(without, with_them, doubted), doubted[:-1].sum(), n_values)
    names = ["warp"] * bool(doubted[:-1].any()) + ["local_scale"] * bool(doubted[-1])
    best, end = (first, with_them) if decision.kept else (second, without)
    training = best.training.noting(f"{' and '.join(names)} under type G noise: {decision}")
    return replace(best, training=training), end.ascent


def _end(own: Candidate, first: Candidate, t: float, targets: Targets, n_chains: int) -> _End:
    """Of one candidate, towards the parts of the `first`.

    The ascent has a seed of its own, so that the choice of model does not depend on the user's.
    """
    encoding, data = own.training.encoding, own.training.data
    values = np.zeros(data.y.shape)
    if (warp := first.training.encoding.warp) is not None:
        change, stretch = warp.bending(targets.by_output[encoding.order], t)
        # Less the change of scale that has the same Jacobian, which then drops out.
        latent = encoding.offset[encoding.order] + encoding.scale * data.y
        change -= np.nanmean(stretch, axis=0) * latent
        values = np.nan_to_num(change - np.nanmean(change, axis=0)) / encoding.scale
    stand_ins = StandIns.of(values, first.scale, own.search.objective.model.operator, data)
    ascent = own.search.estimate(n_chains, np.random.default_rng(0), stand_ins)
    slopes = ascent.stand_in_slopes.copy()
    # The scale was fitted to these data, which adds its degrees of freedom to its slope.
    slopes[-1] -= first.scale.freedom if first.scale else 0
    return _End(own.search, stand_ins, ascent, slopes)


def _gain(without: _End, with_them: _End, doubted: Array) -> float:
    """The integral of the slopes from t = 0 to 1, where they end below zero.

    Each is taken to be straight on either side of its zero, which lies where Newton steps from the
    two ends would meet if lengthened alike. With equal information that is the trapezoidal rule.
    """
    first, last = without.slopes[doubted], with_them.slopes[doubted]
    forward = np.maximum(first, 0) / without.information()[doubted]
    zero = forward / (forward - last / with_them.information()[doubted])
    return float(np.sum(np.where(first > 0, zero, 1.0) * first + (1 - zero) * last) / 2)
