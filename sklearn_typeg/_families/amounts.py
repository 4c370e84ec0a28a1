"""The Tweedie and delta families, for amounts that are zero or positive, such as catches.

A Tweedie amount of mean mu has the variance phi mu^p, for a power p between one and two. It is the
sum of a Poisson number of gamma amounts, and so may be zero. At p = 2 it is a gamma amount, which
is the positive part of the delta family.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from .._data.targets import Targets
from .._distribution import PredictiveDistribution
from .._distribution.ceiling import bent
from .._distribution.sites import LinkedLaw, PseudoObservation
from .._distribution.tabulated import TabulatedDistribution
from .._distribution.tilted import AMOUNT, Tilted, tilted_by
from .._inference.data import Data
from .._kernels import kernel
from .._model.choice import FEWEST_VALUES, estimate
from .._model.parameters import Parameter, Parameters
from .._model.units import Units
from .._typing import Array, Values
from .family import Faults, Rivalry
from .linked import Linked

_POWERS = 1.02, 1.98
"""The bounds of a Tweedie law's power. Nearer one, its density falls apart into spikes."""
_USUAL_POWER = 1.5
_FEWEST_AMOUNTS = 5
"""The fewest positive values from which the delta family fits its amounts."""
_SCORES, _WEIGHTS = special.roots_hermitenorm(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MANY_TERMS = 1e6
"""The Poisson mean from which a Tweedie density is its saddlepoint approximation."""
_DEPTH = 35.0
"""How far below the logarithm of its largest term the series of a Tweedie density is followed."""


@dataclass(frozen=True, kw_only=True)
class AmountFamily(Linked):
    """The base of the families of amounts.

    The nugget is the coefficient of variation of an amount whose mean is the data's `typical` one.
    """

    has_step_levels = True

    power: tuple[float, ...] = estimate((2.0,))
    typical: tuple[float, ...] = estimate((1.0,))
    """Each output's mean in the training data."""

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        return [
            (y < 0, "is negative", "Drop any no-data codes, or use family='normal'."),
            ((y == 0) & ~(y > 0).any(), "has only zeros,", "A fit needs some positive amounts."),
        ]

    def started(self, targets: Targets, exposure: Array) -> Self:
        """The family with the data's means, and as its nugget half of the amounts' variation.

        With zeros, the nugget is at least that which gives their share, if the variation allows.
        """
        y, rise = targets.by_output, 2 - self.power[0]
        typical, zeros = np.nanmean(y, axis=0), (y == 0).sum(axis=0) / (y >= 0).sum(axis=0)
        variation = np.nanstd(y / typical, axis=0)
        for_zeros = (-np.log(zeros.clip(1e-300, 0.999)) * (rise or np.inf)) ** -0.5
        nugget = np.clip(for_zeros, np.minimum(variation, 1) / 2, variation)
        return replace(self, typical=tuple(typical.tolist())).with_rough(nugget)

    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        return AmountLaw(self, mean, variance, exposure, nugget)

    def dispersion(self, nugget: Any) -> Array:
        """The factor phi in the variance, in the units of y."""
        return np.asarray(nugget**2 * np.power(self.typical, 2 - np.array(self.power)))


@dataclass(frozen=True, kw_only=True)
class Tweedie(AmountFamily):
    """Amounts with zeros, of which one predictor gives both the mean and the chance of none."""

    name, shape_names, alternative = "tweedie", ("power",), "delta"

    power: tuple[float, ...] = estimate((_USUAL_POWER,))
    contested: bool = False
    """Whether the search has yet to compare this family with the delta family."""

    @classmethod
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        super().check_held(fixed)
        power = np.asarray(fixed.get("power", np.nan), float)
        if ((power <= 1) | (power >= 2)).any():
            raise ValueError(f"fixed['power'] must lie between 1 and 2; got {fixed['power']!r}.")

    @property
    def open_choices(self) -> list[str]:
        return ["family"] * self.contested + super().open_choices

    def rival(self, targets: Targets, has_polygons: bool = False) -> Rivalry | None:
        if not self.contested:
            return None
        enough = (targets.by_output > 0).sum() >= FEWEST_VALUES
        obstacle = None if enough else "too few amounts are above zero to try another"
        return Rivalry(replace(self, contested=False), Delta.asked(self.nugget), obstacle)

    def parameters(self, data: Data) -> Parameters:
        power = Parameter(np.full(data.n_outputs, _USUAL_POWER), *_POWERS)
        return super().parameters(data) | {"power": power}

    def attributes(self, values: Values, units: Units) -> Values:
        dispersion = self.at(values).dispersion(values["nugget_std"] * units.scale)
        return super().attributes(values, units) | {"dispersion": units.like_y(dispersion)}


@dataclass(frozen=True, kw_only=True)
class Delta(AmountFamily):
    """A gamma amount if there is any, and a second model of whether there is; see `DeltaModel`."""

    name, has_hurdle, alternative = "delta", True, "tweedie"
    allowed = {**Linked.allowed, "dependence": (None, "diagonal")}  # noqa: RUF012

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        few = (y > 0) & ((y > 0).sum() < _FEWEST_AMOUNTS) & (y == 0).any()
        remedy = f"It needs {_FEWEST_AMOUNTS} positive amounts. Use family='tweedie'."
        return [*super().faults(y, exposure), (few, "is positive only", remedy)]

    def equation(self, y: str, predictor: str) -> str:
        return f"{y}, where positive, is gamma, with log(rate) = {predictor}"

    def fallback_distribution(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        rough = Tweedie.asked(self.nugget)
        rough = replace(rough, typical=self.typical, rough_nuggets=self.rough_nuggets)
        return rough.fallback_distribution(mean, std, exposure, noisy)


class AmountLaw(TabulatedDistribution, LinkedLaw):
    """The Tweedie or gamma law of amounts, given a normal predictor. The arguments broadcast."""

    def __init__(
        self, family: AmountFamily, mean: Array, variance: Any, exposure: Array, nugget: Any
    ) -> None:
        self._family, self._arguments = family, (mean, variance, exposure)
        self._shift = shift = np.log(exposure)
        laws = family.dispersion(nugget), family.power, family.ceiling + shift
        arrays = np.broadcast_arrays(mean + shift, variance, *laws)
        super().__init__(arrays[0].shape)
        self._mean, self._variance, self._dispersions, self._power, self._ceiling = map(
            np.ravel, arrays
        )

    def site(self, y: Array) -> PseudoObservation:
        u = self.u_of(y.ravel())
        given = self._tilted(self._all, u)
        log_mass = given.log_total - np.where(np.isinf(u), 0, u)
        site = PseudoObservation.of(given.mean, given.slope, given.precision, log_mass)
        value, variance, log_mass = (x.reshape(self._shape) for x in site)
        return PseudoObservation(value - self._shift, variance, log_mass)

    def sample(self, rng: np.random.Generator) -> Array:
        mean = np.exp(bent(rng.normal(self._mean, np.sqrt(self._variance)), self._ceiling))
        power, dispersion = self._power, self._dispersions
        if (power == 2).all():
            return (mean * dispersion * rng.standard_gamma(1 / dispersion)).reshape(self._shape)
        count = rng.poisson(np.minimum(mean ** (2 - power) / (dispersion * (2 - power)), 1e15))
        sums = rng.standard_gamma(count * (2 - power) / (power - 1))
        return (dispersion * (power - 1) * mean ** (power - 1) * sums).reshape(self._shape)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance, exposure = self._arguments
        rate, spread = (
            np.broadcast_to(x, self._shape) for x in self._family.rate_moments(mean, variance)
        )
        noise = sum(
            weight * np.exp(self._power * self._log_mean(score))
            for score, weight in zip(_SCORES, _WEIGHTS)
        )
        return exposure * rate, exposure**2 * spread + (self._dispersions * noise).reshape(
            self._shape
        )

    def _log_mean(self, score: Any) -> Array:
        """The logarithm of the mean at a z-score of the predictor, which may be a column of
        them."""
        return bent(self._mean + np.sqrt(self._variance) * score, self._ceiling)

    def _log_density(self, index: Array, u: Array) -> Array:
        return self._tilted(index, u).log_total

    def _tilted(self, index: Array, u: Array) -> Tilted:
        """The predictor given u = log y, and the log density of u or the log probability of
        zero."""
        dispersion, power = self._dispersions[index], self._power[index]
        normal = self._mean[index], self._variance[index]
        # A gamma amount is never zero. An output's gaps are NaN.
        impossible = np.isposinf(u) | (np.isneginf(u) & (power == 2))
        given = tilted_by(
            AMOUNT,
            (np.where(impossible, np.nan, u), dispersion, power),
            *normal,
            self._ceiling[index],
        )
        total = given.log_total + _at_own_mean(u, dispersion, power)
        # Rounding may also spoil the integral for a y that is absurdly far from its mean.
        is_lost = ~np.isfinite(total) & ~np.isnan(u + normal[0])
        return given._replace(log_total=np.where(is_lost, -np.inf, total))

    def _centre_and_scale(self) -> tuple[Array, Array]:
        log_mean, rise = self._log_mean(_SCORES[:, None]), 2 - self._power
        shape = np.exp(np.clip(rise * log_mean, -300, 300)) / self._dispersions
        with np.errstate(divide="ignore"):
            present = -np.expm1(-shape / rise)
        weights = _WEIGHTS[:, None] * present
        weights, logs = weights / weights.sum(axis=0), log_mean - np.log(present)
        centre, own = (weights * logs).sum(axis=0), np.log(present * (1 + 1 / shape))
        return centre, np.sqrt((weights * ((logs - centre) ** 2 + own)).sum(axis=0).clip(1e-16))


@kernel
def _at_own_mean(u: Array, dispersion: Array, power: Array) -> Array:
    """The log density of u = log y, if y is its own mean; zero where y is zero.

    The series is over the number of gamma amounts (Dunn and Smyth 2005). Its terms form a bell,
    which is summed in strides of a fraction of its width.
    """
    logs = np.zeros(len(u))
    for i in range(len(u)):
        if not math.isfinite(u[i]):
            continue
        rise = 2 - power[i]
        log_size = rise * u[i] - math.log(dispersion[i])
        size = math.exp(min(log_size, 600.0))
        if size > _MANY_TERMS * (rise or 1.0):
            logs[i] = (log_size - math.log(2 * math.pi)) / 2
        elif not rise:
            logs[i] = size * (log_size - 1) - math.lgamma(size)
        else:
            count, shape = size / rise, rise / (power[i] - 1)
            growth = (1 + shape) * (log_size - math.log(rise)) + shape * math.log(shape)
            first = max(np.rint(count), 1.0)
            stride = max(np.floor(math.sqrt(count / (1 + shape)) / 1.5), 1.0)
            top, total = first * growth - math.lgamma(first + 1) - math.lgamma(first * shape), 1.0
            for step in (-stride, stride):
                j, depth = first + step, 0.0
                while j >= 1 and depth < _DEPTH:
                    depth = top - j * growth + math.lgamma(j + 1) + math.lgamma(j * shape)
                    j, total = j + step, total + math.exp(-depth)
            logs[i] = top + math.log(stride * total) - count * (1 + shape)
    return logs
