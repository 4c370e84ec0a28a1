"""The meshes that suit one problem, and the starting values that they are built for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._inference.variogram import initial_values
from ..._mesh import Mesher, Need, Triangulation
from ..._mesh.build import Plan
from ..._model.starts import LEAST_START, PRECISE_NUGGET, SMALLEST_STD, Initial
from ..._terms.matern import Matern
from ..._terms.system import SPDESystem
from ..._typing import Array
from ..problem import Problem
from .resolution import NOTICEABLE, Resolution

_LEAST_SIGMA = 0.1


@dataclass(frozen=True)
class Meshing:
    problem: Problem[Matern | SPDESystem]
    metric: Array | None
    initial: Initial

    @classmethod
    def of(cls, problem: Problem[Matern | SPDESystem], metric: Array | None) -> "Meshing":
        """Start from the pilot fit, or from a variogram in a model that has no pilot."""
        field, pilot = problem.field, problem.pilot
        data, root = problem.data.in_metric(metric), np.sqrt(8 * field.nu)
        if pilot is None:
            initial = initial_values(data, field.nu)
            held = root / problem.fixed.get("kappa", np.nan)
            ranges = np.where(np.isnan(held), initial.range_, held)
            return cls(problem, metric, replace(initial, range_=ranges))
        initial = Initial(
            range_=root / pilot["kappa"],
            sigma=np.maximum(pilot["sigma"], _LEAST_SIGMA),
            nugget_std=np.maximum(pilot["nugget_std"], LEAST_START),
            shortest_range=0.0,
            extent=data.extent,
            smallest_nugget=PRECISE_NUGGET if _is_smooth(field) else SMALLEST_STD,
        )
        return cls(problem, metric, initial)

    @cached_property
    def mesher(self) -> Mesher:
        problem, points = self.problem, self.problem.data.sites.points
        points = points[problem.data.measured_rows]
        return Mesher(points, problem.spherical, self.metric, problem.shore)

    @property
    def n_sites(self) -> float:
        """What the budget of nodes counts: more than one replicate's sites, but not all."""
        return self.problem.data.measured_rows.sum() / np.sqrt(self.problem.data.n_replicates)

    @cached_property
    def resolutions(self) -> list[Resolution]:
        """For each output."""
        initial, data, mesher, pilot = (
            self.initial,
            self.problem.data,
            self.mesher,
            self.problem.pilot,
        )
        nu, nugget = (
            self.problem.field.nu,
            pilot["nugget_std"] if pilot else initial.nugget_std,
        )
        noise = self.problem.family.typical_noise(data, nugget) / initial.sigma
        # One replicate of one output may have fewer sites than there are in all.
        sparser = np.maximum(mesher.n_sites * data.n_replicates / data.observed.sum(axis=0), 1)
        spacings = mesher.spacing * sparser[:, None] ** (1 / mesher.dimension)
        each = zip(nu, np.sqrt(8 * nu) / initial.range_, noise, spacings)
        return [Resolution.of(*own, mesher.dimension) for own in each]

    def plan(self, range_: float) -> Plan:
        """The automatic mesh's nodes, refined until its share of the error is negligible."""
        need = Need(
            spacing=np.min([one.needed() for one in self.resolutions], axis=0),
            distinct=min(one.distinct for one in self.resolutions),
            smooth=_is_smooth(self.problem.field),
        )
        return self.mesher.following(need, range_, self.n_sites, self.problem.data.n_outputs)

    def shortfall(self, plan: Plan) -> float:
        """Its share of the predictions' variance."""
        return max(one.share(plan.spacing) for one in self.resolutions)

    def mesh(self) -> Triangulation:
        """The mesh that the user asked for, or else the automatic one for the starting range."""
        wish = self.problem.mesh
        if isinstance(wish, Triangulation):
            return replace(wish, metric=self.metric)
        if wish is not None:
            return self.mesher.sized(wish)
        return self.mesher.triangulate(self.plan(float(self.initial.range_.min())).nodes)


def is_unresolved(problem: Problem[Matern]) -> bool:
    """Whether the limit on nodes would stop an automatic mesh in space noticeably short."""
    field = problem.field
    if problem.mesh is not None or problem.data.sites.time is not None:
        return False
    meshing = Meshing.of(problem, field.anisotropy.metric)
    return meshing.shortfall(meshing.plan(float(meshing.initial.range_.min()))) > NOTICEABLE


def _is_smooth(field: Matern | SPDESystem) -> bool:
    """Whether its operator is of fourth order."""
    return bool((field.nu > 2 - field.dimension / 2).any())
