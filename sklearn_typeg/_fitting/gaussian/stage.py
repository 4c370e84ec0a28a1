"""Maximising the likelihood of Gaussian models on one mesh, or one set of nodes in time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ..._inference.data import Data
from ..._inference.likelihood import GaussianLikelihood
from ..._inference.newton import Maximum, maximise
from ..._inference.observations import Observations, observe
from ..._mesh import Elements, Triangulation
from ..._mesh.reference import ReferenceSet
from ..._model.field import FieldModel
from ..._model.matern import matern
from ..._model.parameters import Initial, Parameters, Space, nugget_parameters
from ..._runtime import Mapper, Workers
from ..._specification import Specification
from ..._terms.matern import Matern
from ..._terms.system import SPDESystem
from ..._threads import together
from ..._typing import Array, Values
from ..._warnings import warn
from ..problem import Problem
from .meshing import NOTICEABLE, Meshing
from .structure import warn_of_no_structure

OnMesh = TypeVar("OnMesh", Matern, SPDESystem)

_FEWEST_CELLS = 2.0
"""The lower bound on the range, in spacings of the mesh."""
_NEAR_THE_BOUND = 1.25
"""A range within this factor of its lower bound was probably stopped by that bound."""
_ROUGH = 10
"""How much looser than `tol` a fit may be that only serves a comparison, for each parameter."""
_FEWEST_PARAMETERS = 3
"""The parameters that a rough fit is counted to have at least: those of a plain field."""
LARGE = 7000
"""The number of nodes beyond which a fit stops at the rough tolerance, and open terms are chosen on
a coarser mesh. Each step is then costly, and the last ones would not move a prediction."""
_WITHIN_CELL = 8
"""A coarse mesh's spacing over the distance within which the field passes for nugget."""
_ADAPTATIONS = 4
"""The most maximisations of a model that must be rebuilt whenever its ranges change."""


@dataclass(frozen=True)
class Trial(Generic[OnMesh]):
    """A model tied to the data on one mesh, ready for its likelihood to be evaluated."""

    specification: Specification[OnMesh]
    model: FieldModel
    replicates: list[Observations]
    data: Data

    def likelihood(
        self, space: Space, x: Array, problem: Problem[OnMesh], mapper: Mapper, tol: float
    ) -> GaussianLikelihood:
        """The likelihood under the problem's family, which need be right only to about `tol`."""
        likelihood = problem.family.likelihood(self.data, problem.restricted, tol)
        return likelihood(self.model, self.replicates, space, x, mapper=mapper)

    def after(self, point: GaussianLikelihood) -> "Trial[OnMesh]":
        """The trial with the working data and the prior that `point` reached as its next start."""
        return replace(self, data=point.ahead)


@dataclass(frozen=True)
class Fit(Generic[OnMesh]):
    """A trial model at the maximum of its likelihood, and what the user may need warning of."""

    trial: Trial[OnMesh]
    maximum: Maximum
    structured: bool = True
    """Whether the model keeps its field. If not, the maximum is that of pure noise."""
    is_clear: bool = True
    """Whether the data clearly show spatial structure, or the user has settled that."""
    unresolved: bool = False
    """Whether a mesh of the user's choice is too coarse for the fitted range."""
    shortfall: float = 0.0
    """The mesh's share of the predictions' variance, if the limit on nodes stopped it."""

    @property
    def values(self) -> Values:
        return self.maximum.values

    @property
    def ranges(self) -> Array:
        return np.sqrt(8 * self.trial.specification.field.nu) / self.values["kappa"]

    def evaluated(self, problem: Problem[OnMesh], mapper: Mapper) -> "Fit[OnMesh]":
        """The fit at the end of its search, with beta and its prior estimated on the trial's data.

        The rule also judges here which groups of coefficients are strong.
        """
        old, trial = self.maximum, replace(self.trial, data=self.trial.data.to_be_judged())
        point = trial.likelihood(old.space, old.x, problem, mapper, problem.tolerance)
        maximum = replace(old, beta=point.beta, value=point.value, plain=point.plain, point=point)
        replicates = [posterior.observations for posterior in point.posteriors]
        trial = replace(trial, data=point.working, replicates=replicates)
        return replace(self, trial=trial, maximum=maximum)

    def warn(self) -> None:
        """Warn if there is no spatial structure, or if the mesh is too coarse."""
        if not self.is_clear:
            warn_of_no_structure()
        elif self.unresolved:
            warn(
                "The mesh is too coarse for the fitted range, which biases the estimates. Use "
                "more nodes, or mesh='auto'."
            )
        if self.shortfall > NOTICEABLE and self.structured:
            warn(
                f"The mesh stopped at its limit, with {self.trial.model.operator.mesh.n_nodes:,} "
                "nodes, before it resolved these precise data, so that it adds noticeably to the "
                "errors. Give a larger number as `mesh`, or use MovingWindowRegressor."
            )


