"""How fine a mesh must be, and the meshes and starting values that suit one problem.

Scattered sites of spacing s act like white noise of spectrum N = s^d P on the field's spectrum S,
where P is the variance of predicting a new value. The data thus resolve the share S / (S + N) of
each frequency, and P is the nugget's variance plus the rest (Opper and Vivarelli 1999). A mesh of
spacing h loses about (k h)^4 / 70 of what is resolved at the frequency k.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._inference.variogram import initial_values
from ..._mesh import Mesher, Need, Triangulation
from ..._mesh.build import NodePlan
from ..._model.matern import usual_nu
from ..._model.parameters import LEAST_START, PRECISE_NUGGET, SMALLEST_STD, Initial
from ..._terms.matern import Matern
from ..._terms.system import SPDESystem
from ..._typing import Array
from ..problem import Problem

NEGLIGIBLE = 0.035
"""The mesh's share of the prediction variance that an automatic mesh aims for."""
NOTICEABLE = 1.0
"""The mesh's share of the prediction variance that calls for a warning."""
_INTERPOLATION = 1 / 70
"""The factor on (k h)^4 in the share that a mesh of spacing h loses at the frequency k. Linear
interpolation alone loses 1 / 200. The error of the operator on the mesh triples that."""
_EXCESS = 3 / 8
"""The factor on (k h)^2 in the share by which a mesh of spacing h overstates the spectrum at its
nodes, at the frequency k. A square lattice has 1 / 8. Scattered sites triple that, as simulations
of the exact field show."""
_LOG_K = np.linspace(-5, 14, 153)
"""The logarithms of the tabulated frequencies, over kappa."""
_LOG_H = np.linspace(-4, 3, 29)
"""The logarithms of the tabulated mesh spacings, over the sites' spacing."""
_SPACINGS = 16
"""The number of site spacings that are tabulated."""
_ITERATIONS = 60
"""The fixed-point iterations for the variance P of predicting a new value."""
_ALIKE = 0.05
"""Two sites may share a node if their semivariance is below this share of the nugget's variance."""
_LEAST_SIGMA = 0.1
"""The least starting standard deviation of the field, in internal units."""


@dataclass(frozen=True)
class Resolution:
    """How much error a mesh adds to one output's predictions, by its spacing and the sites'."""

    spacing: Array
    """The spacing of the data at each site."""
    knots: Array
    """The site spacings at which `shares` is tabulated."""
    shares: Array
    """The mesh's share of the prediction variance, with a row for each of the `knots` and a column
    for each mesh spacing in `_LOG_H`."""
    band: float
    """The highest frequency that the data typically resolve, over kappa."""
    distinct: float
    """The distance below which two sites are alike enough to share a node."""
    range_error: float
    """The relative error of an estimated range, over the square of the mesh's spacing.

    The likelihood fits the spectrum, which is sigma^2 kappa^(2 nu) at the frequencies that tell it
    most. An excess there is therefore made up for by a longer range.
    """

    @classmethod
    def of(
        cls, nu: float, kappa: float, noise: float, spacing: Array, dimension: int
    ) -> "Resolution":
        """Tabulate the mesh's error for a Matérn field, measured at sites of these spacings.

        `noise` is the standard deviation of a measurement's error over that of the field.
        """
        k = np.exp(_LOG_K)
        shell = (1 / np.pi, 1 / (2 * np.pi), 1 / (2 * np.pi**2))[dimension - 1]
        volume, spectrum = (
            shell * k**dimension * np.diff(_LOG_K)[0],
            (1 + k**2) ** -(nu + dimension / 2),
        )
        spectrum /= spectrum @ volume
        knots = np.geomspace(spacing.min(), 1.01 * spacing.max(), _SPACINGS)
        cell, variance = (kappa * knots[:, None]) ** dimension, np.ones((_SPACINGS, 1))
        for _ in range(_ITERATIONS):
            resolved = spectrum / (spectrum + cell * variance)
            variance = noise**2 + (spectrum * (1 - resolved)) @ volume[:, None]
        h = kappa * knots[:, None] * np.exp(_LOG_H)
        lost = np.minimum(_INTERPOLATION * (h[..., None] * k) ** 4, 1)
        shares = np.einsum("shk,sk->sh", lost, spectrum * resolved * volume) / variance
        highest = k[np.minimum((resolved > 0.5).sum(axis=1), len(k) - 1)]
        semivariance = np.minimum((k / k[:, None]) ** 2 / (2 * dimension), 1) @ (spectrum * volume)
        alike = k[np.minimum((semivariance > _ALIKE * noise**2).sum(), len(k) - 1)]
        band = float(np.interp(np.median(spacing), knots, highest))
        # Whittle's weights, up to the frequency at which there is one wave for each site.
        typical = np.searchsorted(knots, np.median(spacing))
        weights = resolved[typical] ** 2 * volume * (np.cumsum(volume) * cell[typical] < 1)
        excess = _EXCESS * (kappa * k) ** 2 @ weights / max(weights.sum(), 1e-300)
        return cls(spacing, knots, shares, band, 1 / (kappa * alike), excess / (2 * nu))

    def needed(self) -> Array:
        """The mesh spacing at each site that makes its share of the variance `NEGLIGIBLE`."""
        logs = [
            np.interp(np.log(NEGLIGIBLE), np.log(shares + 1e-300), _LOG_H) for shares in self.shares
        ]
        return self.spacing * np.exp(np.interp(np.log(self.spacing), np.log(self.knots), logs))

    def share(self, mesh_spacing: Array) -> float:
        """The typical share of the prediction variance due to a mesh of these spacings."""
        shares = self.shares[np.searchsorted(self.knots, np.median(self.spacing))]
        return float(np.interp(np.median(np.log(mesh_spacing / self.spacing)), _LOG_H, shares))


