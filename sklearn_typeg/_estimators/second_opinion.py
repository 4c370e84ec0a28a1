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
from .._data.transform import Transform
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
        """The local scale, if the pilot chose one."""
        part = self.search.problem.description.part(LocalScale)
        return part if part.used and part.wanted is None else None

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
        return replace(
            self.choices,
            warps=[WarpWish(False, _REASON) if goes else wish for wish, goes in each],
            local_scale=scale if self.scale and not doubted[-1] else scale.settled(False, _REASON),
            smoothness=self.search.problem.description.part(Smoothness).for_another_fit(),
        )

    def noting(self, note: str) -> "Candidate":
        encoding = self.training.encoding
        old = encoding.transform or Transform.plain(encoding.n_outputs)
        encoding = replace(encoding, transform=replace(old, notes=[*old.notes, note]))
        return replace(self, training=replace(self.training, encoding=encoding))


class _End(NamedTuple):
    """One fit, and for each warp and the scale the slope and the information in their t."""

    ascent: Ascent
    slopes: Array
    information: Array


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
    counts = np.append(np.ones(len(choices.warps)), 2)
    doubted = (limits > 0) & (-with_them.slopes > counts * penalty(1, n_values))
    if not (-with_them.slopes > limits)[doubted].any():
        return first, with_them.ascent
    second = prepare(first.without(doubted))
    without = _end(second, first, 0.0, targets, n_chains)
    decision = accept(_gain(without, with_them, doubted), counts[doubted].sum(), n_values)
    names = ["warp"] * bool(doubted[:-1].any()) + ["local_scale"] * bool(doubted[-1])
    best, end = (first, with_them) if decision.kept else (second, without)
    return best.noting(f"{' and '.join(names)} under type G noise: {decision}"), end.ascent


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
    warps, scale, information = stand_ins.among(ascent.slopes)
    # The scale was fitted to these data, which adds its degrees of freedom to its slope.
    scale -= first.scale.freedom if first.scale else 0
    return _End(ascent, np.append(warps, scale), np.append(information, 1.0))


def _gain(without: _End, with_them: _End, doubted: Array) -> float:
    """The integral of the slopes from t = 0 to 1, where they end below zero.

    Each is taken to be straight on either side of its zero, which lies where Newton steps from the
    two ends would meet if lengthened alike. With equal information that is the trapezoidal rule.
    """
    first, last = without.slopes[doubted], with_them.slopes[doubted]
    forward = np.maximum(first, 0) / without.information[doubted]
    zero = forward / (forward - last / with_them.information[doubted])
    return float(np.sum(np.where(first > 0, zero, 1.0) * first + (1 - zero) * last) / 2)
