"""Fitting a Gaussian field, and choosing its mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from ..._description.matern import MaternField
from ..._description.parameters import Parameters, Pilot, nugget_parameters
from ..._description.system import SPDESystem
from ..._mesh import Elements, Mesher, Triangulation
from ..._model.field import FieldModel
from ..._model.parameters import Space
from ..._runtime import Workers
from ..._threads import together
from ..._typing import Array, Values
from ..._warnings import warn
from ..newton import Maximum, maximise
from ..observations import Observations, observe
from ..prediction.field import FittedField
from ..prediction.mesh_predictor import MeshPredictor
from ..prediction.predictor import Solved
from ..prediction.tables import Tables
from ..problem import Problem, Solution
from .likelihood import GaussianLikelihood
from .resolution import NOTICEABLE
from .start import pilot_of
from .structure import beats_noise, warn_of_no_structure, without_nugget
from .survey import in_metric

OnMesh = TypeVar("OnMesh", MaternField, SPDESystem)

_FEWEST_CELLS = 2.0
"""The shortest range, in spacings of the mesh."""
NEAR_THE_BOUND = 1.25
"""A range within this factor of that bound was probably stopped by it."""
_ROUGH = 30
"""How much looser than `tol` a fit may be that only serves a comparison."""
_REFINEMENTS, _WORTHWHILE = 2, 1.2
"""The most new meshes, and the growth in nodes for which another fit pays."""


@dataclass(frozen=True)
class Trial(Generic[OnMesh]):
    """One model, tied to the data on one mesh."""

    description: OnMesh
    model: FieldModel
    replicates: list[Observations]


@dataclass(frozen=True)
class Fit(Generic[OnMesh]):
    trial: Trial[OnMesh]
    maximum: Maximum
    structured: bool = True
    unresolved: bool = False
    """Whether a mesh of the user's choice is too coarse for the fitted range."""
    shortfall: float = 0.0
    """The mesh's share of the predictions' variance, if the limit on nodes stopped it."""

    @property
    def values(self) -> Values:
        return self.maximum.values

    def warn(self) -> None:
        if not self.structured:
            warn_of_no_structure()
        if self.unresolved:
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


