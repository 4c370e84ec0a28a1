"""The beta family, for shares from zero to one, such as the cover of a plant.

It is the ordered beta law of Kubinec (2023). With the predictor m, a share is zero with the
probability expit(lower cut - m), and one with the probability expit(m - upper cut). Otherwise it is
beta, with the mean expit(m) and the precision 1 / nugget^2. Without any share at an end, that is
the usual beta regression.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from .._data.targets import Targets
from .._distribution.sites import LinkedLaw, PseudoObservation
from .._distribution.tabulated import TabulatedDistribution
from .._distribution.tilted import SHARE, Tilted, tilted_by
from .._inference.data import Data, Responses
from .._model.choice import estimate
from .._model.parameters import Parameter, Parameters
from .._model.units import Units
from .._typing import Array, Values
from .family import Faults
from .linked import Linked

_NEVER = 40.0
"""The size of the cut of an end at which no share lies."""
_SCORES = np.linspace(-7, 7, 57)
"""The trapezoidal rule's points, in standard deviations of the predictor."""
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


@dataclass(frozen=True, kw_only=True)
class Beta(Linked):
    """Shares from zero to one, which may lie on either end."""

    name, link_name, shape_names = "beta", "logit", ("lower_cut", "upper_cut")
    takes_exposure = False

    lower_cut: tuple[float, ...] = estimate((-_NEVER,))
    upper_cut: tuple[float, ...] = estimate((_NEVER,))

    @classmethod
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        super().check_held(fixed)
        lower, upper = (np.asarray(fixed.get(x, np.nan), float) for x in cls.shape_names)
        if (lower >= upper).any():
            raise ValueError("fixed['lower_cut'] must be less than fixed['upper_cut'].")

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        at_an_end = (y == 0) | (y == 1)
        return [
            (
                (y < 0) | (y > 1),
                "is not a share from 0 to 1",
                "Divide percentages by 100, and drop any no-data codes.",
            ),
            ((y == 0) & ~(y > 0).any(), "has only zeros,", "A fit needs some shares above zero."),
            (
                at_an_end & ~((y > 0) & (y < 1)).any(),
                "has only zeros and ones,",
                "Use MaternSPDEClassifier.",
            ),
        ]

    def started(self, targets: Targets, exposure: Array) -> Self:
        """The family with the cuts of independent shares, and half of their spread as its
        nugget."""
        y = targets.by_output
        inner = np.where((y > 0) & (y < 1), y, np.nan)
        mean, count = np.nanmean(inner, axis=0), (y >= 0).sum(axis=0)
        lower, upper = (
            np.clip(
                special.logit(mean) + sign * special.logit((y == end).sum(axis=0) / count),
                -_NEVER,
                _NEVER,
            )
            for end, sign in ((0, 1), (1, -1))
        )
        family = replace(self, lower_cut=tuple(lower.tolist()), upper_cut=tuple(upper.tolist()))
        return family.with_rough(np.nanstd(inner, axis=0) / np.sqrt(mean * (1 - mean)) / 2)

    def parameters(self, data: Data) -> Parameters:
        cuts = {name: np.array(getattr(self, name)) for name in self.shape_names}
        return super().parameters(data) | {
            name: Parameter(x, -_NEVER, _NEVER, 3.0, free=np.abs(x) < _NEVER)
            for name, x in cuts.items()
        }

    def attributes(self, values: Values, units: Units) -> Values:
        """The cuts, each of which is NaN if no share lies at its end."""
        cuts = super().attributes(values, units)
        return {name: np.where(np.abs(x) < _NEVER, x, np.nan)[()] for name, x in cuts.items()}

    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        return ShareLaw(self, mean + 0 * exposure, variance, nugget)

    def level(self, responses: Responses) -> Array:
        return self.link(np.nanmean(responses.y, axis=0))

    def link(self, rate: Array) -> Array:
        """The logit, which is the inverse of `rate` unless shares lie on the ends."""
        return special.logit(rate)

    def rate(self, predictor: Array) -> Array:
        _, between, one = self.chances(predictor)
        return one + between * special.expit(predictor)

    def rate_slope(self, rate: Array) -> Array:
        return rate * (1 - rate)

    def rate_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        rate = _average(self.rate, mean, variance)
        return rate, _average(lambda t: (self.rate(t) - rate) ** 2, mean, variance)

    def chances(self, predictor: Array) -> tuple[Array, Array, Array]:
        """The probabilities of zero, of a share between the ends, and of one."""
        lower, upper = np.array(self.lower_cut), np.array(self.upper_cut)
        between = (
            special.expit(predictor - lower)
            * special.expit(upper - predictor)
            * -np.expm1(lower - upper)
        )
        return special.expit(lower - predictor), between, special.expit(predictor - upper)