@dataclass(frozen=True)
class Meshing:
    """The starting values of one problem, and the meshes that suit its sites and its metric."""

    problem: Problem[Matern | SPDESystem]
    metric: Array | None
    initial: Initial
    fitted_range: float | None = None
    """The shortest range of a fit on an earlier mesh, if the mesh is to follow that."""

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
        problem = self.problem
        return Mesher(problem.data.mesh_sites, problem.spherical, self.metric, problem.shore)

    @property
    def has_only_polygons(self) -> bool:
        """Whether no value is at a point. The polygons' sizes then say how fine a mesh must be."""
        data = self.problem.data
        return bool(data.sites.is_polygon[data.measured_rows].all())

    @property
    def is_lattice(self) -> bool:
        """Whether the automatic mesh is a lattice. Otherwise the sites are among its nodes.

        Between a lattice's nodes, the errors of the operator and of the interpolation cancel to
        second order. A smooth field needs that, and so does a system's b.
        """
        field = self.problem.field
        return self.has_only_polygons or _is_smooth(field) or isinstance(field, SPDESystem)

    @property
    def n_sites(self) -> float:
        """The number of sites for the budget of nodes: more than one replicate's, but not all."""
        return len(self.problem.data.mesh_sites) / np.sqrt(self.problem.data.n_replicates)

    @cached_property
    def resolutions(self) -> list[Resolution]:
        """Each output's table of the mesh's error, at the starting values."""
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
        by_output = zip(nu, np.sqrt(8 * nu) / initial.range_, noise, spacings)
        return [Resolution.of(*arguments, mesher.dimension) for arguments in by_output]

    @property
    def range_(self) -> float:
        """The range that the automatic mesh must resolve."""
        return self.fitted_range or float(self.initial.range_.min())

    @cached_property
    def plan(self) -> NodePlan:
        """The automatic mesh's nodes, refined until its share of the error is negligible."""
        if self.has_only_polygons:
            return self.mesher.matching()
        need = Need(
            spacing=np.min([resolution.needed() for resolution in self.resolutions], axis=0),
            distinct=min(resolution.distinct for resolution in self.resolutions),
            regular=self.is_lattice,
        )
        return self.mesher.following(need, self.range_, self.n_sites, self.problem.data.n_outputs)

    def shortfall(self, spacing: Array) -> float:
        """The share of the worst output's prediction variance that a mesh of this spacing adds."""
        if self.has_only_polygons:
            return 0.0
        return max(resolution.share(spacing) for resolution in self.resolutions)

    def mesh(self) -> Triangulation:
        """The mesh that the user asked for, or else the automatic one."""
        wish = self.problem.mesh
        if isinstance(wish, Triangulation):
            return replace(wish, metric=self.metric)
        if wish is not None:
            return self.mesher.sized(wish)
        return self.mesher.triangulate(self.plan.nodes)


def is_unresolved(problem: Problem[Matern]) -> bool:
    """Whether the limit on nodes would stop an automatic mesh in space noticeably short."""
    field = problem.field
    if problem.mesh is not None or problem.data.sites.time is not None:
        return False
    meshing = Meshing.of(problem, field.anisotropy.metric)
    return meshing.shortfall(meshing.plan.spacing) > NOTICEABLE


def _is_smooth(field: Matern | SPDESystem) -> bool:
    """Whether any output of the field is smooth enough to need an operator of fourth order."""
    return bool((field.nu > usual_nu(field.dimension)).any())
