"""The state of a fit in progress, which each step of the search updates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from .._data.roles import Rows
from .._data.targets import Targets
from .._families.family import Settled
from .._fitted.model import FittedModel
from .._inference.data import Data
from .._inference.pilot.output import Output
from .._inference.pilot.regression import ColumnGroup
from .._inference.pilot.values import PilotValues
from .._inference.pilot.vecchia import Vecchia
from .._inference.pilot.whitening import Whitening
from .._inference.type_g.stochastic import Ascent
from .._specification import AnyField, Specification
from .._terms.covariates import Covariate
from .._terms.matern import Matern
from .problem import Problem, Settings, Solved
from .training import Training
from .type_g import TypeGFit


@dataclass
class Pilot:
    """The state of the pilot fit, which uses Vecchia's cheap likelihood and no mesh.

    Each estimate of the covariance starts from the previous one.
    """

    problem: Problem[Matern]
    """The Gaussian problem of y before any warp or effect."""
    values: PilotValues
    """What turns each output into Gaussian data, by its warp or working values and its effects."""
    settled: Settled
    """The family with its warps and bounds settled, and the resulting working values."""
    data: Data
    """The outputs under their present warps, less their effects, centred and scaled."""
    fit: Vecchia
    """The latest fit of the covariance."""
    first_fits: tuple[Vecchia, Vecchia]
    """The first covariance fits, without and with an estimated metric. `fit` continues one."""
    is_anisotropic: bool
    """Whether the first choice of anisotropy kept a metric, which `fit` then continues."""
    is_peaked: bool = False
    """Whether any values are outliers."""
    interactions: list[Covariate] = field(default_factory=list)
    """The interactions, each as one more covariate."""

    @property
    def outputs(self) -> Sequence[Output]:
        return self.values.outputs

    def refit(self) -> None:
        """Take the outputs' present effects out of the values, and fit the covariance again."""
        self.data = self.values.data()[0]
        self.fit = self.values.refit(self.fit, self.data)

    def add_interaction(self, covariate: Covariate, groups: list[ColumnGroup]) -> None:
        """Add an interaction and its columns to the basis that the outputs share."""
        self.interactions.append(covariate)
        self.outputs[0].basis.groups = [*self.outputs[0].basis.groups, groups]

    def regress(self) -> None:
        """Estimate every output's effects again, and then the covariance."""
        for k, output in enumerate(self.outputs):
            output.regress(self.whitening(k))
        self.refit()

    def whitening(self, k: int) -> Whitening:
        """The matrix that makes all of output k's values independent, at the present covariance."""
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
    """The result of a Gaussian fit, once the steps have reached it."""
    sampling: TypeGFit | None = None
    """A type G model at its Gaussian start, once the steps have reached it."""
    ascent: Ascent | None = None
    """The type G model's stochastic ascent, if the search has already made it."""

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
        """A draft before any step, with the data and the held parameters in internal units."""
        family = specification.family
        family = family.started(y, family.exposure_in(rows.table, rows.roles.exposure))
        specification = replace(specification, family=family)
        training = Training.of(specification, rows, y)
        specification = specification.holding(
            specification.inward(specification.fixed, training.units)
        )
        return cls(specification, training, settings, last)

    def anew(self, specification: Specification[Any]) -> "Draft":
        """A fresh draft of another specification, on the data as they were before any step."""
        return Draft(specification, self.plain, self.settings, self.last)

    def through(self, steps: "Sequence[Step]") -> Self:
        """Run the steps in order, each on the specification that the previous one returned."""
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

It consults the BIC rule only where the specification leaves a choice open.
"""