def _average(function: Any, mean: Array, variance: Any) -> Array:
    """The expectation of a function of a normal predictor."""
    std = np.sqrt(variance)
    return np.asarray(
        sum(weight * function(mean + std * z) for z, weight in zip(_SCORES, _WEIGHTS))
    )


class ShareLaw(TabulatedDistribution, LinkedLaw):
    """The ordered beta law, given a normal predictor. The arguments broadcast."""

    is_share = True

    def __init__(self, family: Beta, mean: Array, variance: Any, nugget: Any) -> None:
        self._family = family
        self._arrays = np.broadcast_arrays(
            mean, variance, np.power(nugget, -2.0), family.lower_cut, family.upper_cut
        )
        self._mean, self._variance, self._precision = self._arrays[:3]
        super().__init__(self._mean.shape)

    def site(self, y: Array) -> PseudoObservation:
        y = y.ravel()
        given, slope = self._tilted(self._all, self.u_of(y)), y * (1 - y)
        log_mass = given.log_total - np.log(np.where(slope, slope, 1))
        site = PseudoObservation.of(given.mean, given.slope, given.precision, log_mass)
        return PseudoObservation(*(x.reshape(self._shape) for x in site))

    def sample(self, rng: np.random.Generator) -> Array:
        t, uniform = rng.normal(self._mean, np.sqrt(self._variance)), rng.random(self._shape)
        zero, _, one = self._family.chances(t)
        shapes = (np.maximum(self._precision * special.expit(x), 1e-300) for x in (t, -t))
        return np.select([uniform < zero, uniform > 1 - one], [0.0, 1.0], rng.beta(*shapes))

    def _moments(self) -> tuple[Array, Array]:
        mean = _average(self._family.rate, self._mean, self._variance)

        def square(t: Array) -> Array:
            (zero, between, one), share = self._family.chances(t), special.expit(t)
            inner = (share - mean) ** 2 + share * (1 - share) / (1 + self._precision)
            return zero * mean**2 + between * inner + one * (1 - mean) ** 2

        return mean, _average(square, self._mean, self._variance)

    def _log_density(self, index: Array, u: Array) -> Array:
        return self._tilted(index, u).log_total

    def _tilted(self, index: Array, u: Array) -> Tilted:
        mean, variance, *numbers = (x.ravel()[index] for x in self._arrays)
        return tilted_by(SHARE, (u, *numbers), mean, variance, np.inf)

    def _centre_and_scale(self) -> tuple[Array, Array]:
        def moment(t: Array) -> Array:
            # At a small shape the logit has a long tail, but its steep side needs the nodes.
            a, b = (np.maximum(self._precision * special.expit(x), 0.5) for x in (t, -t))
            centre = np.log(a / b)
            return (self._family.chances(t)[1] + 1e-300) * np.array(
                [1 + 0 * t, centre, centre**2 + 1 / a + 1 / b]
            )

        total, first, second = _average(moment, self._mean, self._variance).reshape(3, -1)
        return first / total, np.sqrt(np.maximum(second / total - (first / total) ** 2, 1e-14))
