"""A fit in progress, which each step takes further."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from .._data.roles import Rows
from .._data.targets import Targets
from .._families.family import Settled
from .._fitted.model import FittedModel
from .._inference.data import Data
from .._inference.pilot.output import Output
from .._inference.pilot.values import PilotValues
from .._inference.pilot.vecchia import Vecchia
from .._inference.pilot.whitening import Whitening
from .._inference.type_g.stochastic import Ascent
from .._specification import AnyField, Specification
from .._terms.matern import Matern
from .problem import Problem, Settings, Solved
from .training import Training
from .type_g import TypeGSearch


@dataclass
class Pilot:
    """The pilot's state. Each estimate of the covariance starts from the last."""

    problem: Problem[Matern]
    """The Gaussian problem of y before any warp or effect."""
    values: PilotValues
    settled: Settled
    data: Data
    fit: Vecchia
    first_fits: tuple[Vecchia, Vecchia]
    """The first fits without a metric and with one, of which `fit` goes on from one."""
    is_stretched: bool
    is_peaked: bool = False
    """Whether any values are outliers."""

    @property
    def outputs(self) -> Sequence[Output]:
        return self.values.outputs

    def refit(self) -> None:
        """Take the outputs' present effects out of the values, and fit the covariance again."""
        self.data = self.values.data()[0]
        self.fit = self.values.refit(self.fit, self.data)

    def whitening(self, k: int) -> Whitening:
        """What makes all of output k's values independent, under the present covariance."""
        return Whitening.of(self.data, k, self.fit, every=True)


@dataclass
class Draft:
    """What has been estimated so far for one joint model."""

    specification: Specification[Any]
    training: Training
    settings: Settings
    last: FittedModel | None = None
    """An earlier fit to start from."""
    pilot: Pilot = field(init=False)
    solved: Solved | None = None
    """The end of a Gaussian fit."""
    sampling: TypeGSearch | None = None
    ascent: Ascent | None = None
    """A type G model at its Gaussian start, and any ascent that the search has already made."""

    def __post_init__(self) -> None:
        self.asked, self.plain = self.specification, self.training
        """The specification and the data as they were before any step."""

    @classmethod
    def of(
        cls,
        specification: Specification[Any],
        rows: Rows,
        y: Targets,
        settings: Settings,
        last: FittedModel | None = None,
    ) -> "Draft":
        training = Training.of(specification, rows, y)
        specification = specification.holding(
            specification.inward(specification.fixed, training.units)
        )
        return cls(specification, training, settings, last)

    def anew(self, specification: Specification[Any]) -> "Draft":
        """A draft of another specification for the same data."""
        return Draft(specification, self.plain, self.settings, self.last)

    def through(self, steps: "Sequence[Step]") -> Self:
        """Take each step in turn."""
        for step in steps:
            self.specification = step(self.specification, self)
        return self

    def problem(self, specification: Specification[AnyField]) -> Problem[AnyField]:
        """The problem of fitting a specification to the data as they are now encoded."""
        last, encoding = self.last, self.training.encoding
        warm = last.estimates if last and encoding.resembles(last.encoding) else {}
        return self.training.problem(specification, self.settings, warm)


Step = Callable[[Specification[Any], Draft], Specification[Any]]
"""A step estimates one part of a model, and returns the specification with that part settled.

It consults the rule only where the specification leaves a choice open.
"""
