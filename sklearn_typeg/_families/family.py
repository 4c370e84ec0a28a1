"""What a family does, from reading y to predicting it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._data.screening import listed_rows
from .._data.table import Table
from .._data.targets import Targets
from .._distribution import Components, PredictiveDistribution
from .._distribution.warp import Transform
from .._inference.data import Data, Responses
from .._inference.likelihood import GaussianLikelihood
from .._inference.pilot.output import Measurements, Output
from .._inference.pilot.values import PilotValues
from .._inference.prediction.latent import Latent
from .._inference.solution import Solution
from .._model.nugget import Nugget
from .._typing import Array
from .averages import Rates

LikelihoodOf = Callable[..., GaussianLikelihood]
"""Gives the likelihood from a model, its observations, a space, a point x and a `mapper`."""
MeansAndVariances = tuple[Array, Array]


Faults = list[tuple[Array, str, str]]
"""For each way in which values may be impossible: a mask of them, what is wrong, and a remedy."""


def refuse_faults(name: str, targets: Targets, faults: Callable[[Array], Faults]) -> None:
    """Refuse known errors, censoring, and each output's `faults`, for the family of this name."""
    if targets.errors.any() or targets.sides.any():
        raise ValueError(f"family={name!r} takes neither y_err nor censored. Leave them out.")
    for k, y in enumerate(targets.by_output.T):
        for wrong, fault, remedy in faults(y):
            if len(rows := np.flatnonzero(wrong)):
                raise ValueError(
                    f"With family={name!r}, {targets.describe(k)} {fault} in {listed_rows(rows)}. "
                    f"{remedy}"
                )


class Rivalry(NamedTuple):
    """Two families for one y. The first stands unless the second predicts better."""

    usual: "Family"
    challenger: "Family"
    obstacle: str | None
    """Why the challenger is not tried, if it is not."""