class Search(ABC, Generic[OnMesh]):
    """What every Gaussian field's fit does."""

    def __init__(self, problem: Problem[OnMesh], workers: Workers) -> None:
        self.problem: Problem[OnMesh] = problem
        self.data, self.nu, self._workers = problem.data, problem.description.nu, workers
        self.pilot, self._shortfall = self._first_pilot(), 0.0
        self._meshed_range = float(self.pilot.range_.min())
        self._most_iterations = 0
        self.elements, self.pilot = self._discretised(self._mesh())

    def _first_pilot(self) -> Pilot:
        pilot = pilot_of(in_metric(self.data, self._metric), self.nu)
        held = self.problem.fixed.get("kappa", np.nan)
        return replace(
            pilot, range_=np.where(np.isnan(held), pilot.range_, np.sqrt(8 * self.nu) / held)
        )

    @property
    def _metric(self) -> Array | None:
        """The one that the mesh is built in."""
        return None

    @abstractmethod
    def _fit(self, previous: Fit[OnMesh] | None) -> Fit[OnMesh]:
        """Fit on the current mesh, roughly, starting from a fit on an earlier one if any."""

    @abstractmethod
    def _silenced(self, fit: Fit[OnMesh]) -> Values:
        """The values that make the field negligible."""

    @classmethod
    def solve(cls, problem: Problem[OnMesh], quietly: bool = False) -> Solved:
        """The whole fit, with any warnings unless `quietly`."""
        with problem.settings.workers("Gaussian fit") as workers:
            search = cls(problem, workers)
            fit = search.run()
            if not quietly:
                fit.warn()
            return search.solved(fit)

    def run(self) -> Fit[OnMesh]:
        problem, fit = self.problem, self._fit(None)
        structured = beats_noise(problem, fit.maximum, lambda: self._noise_only(fit).maximum)
        for _ in range(_REFINEMENTS):
            if not (structured and self._refine(fit)):
                break
            fit = self._fit(fit)
        fit = self._finish(fit) if structured else self._noise_only(fit)
        stopped = self._shortest_range(fit) < NEAR_THE_BOUND * self.pilot.shortest_range
        return Fit(
            fit.trial,
            replace(fit.maximum, n_iter=self._most_iterations),
            structured,
            unresolved=stopped and structured and problem.mesh is not None,
            shortfall=self._shortfall,
        )

    def _finish(self, fit: Fit[OnMesh]) -> Fit[OnMesh]:
        """Climb the rest of the way."""
        if fit.maximum.promised > self.problem.tolerance and fit.maximum.converged:
            return self._climb(fit.trial, fit.maximum.space.starting_at(fit.values), exact=True)
        return fit

    def solved(self, fit: Fit[OnMesh]) -> Solved:
        """A fit with the tables that it predicts from."""
        solution = Solution.at(fit.maximum, fit.trial.description, self.problem)
        point, tables = fit.maximum.point, None
        if isinstance(point, GaussianLikelihood):
            ends = zip(point.posteriors, point.means)
            tables = [Tables.of(end[0].field, [end], 1, len(solution.beta)) for end in ends]
        fitted = FittedField(fit.trial.model, solution, fit.trial.replicates, tables)
        fitted.tables(self._workers.map)
        return Solved(solution, MeshPredictor(fitted))

    def _shortest_range(self, fit: Fit[OnMesh]) -> float:
        return float((np.sqrt(8 * self.nu) / fit.values["kappa"]).min())

    def _discretised(self, mesh: Triangulation) -> tuple[Elements, Pilot]:
        """A mesh's elements, and a pilot that keeps the range above its spacing at the sites.

        Below that, a node's variance depends on its cell's size, which the fit would exploit.
        """
        elements = Elements(mesh, self.problem.settings.solver)
        location = mesh.locate(self.data.typical_points)
        volumes = (elements.h[location.nodes] * location.weights).sum(axis=1)
        shortest = _FEWEST_CELLS * np.median(volumes) ** (1 / mesh.dimension)
        return elements, replace(self.pilot, shortest_range=min(shortest, self.pilot.extent))

    @cached_property
    def _points(self) -> Array:
        return self.data.sites.points[self.data.measured_rows]

    @cached_property
    def _mesher(self) -> Mesher:
        return Mesher(
            self._points, self.problem.spherical, self.pilot.grain, self._metric, self.problem.shore
        )

    @property
    def _n_sites(self) -> float:
        """What the budget of nodes counts: more than one replicate's sites, but not all."""
        return len(self._points) / np.sqrt(self.data.n_replicates)

    def _mesh(self) -> Triangulation:
        """The user's mesh, or one for the range that is known so far."""
        wish = self.problem.mesh
        if isinstance(wish, Triangulation):
            return replace(wish, metric=self._metric)
        if wish is not None:
            return self._mesher.sized(wish)
        return self._automatic_mesh()

    def _automatic_mesh(self) -> Triangulation:
        held = self.problem.fixed.get("nugget_std", np.nan)
        nugget = np.where(np.isnan(held), self.pilot.nugget_std, held) ** 2
        noise = float(np.min(np.sqrt(nugget + self.data.known.mean(axis=0)) / self.pilot.sigma))
        return self._mesher.automatic(
            self._meshed_range, self.nu.max(), self._n_sites, self.data.n_outputs, noise
        )

    def _refine(self, fit: Fit[OnMesh]) -> bool:
        """Move to a mesh that suits the fitted range, if the present one does not."""
        if self.problem.mesh is not None or not fit.maximum.converged:
            return False
        range_, worthwhile = self._shortest_range(fit), _WORTHWHILE * self.elements.mesh.n_nodes
        wanted = self._mesher.calls_for_finer(self._meshed_range, range_, self.nu.max())
        if not wanted or self._mesher.budget(self._n_sites, self.data.n_outputs) < worthwhile:
            return False
        self._meshed_range = range_
        mesh = self._mesh()
        if mesh.n_nodes < worthwhile:
            return False
        self.elements, self.pilot = self._discretised(mesh)
        return True

    def _trial(self, description: OnMesh) -> Trial[OnMesh]:
        model = description.build(self.elements)
        operator, joint = model.operator, model.nugget.correlated
        _, replicates = together(
            operator.analyse,
            lambda: observe(self.data, operator, joint),
            worthwhile=operator.is_large,
        )
        own = not isinstance(self.problem.mesh, Triangulation)
        return Trial(replace(description, mesh=self.elements.mesh, own_mesh=own), model, replicates)

    def _space(self, parameters: Parameters, start: Values) -> Space:
        """The field's `parameters` and the nugget's, less those that the user holds."""
        nugget = nugget_parameters(self.pilot, self.problem.description.nugget.correlated)
        return Space(parameters | nugget).holding(self.problem.fixed).starting_at(start)

    def _climb(
        self,
        trial: Trial[OnMesh],
        space: Space,
        exact: bool = False,
        last: bool = False,
        to_beat: float = -np.inf,
    ) -> Fit[OnMesh]:
        """Maximise the likelihood, giving up once it is clear that it will stay below `to_beat`.

        An `exact` fit is the `last`, and keeps its factorisations for the predictions.
        """
        problem, workers = self.problem, self._workers
        maximum = maximise(
            partial(
                GaussianLikelihood,
                trial.model,
                trial.replicates,
                space,
                restricted=problem.restricted,
                mapper=workers.map,
            ),
            space,
            problem.settings.max_iter,
            problem.tolerance * (1 if exact else _ROUGH),
            workers.tick,
            to_beat,
        )
        self._most_iterations = max(self._most_iterations, maximum.n_iter)
        return Fit(trial, maximum if exact or last else replace(maximum, point=None))

    def _noise_only(self, fit: Fit[OnMesh]) -> Fit[OnMesh]:
        space = fit.maximum.space.starting_at({"nugget_std": np.ones(len(self.nu))})
        held = without_nugget(fit.values) | self._silenced(fit)
        return self._climb(fit.trial, space.holding(held), exact=True)
