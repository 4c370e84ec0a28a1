"""The fitted model of the delta family: a positive amount, times whether there is any."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._data.table import Table
from .._distribution import Components, PredictiveDistribution, Warp
from .._distribution.hurdle import Hurdle
from .._families.family import Forecast
from .._families.linked import Linked
from .._inference.prediction.latent import Latent
from .._typing import Array
from .forecast import Predictions, Scope
from .model import FittedModel
from .terms import TermPrediction

_SCORES = np.linspace(-6, 6, 61)
"""The z-scores of the logit of presence at which an expected amount has a mixture component."""
_TINY = 1e-100
"""The least probability of presence, and the least rate, in the law of an expected amount."""


@dataclass(frozen=True, kw_only=True)
class DeltaModel(FittedModel):
    """The model of the positive amounts, which predicts y together with that of their `presence`.

    The two are independent. The estimates are those of the amounts.
    """

    presence: FittedModel

    @classmethod
    def of_parts(cls, amount: FittedModel, presence: FittedModel) -> "DeltaModel":
        specification = replace(amount.specification, presence=presence.specification)
        return cls(
            specification,
            amount.encoding,
            amount.solution,
            amount.estimates,
            amount.ready,
            presence=presence,
        )

    @property
    def parts(self) -> dict[str, FittedModel]:
        specification = replace(self.specification, presence=None)
        amount = FittedModel(
            specification, self.encoding, self.solution, self.estimates, self.predictor
        )
        return {"amount": amount, "presence": self.presence}

    def light(self) -> "DeltaModel":
        return replace(self, ready=None, presence=self.presence.light())

    @property
    def scope(self) -> Scope:
        of_all_rows = self.presence.scope
        return replace(super().scope, ranges=of_all_rows.ranges, aliasing=of_all_rows.aliasing)

    @property
    def converged(self) -> bool:
        return super().converged and self.presence.converged

    @property
    def log_likelihood(self) -> float:
        return sum(part.log_likelihood or 0 for part in self.parts.values())

    @property
    def aic(self) -> float:
        return sum(part.aic or 0 for part in self.parts.values())

    def latent_at(self, table: Table) -> Latent:
        """The log of the amount at the rows of X, whose levels may all be ones that had none."""
        return super().latent_at(table.with_roles(self.encoding.roles))

    def at(self, table: Table) -> "DeltaForecast":
        return DeltaForecast(
            *(Forecast(x.family, x.latent_at(table)) for x in (self.presence, self))
        )

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        """The terms of the log of the amount, and then those of the logit of presence."""
        of_presence = self.presence.terms(table).items()
        return super().terms(table.with_roles(self.encoding.roles)) | {
            f"presence: {name}": term for name, term in of_presence
        }

    def leave_one_out(
        self, by_site: bool, wanted: Array | None = None, rough: bool = False
    ) -> PredictiveDistribution:
        """The leave-one-out distributions. The model of amounts never saw a row without any."""
        wanted = np.ones(len(self.encoding.order), bool) if wanted is None else wanted
        (rows, normals), family, data = (
            self.left_out(by_site, wanted),
            self.family,
            self.solution.data,
        )
        assert isinstance(family, Linked) and data.responses is not None
        mean, variance, exposure, nugget = family.cavities(self.solution, rows, normals)
        unseen = self._latent(data.sites[rows], self.encoding.offset[wanted], exposure).moments(
            False
        )
        mean, variance = np.where(data.observed[rows], [mean, variance], unseen)
        amount = family.law(*map(self.encoding.units.like_y, (mean, variance, exposure, nugget)))
        return Hurdle(self.presence.leave_one_out(by_site, wanted).mean(), amount)

    def sample_of_rows(self, most: int) -> Array:
        return self.presence.sample_of_rows(most)

    def training_sites(self) -> Array:
        return self.presence.training_sites()

    def training_values(self) -> Array:
        return np.nan_to_num(super().training_values()) * self.presence.training_values()


@dataclass(frozen=True)
class DeltaForecast(Predictions):
    """The predictions of the product of two independent factors, the presence and the amount."""

    presence: Forecast
    amount: Forecast

    @property
    def n_outside(self) -> int:
        return self.presence.n_outside

    def mean(self, noisy: bool) -> Array:
        return self.presence.mean(noisy) * self.amount.mean(noisy)

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        (share, its_std), (mean, std) = (
            x.mean_and_std(noisy) for x in (self.presence, self.amount)
        )
        return share * mean, np.sqrt((its_std**2 + share**2) * std**2 + (its_std * mean) ** 2)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        (share, first), (mean, second) = (
            x.mean_and_covariance(noisy) for x in (self.presence, self.amount)
        )
        return share * mean, first * (second + mean * mean[:, None]) + second * share * share[
            :, None
        ]

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        present, amount = (
            x.draws(count, rng, noisy, conditional) for x in (self.presence, self.amount)
        )
        return present * amount

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        """The law of y or, as a mixture over the probability of presence, of its expected value."""
        if noisy:
            return Hurdle(self.presence.mean(True), self.amount.distribution(True))
        family, latent = self.amount.family, self.amount.latent
        assert isinstance(family, Linked)
        (logit, its_std), (mean, std) = self.presence.latent.normals(False), latent.normals(False)
        top = np.exp(np.minimum(family.ceiling, 300))
        # This warp takes one plus the predictor to the rate.
        rate = Warp(*np.broadcast_arrays(1.0, 0.0, _TINY, top, 0.0, np.inf))
        factor = (
            np.maximum(special.expit(logit + its_std * _SCORES), _TINY) * latent.exposure[..., None]
        )
        mixture = Components(1 + mean, std, special.softmax(-(_SCORES**2) / 2), rate).times(factor)
        return mixture.map(
            lambda x: latent.units.like_y(np.broadcast_to(x, factor.shape), 1)
        ).distribution()
