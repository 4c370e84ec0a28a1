"""The base class `Family`, from reading y to predicting it, and the `Forecast` that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._data.screening import listed_rows
from .._data.table import Table
from .._data.targets import Targets
from .._distribution import PredictiveDistribution
from .._distribution.warp import Transform
from .._inference.data import Data, Responses
from .._inference.likelihood import GaussianLikelihood
from .._inference.pilot.output import Measurements, Output
from .._inference.pilot.values import PilotValues
from .._inference.prediction.latent import Latent
from .._inference.solution import Solution
from .._model.nugget import Nugget
from .._model.parameters import Parameters
from .._model.units import Units
from .._runtime import our_threads
from .._typing import Array, Values
from .expected import Expectation

LikelihoodOf = Callable[..., GaussianLikelihood]
"""A function for the likelihood, of a model, its observations, a space, a point x and a
`mapper`."""
MeansAndVariances = tuple[Array, Array]


Faults = list[tuple[Array, str, str]]
"""The ways in which values may be impossible, each as a mask, what is wrong, and a remedy."""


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
    """Two candidate families for y. The usual one stands unless the challenger predicts better."""

    usual: "Family"
    challenger: "Family"
    obstacle: str | None
    """Why the challenger is not tried, if it is not."""


class Settled(NamedTuple):
    """The family and its working values once the pilot has run, by row of the pilot's data."""

    family: "Family"
    """The family with its choices made, and with its estimates."""
    working: tuple[Array, Array] | None
    """The new working values and their known errors, or None if the working values are y itself."""
    limits: Array | None = None
    """The limits beyond which working values are censored, shape (2, n, p)."""
    notes: Sequence[str] = ()
    """The summary's lines on the choices that were made."""


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """The law of y given the linear predictor. Inference sees y as Gaussian *working* data.

    In the methods, `latent` is the linear predictor at n rows, for p outputs. With `noisy`, a
    prediction is of new measurements, and otherwise of their expected value given the field.
    The mean is the same either way.
    """

    name: ClassVar[str]
    """The value of ``family_``, and the name under which the family is stored."""
    link_name: ClassVar[str] = ""
    takes_exposure: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    """Whether the exposure is a number of trials."""
    has_hurdle: ClassVar[bool] = False
    """Whether the law is only that of the positive values, and any zeros get a model of their
    own."""
    has_step_levels: ClassVar[bool] = False
    """Whether each of a few, well-measured time steps gets an unshrunken level, as an index
    needs."""
    is_discrete: ClassVar[bool] = False
    """Whether y is a whole number."""
    has_residuals: ClassVar[bool] = False
    """Whether y is a continuous measurement, with errors that add to the field on the warp's scale.

    Only such errors can be heavy-tailed, censored, or left over by another regressor's trend.
    """
    is_propagated: ClassVar[bool] = False
    """Whether the family is fitted by expectation propagation, so that its working data depend on
    the estimates. The field is then Gaussian, without a local scale and in one factorisation, and
    the trend's coefficients are integrated out."""
    shares_samples: ClassVar[bool] = False
    """Whether the outputs of one sample may share their noise, and so depend on one another."""
    shape_names: ClassVar[tuple[str, ...]] = ()
    """The names of the law's parameters besides the nugget, each with an entry for each output."""
    allowed: ClassVar[Mapping[str, tuple[Any, ...]]] = {}
    """The values that the estimators' other arguments may take with this family, by argument."""

    nugget: Nugget
    nugget_effects: tuple[bool | None, ...]
    """Whether each output's nugget depends on the covariates. None leaves that open."""

    @classmethod
    def asked(cls, nugget: Nugget, sampled: bool = False, **choices: Any) -> Self:
        """The family as an estimator's arguments ask for it, with those `choices` that apply to it.

        `sampled` says whether the estimator may fit by sampling, as a type G one does.
        """
        return cls(nugget=Nugget(nugget.n_outputs), nugget_effects=(False,) * nugget.n_outputs)

    @classmethod  # noqa: B027
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        """Refuse entries of the argument `fixed` that have no meaning in the family."""

    @classmethod  # noqa: B027
    def check(cls, targets: Targets, exposure: Array) -> None:
        """Refuse values that the family cannot give, and arguments of `fit` that it cannot use."""

    @classmethod
    def exposure_in(cls, table: Table, position: int | None) -> Array:
        """The exposure of each row, shape (n, 1), from X's column at `position`; ones if None."""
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
        """The features that a specification can drop from the family, with a few words on each."""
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

    def rival(self, targets: Targets, has_polygons: bool = False) -> Rivalry | None:
        """The two families that the search is to compare, or None if the family is settled.

        `has_polygons` says whether most rows are polygons.
        """
        return None

    def with_bounds(self, targets: Targets) -> Self:
        """The family with any open bounds set from the values of y."""
        return self

    # Fitting.

    def started(self, targets: Targets, exposure: Array) -> Self:
        """The family with any rough estimates that it takes from y before the fit."""
        return self

    def parameters(self, data: Data) -> Parameters:
        """The starts and bounds of the law's shapes, and of the nugget if it needs its own."""
        return {}

    def at(self, values: Values) -> Self:
        """The family with its shapes at these parameter values."""
        return replace(self, **{name: tuple(values[name].tolist()) for name in self.shape_names})  # type: ignore[arg-type]

    @abstractmethod
    def working(self, targets: Targets, exposure: Array) -> tuple[Targets, Responses | None]:
        """The first working values, and the responses that they stand for (None if they are y)."""

    @abstractmethod
    def pilot_values(self, data: Data, measured: Measurements) -> PilotValues:
        """The object by which the pilot turns each output into Gaussian data."""

    @abstractmethod
    def settled(self, outputs: Sequence[Output], targets: Targets) -> Settled:
        """The family and the working values that follow from the pilot's final `outputs`."""

    def held(self, data: Data) -> dict[str, Any]:
        """The parameters that the data cannot identify, as entries of the argument `fixed`."""
        return {}

    def with_prior(self, data: Data, offset: Array, scale: Array, plain: Array) -> Data:
        """The data with any prior that the family puts on the trend's coefficients.

        The linear predictor is `offset` + `scale` times its internal value. `plain` masks the
        coefficients that are not shrunken effects or cycles.
        """
        return data

    @abstractmethod
    def likelihood(self, data: Data, restricted: bool, tol: float) -> LikelihoodOf:
        """A function for the likelihood of a Gaussian field, accurate to within about `tol`."""

    @abstractmethod
    def typical_noise(self, data: Data, nugget: Array) -> Array:
        """The standard deviation of each output's errors, for judging what a mesh must resolve."""

    def independent_values(self, data: Data) -> Array:
        """Values that borrow nothing from their neighbours, for the test of spatial structure."""
        return data.y

    # The fitted model.

    def attributes(self, values: Values, units: Units) -> Values:
        """The fitted attributes of the law besides the nugget, in the user's units."""
        return {name: units.like_y(values[name]) for name in self.shape_names}

    @property
    def transform(self) -> Transform:
        """The warp and the bounds that lie between y and the working values."""
        return Transform.plain(self.nugget.n_outputs)

    @abstractmethod
    def log_jacobian(self, data: Data, scale: Array) -> float:
        """The term that turns the internal log-likelihood into that of y in the user's units."""

    def response(self, predictor: Array) -> Array:
        """The y, or its rate, at values of the linear predictor, of shape (..., p)."""
        return self.transform.warp.measured(predictor)

    @property
    def has_linear_mean(self) -> bool:
        """Whether the mean of y is the linear predictor, but for any bounds."""
        return not (self.link_name or np.any(self.transform.warp.bends))

    def recentring(self, data: Data, variance: Array) -> Array:
        """The shift of the predictor that keeps an added `variance` from changing the mean of y."""
        warp = self.transform.warp
        return np.asarray(-variance / (2 * (warp.centre - warp.pole)) * warp.bends)

    def measured(self, data: Data, working: Array) -> Array:
        """The y that was fitted, from its `working` values in the user's units."""
        if data.responses is not None:
            return data.responses.y
        return working if self.transform.is_plain else self.transform.warp.measured(working)

    @abstractmethod
    def left_out(
        self, at: Latent, rows: Array, normals: MeansAndVariances
    ) -> PredictiveDistribution:
        """The leave-one-out distribution of y in some `rows` of the data, given all other rows.

        `at` is the linear predictor at those rows. `normals` holds the leave-one-out means and
        variances of their working values, in internal units.
        """

    @abstractmethod
    def distribution(self, latent: Latent, noisy: bool) -> PredictiveDistribution:
        """The predictive distribution of each value, shaped like y."""

    def moments(self, latent: Latent, noisy: bool, with_std: bool) -> list[Array]:
        """The predictive mean and, if `with_std`, standard deviation, each of shape (n, p)."""

        def of_chunk(chunk: Latent) -> list[Array]:
            law = self.distribution(chunk, noisy or not with_std)
            found = [law.mean(), law.std()] if with_std else [law.mean()]
            return [moment.reshape(len(chunk), -1) for moment in found]

        return latent.by_row(of_chunk)

    @abstractmethod
    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        """The predictive mean, shape (n, p), and the covariance between rows, shape (n, n, p)."""

    @abstractmethod
    def measurements(
        self, latent: Latent, count: int, rng: np.random.Generator, conditional: bool
    ) -> Array:
        """Joint draws of y, shape (n, p, count), which are given the data if `conditional`."""

    @abstractmethod
    def expectation(self, latent: Latent) -> Expectation:
        """The function from the linear predictor at these rows to the expected value of y."""

    @abstractmethod
    def limits_of_mean(self, exposure: Array) -> tuple[Array, Array]:
        """The least and the greatest expected value at an `exposure`. They broadcast to (n, p)."""

    def has_normal_averages(self, solution: Solution) -> bool:
        """Whether weighted averages of predictions are exactly normal, and so need no draws."""
        return False

    def fallback_distribution(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        """A rough distribution for rows that no model covers.

        `mean` and `std` are those of nearby values of y per unit of exposure.
        """
        raise ValueError(f"family={self.name!r} has no exposure, and so no rates.")


@dataclass(frozen=True)
class Forecast:
    """The predictions of y at some rows: a linear predictor, seen through a family."""

    family: Family
    latent: Latent

    @property
    def n_outside(self) -> int:
        return self.latent.n_outside

    def mean(self, noisy: bool) -> Array:
        return self.family.moments(self.latent, noisy, False)[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self.family.moments(self.latent, noisy, True)
        return mean, std

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        return self.family.distribution(self.latent, noisy)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        with our_threads():
            return self.family.mean_and_covariance(self.latent, noisy)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        if noisy:
            return self.family.measurements(self.latent, count, rng, conditional)
        return self._expectation(self.latent.draws(count, rng, False, conditional))

    @cached_property
    def _expectation(self) -> Expectation:
        return self.family.expectation(self.latent)