class Settled(NamedTuple):
    """What the pilot leaves of y, by row of its data."""

    family: "Family"
    """The family with its choices made, and with its estimates."""
    working: tuple[Array, Array] | None
    """New working values and their known errors, unless they are y itself."""
    limits: Array | None = None
    """The limits beyond which working values are censored, shape (2, n, p)."""
    notes: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """The law of y given the linear predictor. Inference sees it as Gaussian *working* data.

    With `noisy`, a prediction is of new measurements, and otherwise of their value given the field.
    """

    name: ClassVar[str]
    """The value of ``family_``, and the name under which the family is stored."""
    link_name: ClassVar[str] = ""
    takes_exposure: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    """Whether the exposure is a number of trials."""
    is_discrete: ClassVar[bool] = False
    is_propagated: ClassVar[bool] = False
    """Whether its working data depend on the estimates. Its field is then Gaussian, of one scale,
    and in one factorisation, and its coefficients are integrated out."""
    shares_samples: ClassVar[bool] = False
    """Whether the outputs of one sample may share their noise, and so depend on one another."""
    allowed: ClassVar[Mapping[str, tuple[Any, ...]]] = {}
    """The values that the estimators' other arguments may have beside it."""

    nugget: Nugget
    nugget_effects: tuple[bool | None, ...]
    """For each output, whether its nugget depends on the covariates. None leaves that open."""

    @classmethod
    def asked(cls, nugget: Nugget, sampled: bool = False, **choices: Any) -> Self:
        """The family with those of the `choices` that it has, in a model that may be `sampled`."""
        return cls(nugget=Nugget(nugget.n_outputs), nugget_effects=(False,) * nugget.n_outputs)

    @classmethod  # noqa: B027
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        """Refuse entries of the argument `fixed` that have no meaning in the family."""

    @classmethod  # noqa: B027
    def check(cls, targets: Targets, exposure: Array) -> None:
        """Refuse values that the family cannot give, and arguments of `fit` that it cannot use."""

    @classmethod
    def exposure_in(cls, table: Table, position: int | None) -> Array:
        """The exposure of each row, shape (n, 1), and one if there is no such column."""
        if position is None:
            return np.ones((table.n_rows, 1))
        exposure = table.numbers([position], "The exposure must be a number.")
        name = f"{table.describe(position)} of X is the exposure, but"
        if len(rows := np.flatnonzero(exposure <= 0)):
            raise ValueError(
                f"{name} is not positive in {listed_rows(rows)}. Drop rows without any effort, and "
                "give the exposure itself, not its logarithm."
            )
        if cls.has_trials and len(rows := np.flatnonzero(exposure % 1)):
            raise ValueError(
                f"{name} is not a whole number in {listed_rows(rows)}. For family={cls.name!r}, "
                "give the number of trials."
            )
        return exposure

    # The family's part of a specification.

    @property
    def open_choices(self) -> list[str]:
        """The names of the choices that the search has yet to make."""
        return ["nugget effects"] * (None in self.nugget_effects)

    @property
    def optional(self) -> dict[str, str]:
        """What a specification can leave out of the family, with a few words on each."""
        effects = {"nugget effects": "a nugget that depends on the covariates"}
        return effects if any(self.nugget_effects) else {}

    def without(self, name: str) -> Self:
        """The family without one of its `optional` features."""
        return replace(self, nugget_effects=(False,) * len(self.nugget_effects))

    @abstractmethod
    def equation(self, y: str, predictor: str) -> str:
        """The model's equation, from the names of y and of the linear predictor's terms."""

    def of_output(self, k: int) -> Self:
        """The family of output k alone."""
        nugget = replace(self.nugget, n_outputs=1)
        return replace(self, nugget=nugget, nugget_effects=self.nugget_effects[k : k + 1])

    def rival(self, targets: Targets) -> Rivalry | None:
        """The two families that the search is to compare, if this one leaves that open."""
        return None

    def with_bounds(self, targets: Targets) -> Self:
        """The family with any bounds that are still open found in y."""
        return self

    # Fitting.

    @abstractmethod
    def working(self, targets: Targets, exposure: Array) -> tuple[Targets, Responses | None]:
        """The first working values, and what they stand for unless they are y itself."""

    @abstractmethod
    def pilot_values(self, data: Data, measured: Measurements) -> PilotValues:
        """How the pilot turns each output into Gaussian data."""

    @abstractmethod
    def settled(self, outputs: Sequence[Output], targets: Targets) -> Settled:
        """What the pilot's last state of the `outputs` means for the fit."""

    def held(self, data: Data) -> dict[str, Any]:
        """The parameters that the data cannot show, as entries of the argument `fixed`."""
        return {}

    def with_prior(self, data: Data, offset: Array, scale: Array, plain: Array) -> Data:
        """The data in their final units, with any prior for the `plain` coefficients."""
        return data

    @abstractmethod
    def likelihood(self, data: Data, restricted: bool, tol: float) -> LikelihoodOf:
        """The likelihood of a Gaussian field, which need be right only to within about `tol`."""

    @abstractmethod
    def typical_noise(self, data: Data, nugget: Array) -> Array:
        """The standard deviation of each output's errors, for judging what a mesh must resolve."""

    def independent_values(self, data: Data) -> Array:
        """Values that owe nothing to their neighbours, for a test of any spatial structure."""
        return data.y

    # The fitted model.

    @property
    def transform(self) -> Transform:
        """The warp and the bounds that lie between y and the working values."""
        return Transform.plain(self.nugget.n_outputs)

    @abstractmethod
    def log_jacobian(self, data: Data, scale: Array) -> float:
        """What carries the fit's log-likelihood to that of y in the user's units."""

    def measured(self, data: Data, working: Array) -> Array:
        """The y that was fitted, from its `working` values in the user's units."""
        if data.responses is not None:
            return data.responses.y
        return working if self.transform.is_plain else self.transform.warp.measured(working)

    @abstractmethod
    def left_out(
        self, at: Latent, rows: Array, normals: MeansAndVariances
    ) -> PredictiveDistribution:
        """The law of y in some `rows` of the data, which `at` holds, given all other rows.

        The `normals` are the internal means and variances of the working values given the others.
        """

    @abstractmethod
    def distribution(self, latent: Latent, noisy: bool) -> PredictiveDistribution:
        """The distribution of each value, shaped like y."""

    def moments(self, latent: Latent, noisy: bool, with_std: bool) -> list[Array]:
        """The mean and perhaps the standard deviation, each of shape (n, p)."""

        def of_chunk(chunk: Latent) -> list[Array]:
            law = self.distribution(chunk, noisy)
            found = [law.mean(), law.std()] if with_std else [law.mean()]
            return [one.reshape(len(chunk), -1) for one in found]

        return latent.by_row(of_chunk)

    @abstractmethod
    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        """The mean, and the covariance between rows, of shape (n, n, p)."""

    @abstractmethod
    def draws(
        self, latent: Latent, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        """Joint draws, given the data or not; shape (n, p, count)."""

    def has_normal_averages(self, solution: Solution) -> bool:
        """Whether averages are exactly normal, and so need no draws."""
        return False

    @abstractmethod
    def averages(self, latent: Latent, weights: sparse.csr_array, noisy: bool) -> Components:
        """The distribution of the mean under each row of weights; if `noisy`, of endless values."""

    def rates(self, latent: Latent) -> Rates:
        """The expected value per unit of exposure."""
        raise ValueError(f"family={self.name!r} has no exposure, and so no rates.")

    def stand_in(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        """A rough law for rows that no model covers, from the moments of nearby y per exposure."""
        raise ValueError(f"family={self.name!r} has no exposure, and so no rates.")


@dataclass(frozen=True)
class Forecast:
    """The predictions of y at some rows: a linear predictor, seen through a family."""

    family: Family
    latent: Latent

    @property
    def n_outside(self) -> int:
        return self.latent.n_outside

    def __getitem__(self, rows: Array) -> "Forecast":
        return Forecast(self.family, self.latent[rows])

    def mean(self, noisy: bool) -> Array:
        return self.family.moments(self.latent, noisy, False)[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self.family.moments(self.latent, noisy, True)
        return mean, std

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        return self.family.distribution(self.latent, noisy)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        return self.family.mean_and_covariance(self.latent, noisy)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        return self.family.draws(self.latent, count, rng, noisy, conditional)