@dataclass(frozen=True)
class Stage(Generic[OnMesh]):
    """A problem's data, or some of them, on one mesh that is built when it is first needed."""

    problem: Problem[OnMesh]
    workers: Workers
    meshing: Meshing
    data: Data
    build: Callable[[], Triangulation]
    cheaper: "Stage[OnMesh] | None" = None
    """A stage with a coarser mesh or fewer rows, on which to choose the latent terms."""
    coarseness: float = 1.0
    """This mesh's spacing over that of the full mesh, which is above one in a cheaper stage."""
    shortfall: float = 0.0
    """The mesh's share of the predictions' variance, if the limit on nodes stopped it."""
    check_size: Callable[[int], None] = field(default_factory=lambda: lambda n_nodes: None)
    """Raises an error if a model with the given number of nodes would not fit in memory."""
    nodes: ReferenceSet | None = None
    """The nodes of a field in time that goes without the mesh."""
    runs: list[tuple[int, bool]] = field(default_factory=list)
    """The number of iterations of every maximisation so far, and whether it converged. The list is
    shared with the stages that this one came from."""

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.build(), self.problem.settings.solver)

    @property
    def mesh(self) -> Triangulation | None:
        """The stage's mesh, or None if it has `nodes` instead."""
        return None if self.nodes else self.elements.mesh

    @cached_property
    def initial(self) -> Initial:
        """The starting values, with the range bounded below by the mesh's spacing at the sites.

        At a shorter range a node's variance depends on its cell's size, which the fit would
        exploit. On a coarse mesh the nugget starts with the variation within a cell.
        """
        initial = self.meshing.initial
        # Without the mesh, the covariance is exact at any range.
        shortest = self.nodes.spacing / 2 if self.nodes else _FEWEST_CELLS * self.spacing
        if self.coarseness > 1:
            nu = self.problem.field.nu
            lags = np.sqrt(8 * nu) / initial.range_ * self.spacing / _WITHIN_CELL
            missed = initial.sigma * np.sqrt([1 - matern(*x) for x in zip(lags, nu)])
            initial = replace(initial, nugget_std=np.hypot(initial.nugget_std, missed))
        return replace(initial, shortest_range=min(shortest, initial.extent))

    @property
    def is_large(self) -> bool:
        """Whether steps are so costly that the fit stops at the rough tolerance; see `LARGE`."""
        return bool(self.cheaper) or (self.is_planned and self.elements.mesh.n_nodes > LARGE)

    @property
    def is_planned(self) -> bool:
        """Whether the field is on an automatic mesh in space."""
        return self.problem.mesh is None and self.data.sites.time is None

    @cached_property
    def spacing(self) -> float:
        """The mesh's spacing at a typical site."""
        location = self.elements.mesh.locate(self.problem.data.typical_points)
        volumes = (self.elements.h[location.nodes] * location.weights).sum(axis=1)
        return float(np.median(volumes) ** (1 / self.elements.mesh.dimension))

    @property
    def range_errors(self) -> tuple[float, ...]:
        """The relative error that nodes at the sites give each output's range, on an automatic
        mesh in space."""
        if not self.is_planned or self.meshing.is_lattice:
            return ()
        return tuple(x.range_error * self.spacing**2 for x in self.meshing.resolutions)

    def stopped(self, fit: Fit[OnMesh]) -> Array:
        """Whether each output's fitted range ended at or near its lower bound."""
        return fit.ranges < _NEAR_THE_BOUND * self.initial.shortest_range

    def trial(
        self, specification: Specification[OnMesh], last: Trial[OnMesh] | None = None
    ) -> Trial[OnMesh]:
        """Build a specification's model on this stage, continuing any working data of `last`."""
        solver = self.problem.settings.solver
        discretisation = self.elements if self.mesh else specification.field.discretisation(solver)
        model = specification.model(discretisation)
        operator, joint = model.operator, model.nugget.correlated
        self.data.sites.announce(operator)
        last = last if last and last.data.sites is self.data.sites else None
        if last:  # Without a mesh, most terms change only the values of the operator's entries.
            operator.share_analysis(last.model.operator)
        _, replicates = together(
            operator.analyse,
            lambda: observe(self.data, operator, joint),
            worthwhile=operator.is_large,
        )
        data = last.data if last else self.data
        return Trial(specification.with_field(mesh=self.mesh), model, replicates, data)

    def space(self, parameters: Parameters, start: Values) -> Space:
        """The space of the terms' `parameters` and the law's others, with any held values."""
        family = self.problem.family
        of_law = nugget_parameters(self.initial, family.nugget.correlated) | family.parameters(
            self.data
        )
        if self.meshing.has_only_polygons and not family.is_propagated:
            # Averages have no close pairs, which would tell a small nugget from none.
            of_law["nugget_std"] = replace(of_law["nugget_std"], prior_power=1)
        space = Space(parameters | of_law | parameters)
        return space.holding(self.problem.fixed).starting_at(start)

    def maximise(
        self,
        trial: Trial[OnMesh],
        space: Space,
        exact: bool = False,
        last: bool = False,
        to_beat: float = -np.inf,
    ) -> Fit[OnMesh]:
        """Maximise a trial's likelihood, giving up once it will clearly stay below `to_beat`.

        An `exact` fit uses the full tolerance. An `exact` or `last` fit keeps its factorisations
        for the predictions. A model that is built for its ranges, as within a shore, is rebuilt
        until they stop changing.
        """
        for _ in range(_ADAPTATIONS):
            if adapted := trial.specification.field.adapted_to(space.values(space.start)):
                trial = self.trial(replace(trial.specification, field=adapted), trial)
            trial, maximum = self._maximum(trial, space, exact, to_beat)
            if maximum.value < to_beat or not trial.specification.field.adapted_to(maximum.values):
                break
            space = space.starting_at(maximum.values)
        return Fit(trial, maximum if exact or last else replace(maximum, point=None))

    def _maximum(
        self, trial: Trial[OnMesh], space: Space, exact: bool, to_beat: float
    ) -> tuple[Trial[OnMesh], Maximum]:
        """Run Newton's method once. Also returns the trial with its latest working data."""
        problem, workers, best = self.problem, self.workers, -np.inf
        tol = problem.tolerance * (1 if exact else _ROUGH * max(space.size, _FEWEST_PARAMETERS))

        def likelihood(x: Array) -> GaussianLikelihood:
            """The likelihood at x. Only an improving step updates the working data."""
            nonlocal trial, best
            point = trial.likelihood(space, x, problem, workers.map, tol)
            if point.value > best:
                trial, best = trial.after(point), point.value
            return point

        try:
            maximum = maximise(
                likelihood, space, problem.settings.max_iter, tol, workers.tick, to_beat
            )
        except np.linalg.LinAlgError:
            # At a very long range rounding spoils the precision, so start from a shorter one.
            start = space.values(space.start)
            ranges = {name: 2 * x for name, x in start.items() if name.endswith("kappa")}
            if np.allclose((shorter := space.starting_at(start | ranges)).start, space.start):
                raise
            return self._maximum(trial, shorter, exact, to_beat)
        self.runs.append((maximum.n_iter, maximum.converged))
        return trial, maximum
