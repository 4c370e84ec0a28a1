"""Counts that are a warped normal rate, times the exposure and rounded."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from .._data.targets import Targets
from .._distribution import Components, PredictiveDistribution
from .._distribution.discrete import DiscreteDistribution
from .._distribution.warp import Transform, Warp
from .._inference.data import Data, Responses
from .._inference.prediction.latent import Latent
from .._model.choice import FEWEST_VALUES
from .._model.held import Held
from .._model.nugget import Nugget
from .._typing import Array
from .counts import NegativeBinomial, count_faults
from .expected import Expectation, Expected, moved
from .family import MeansAndVariances, Rivalry, refuse_faults
from .normal import Normal, WarpChoice

_AT_ONCE = 200_000
"""About how many normal components the cdf evaluates at once."""
_SMALL_COUNTS = 8
"""The count above which rounding is taken not to move the mean."""


class RoundedDistribution(DiscreteDistribution):
    """The distribution of the exposure times a `rate`, rounded, or zero if that is negative.

    All of a value's components have one warp, whose bounds are ignored.
    """

    def __init__(self, rate: PredictiveDistribution, exposure: Array) -> None:
        components, (*shape, count) = Components.of(rate), rate.weights.shape
        super().__init__(tuple(shape))
        self._normals = [
            x.reshape(-1, count) for x in (components.means, components.stds, components.weights)
        ]
        warp = components.warp or Warp.identity()
        self._warp = warp.map(lambda x: np.broadcast_to(x, (*shape, 1)).ravel())
        self._exposure = np.broadcast_to(exposure, shape).ravel()

    def _scores(self, index: Array, edge: Array) -> Array:
        """Each normal component's z-score at `edge`, a boundary between two whole counts."""
        means, stds, _ = self._normals
        z = self._warp[index](edge / self._exposure[index])
        return (np.where(edge < 0, -np.inf, z)[:, None] - means[index]) / stds[index]

    def _cdf(self, index: Array, k: Array) -> Array:
        weights, cdf = self._normals[2], np.empty(len(k))
        for chunk in np.array_split(np.arange(len(k)), len(k) * weights.shape[1] // _AT_ONCE + 1):
            by_component = special.ndtr(self._scores(index[chunk], k[chunk] + 0.5))
            cdf[chunk] = np.einsum("nm,nm->n", by_component, weights[index[chunk]])
        return cdf

    def _log_mass(self, index: Array, k: Array) -> Array:
        """The log probability of k, from each component's nearer tail so that nothing cancels."""
        lower, upper = self._scores(index, k - 0.5), self._scores(index, k + 0.5)
        less, more = special.log_ndtr(np.where(lower > 0, [-upper, -lower], [lower, upper]))
        with np.errstate(divide="ignore", invalid="ignore"):
            by_component = more + np.log(-np.expm1(less - more)) + np.log(self._normals[2][index])
            return special.logsumexp(by_component, axis=-1)


@dataclass(frozen=True, kw_only=True)
class Rounded(Normal):
    """Counts that are a warped normal rate, times the exposure and rounded.

    This is family="count" while it is `contested`, and "rounded" if it beats a negative binomial.
    """

    name = "rounded"
    takes_exposure = is_discrete = True
    shares_samples = has_residuals = False
    allowed: ClassVar[Mapping[str, tuple[Any, ...]]] = {
        "nugget": ("independent",),
        "bounds": (None, False),
        "dependence": (None, "diagonal"),
        "warp": (None, False, "auto"),
    }

    censors_zeros: bool = False
    """Whether a zero is censored, as any value below a half. That takes a fit by sampling."""
    contested: bool = False
    """Whether the search has yet to compare this family with a negative binomial."""

    @classmethod
    def asked(cls, nugget: Nugget, sampled: bool = False, **choices: Any) -> Self:
        """The contested family, without bounds.

        Only the type G estimator has heavy tails, so a Gaussian one always tries a warp.
        """
        p = nugget.n_outputs
        choices["bounds"] = ((-np.inf, np.inf),) * p
        choices["warps"] = choices["warps"] if sampled else (WarpChoice("auto"),) * p
        return cls(nugget=nugget, censors_zeros=sampled, contested=True, **choices)

    @classmethod
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        if (held := Held(fixed, 1)).in_units_of_y.any():
            raise ValueError(
                "family='count' compares models on different scales, so fixed cannot hold "
                f"{held.names_in_units_of_y}. Use family='negative_binomial'."
            )

    @classmethod
    def check(cls, targets: Targets, exposure: Array) -> None:
        refuse_faults("count", targets, count_faults)

    @property
    def open_choices(self) -> list[str]:
        return ["family"] * self.contested + super().open_choices

    def equation(self, y: str, predictor: str) -> str:
        return f"{y} is the rate times its exposure, rounded, with " + super().equation(
            "rate", predictor
        )

    def rival(self, targets: Targets, has_polygons: bool = False) -> Rivalry | None:
        if not self.contested:
            return None
        y = targets.by_output
        enough = (y > 0).sum() >= FEWEST_VALUES and np.nanmin(y) < np.nanmax(y)
        obstacle = None if enough else "too few counts are above zero to try another"
        if has_polygons:  # A rounded rate's nugget hides how much of a count is the polygon's own.
            obstacle = "a polygon's own risk needs a law of counts"
        return Rivalry(
            NegativeBinomial.asked(self.nugget), replace(self, contested=False), obstacle
        )

    def working(self, targets: Targets, exposure: Array) -> tuple[Targets, Responses]:
        counts, errors = targets.by_output, np.zeros(targets.by_output.shape)
        rates, zeros = counts / exposure, None
        if self.censors_zeros:
            rates, zeros = np.maximum(rates, 0.5 / exposure), -1 * (counts == 0)
        return targets.with_values(rates, errors, zeros), Responses.of(counts, exposure)

    @property
    def transform(self) -> Transform:
        """The warp and the bounds of the rate, which is never negative."""
        fitted = super().transform
        warp = replace(fitted.warp, low=np.zeros(1))
        return replace(fitted, warp=warp, bounds=np.array([warp.low, warp.high]))

    def log_jacobian(self, data: Data, scale: Array) -> float:
        """The Jacobian term for the counts, not the rates, so the exposure's unit drops out."""
        return super().log_jacobian(data, scale) - float(np.log(_exposures(data)).sum())

    def left_out(
        self, at: Latent, rows: Array, normals: MeansAndVariances
    ) -> PredictiveDistribution:
        return RoundedDistribution(
            super().left_out(at, rows, normals), at.units.like_y(at.exposure)
        )

    def distribution(self, latent: Latent, noisy: bool) -> PredictiveDistribution:
        rate, exposure = super().distribution(latent, noisy), latent.units.like_y(latent.exposure)
        return RoundedDistribution(rate, exposure) if noisy else rate

    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        """The counts' mean and covariance. Rows are independent given the field."""
        (mean, covariance), rows = (
            super().mean_and_covariance(latent, False),
            np.arange(len(latent)),
        )
        covariance[rows, rows] = self.moments(latent, noisy, True)[1] ** 2
        return mean, covariance

    def measurements(
        self, latent: Latent, count: int, rng: np.random.Generator, conditional: bool
    ) -> Array:
        return np.rint(
            latent.exposure[..., None] * super().measurements(latent, count, rng, conditional)
        )

    def expectation(self, latent: Latent) -> Expectation:
        """The expected count given the field.

        Rounding is part of what was fitted, and depends on the exposure. The function has the shape
        that it has at the median training exposure, and is scaled to each row's own mean.
        """
        exposure, warp = np.median(_exposures(latent.solution.data)), self.transform.warp
        edges = (np.arange(_SMALL_COUNTS) + 0.5) / exposure

        def mean_count(k: int, means: Array, stds: Array) -> Array:
            small = sum(special.ndtr((means - edge) / stds) for edge in warp[k](edges))
            return small + exposure * warp[k].distance(
                means, stds, np.array(_SMALL_COUNTS / exposure)
            )

        def typical(rows: Latent) -> Expectation:
            return self.noise_shape(rows).through(warp, rows.noise_std(), mean_count)

        def excess(rows: Latent) -> list[Array]:
            field, mean = (
                PredictiveDistribution(*rows.normals(False)),
                self.moments(rows, True, False)[0],
            )
            return [Expected(field, typical(rows), mean, limits).excess]

        limits = self.limits_of_mean(latent.exposure)
        (share,), function = latent.by_row(excess), typical(latent)
        return lambda predictor: moved(function(predictor), share, limits)

    def fallback_distribution(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        return NegativeBinomial.asked(self.nugget).fallback_distribution(mean, std, exposure, noisy)


def _exposures(data: Data) -> Array:
    """The exposure of each count that was measured."""
    assert data.responses is not None
    return data.responses.exposure[data.observed]
