"""Fitting a Gaussian field, and choosing its mesh and its optional parts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._mesh import Elements, Mesher, Triangulation
from .._model.field import Field, FieldModel
from .._model.long_range import LongRangeOperator
from .._model.matern_operator import MaternOperator
from .._model.operator import Operator
from .._model.parameters import Space
from .._runtime import Mapper
from .._typing import Array, Values
from . import spaces
from .data import Data
from .gaussian import GaussianLikelihood
from .loo import standardised_errors
from .newton import Maximum, maximise
from .observations import Observations, observe
from .start import Pilot, neighbours_agree

_EVIDENCE = 3.0
"""The gain in log-likelihood over pure noise below which no spatial structure is claimed."""
_FEWEST_CELLS = 2.0
_ROUGH = 30
"""How much looser than `tol` a fit may be that only serves a comparison."""


@dataclass(frozen=True)
class Settings:
    """How to search. `fixed` and `warm` hold values, or NaN, by parameter."""

    spherical: bool
    correlated: bool
    fixed: Values
    warm: Values
    max_iter: int
    tol: float
    mapper: Mapper = map
    tick: Callable[[], object] = field(default=lambda: None)
    mesh: Triangulation | int | None = None
    solver: str = "auto"

    def tolerance(self, data: Data) -> float:
        """`tol` is per thousand values, once there are more."""
        return self.tol * max(1, int(data.observed.sum()) / 1000)


@dataclass(frozen=True)
class Fit:
    model: FieldModel
    replicates: list[Observations]
    maximum: Maximum
    structured: bool = True

    @property
    def values(self) -> Values:
        return self.maximum.values

    @property
    def overdispersion(self) -> float:
        """How much heavy tails inflate likelihood ratios: half the variance of squared errors."""
        field = Field(self.model, self.values)
        errors = [standardised_errors(field, seen, self.maximum.beta) for seen in self.replicates]
        squares = np.concatenate(errors) ** 2
        return max(1.0, float(squares.var() / (2 * squares.mean() ** 2))) if squares.any() else 1.0


class Search(ABC):
    """What every Gaussian field's fit does. `nu` is each output's smoothness."""

    def __init__(self, data: Data, nu: Array, settings: Settings) -> None:
        self.data, self.nu, self.settings = data, nu, settings
        self.n_values = int(data.observed.sum())
        self.tol = settings.tolerance(data)
        self.pilot = Pilot.of(data, nu)
        held = settings.fixed.get("kappa", np.zeros(0))
        if held.shape == nu.shape:
            range_ = np.where(np.isnan(held), self.pilot.range_, np.sqrt(8 * nu) / held)
            self.pilot = replace(self.pilot, range_=range_)
        self._meshed_range = float(self.pilot.range_.min())
        self._most_iterations = 0
        self._use(self._mesh())

    @abstractmethod
    def _fit(self, previous: Fit | None) -> Fit:
        """Fit on the current mesh, roughly, starting from a fit on an earlier one if any."""

    @abstractmethod
    def _silenced(self, values: Values) -> Values:
        """Values at which the field is negligible."""

    def _ranges(self, values: Values) -> Array:
        return np.sqrt(8 * self.nu) / values["kappa"]

    def run(self) -> Fit:
        fit = self._fit(None)
        structured = beats_noise(
            self.data, fit.maximum, self.settings, lambda: self._noise_only(fit).maximum
        )
        for _ in range(2):
            if not (structured and self._refine(fit)):
                break
            fit = self._fit(fit)
        space = fit.maximum.space.starting_at(fit.values)
        if not structured:
            fit = self._noise_only(fit)
        elif fit.maximum.promised > self.tol and fit.maximum.converged:
            fit = self._climb(fit.model, fit.replicates, space, self.tol)
        maximum = replace(fit.maximum, n_iter=self._most_iterations)
        return replace(fit, maximum=maximum, structured=structured)

    def unresolved(self, fit: Fit) -> bool:
        """Whether a mesh of the user's choice is too coarse for the fitted range."""
        coarse = self._ranges(fit.values).min() < 1.25 * self.pilot.shortest_range
        return bool(coarse) and fit.structured and self.settings.mesh is not None

    def _use(self, mesh: Triangulation) -> None:
        """Move to a mesh, and keep the range above its spacing at the sites.

        Below that, a node's variance depends on its cell's size, which the fit would exploit.
        """
        self.elements = Elements(mesh, self.settings.solver)
        location = mesh.locate(self._points[:: len(self._points) // 5000 + 1])
        volumes = (self.elements.h[location.nodes] * location.weights).sum(axis=1)
        shortest = _FEWEST_CELLS * np.median(volumes) ** (1 / mesh.dimension)
        self.pilot = replace(self.pilot, shortest_range=min(shortest, self.pilot.extent))

    @cached_property
    def _points(self) -> Array:
        return self.data.sites.points[self.data.measured_rows]

    @cached_property
    def _mesher(self) -> Mesher:
        return Mesher(self._points, self.settings.spherical, self.pilot.grain)

    @property
    def _size(self) -> tuple[float, int]:
        return len(self._points) / np.sqrt(self.data.n_replicates), len(self.nu)

    def _mesh(self) -> Triangulation:
        wish = self.settings.mesh
        if isinstance(wish, Triangulation):
            return wish
        if wish is not None:
            return self._mesher.sized(wish)
        held = self.settings.fixed.get("nugget_std", np.nan)
        nugget = np.where(np.isnan(held), self.pilot.nugget_std, held) ** 2
        noise = float(np.min(np.sqrt(nugget + self.data.known.mean(axis=0)) / self.pilot.sigma))
        return self._mesher.automatic(self._meshed_range, self.nu.max(), *self._size, noise)

    def _refine(self, fit: Fit) -> bool:
        """Move to a mesh that suits the fitted range, if the present one does not."""
        if self.settings.mesh is not None or not fit.maximum.converged:
            return False
        range_ = float(self._ranges(fit.values).min())
        worthwhile = 1.2 * self.elements.mesh.n_nodes
        wanted = self._mesher.calls_for_finer(self._meshed_range, range_, self.nu.max())
        if not wanted or self._mesher.budget(*self._size) < worthwhile:
            return False
        self._meshed_range = range_
        mesh = self._mesh()
        if mesh.n_nodes < worthwhile:
            return False
        self._use(mesh)
        return True

    def _prepare(self, operator: Operator) -> tuple[FieldModel, list[Observations]]:
        correlated = self.settings.correlated
        return FieldModel.gaussian(operator, correlated), observe(self.data, operator, correlated)

    def _space(self, parameters: spaces.Parameters, start: Values) -> Space:
        nugget = spaces.nugget_parameters(self.pilot, self.settings.correlated)
        space = Space(parameters | nugget).holding(self.settings.fixed)
        return space.starting_at(start)

    def _climb(
        self,
        model: FieldModel,
        replicates: list[Observations],
        space: Space,
        tol: float | None = None,
        to_beat: float = -np.inf,
    ) -> Fit:
        """Maximise the likelihood, giving up once it is clear that it will stay below `to_beat`."""
        settings = self.settings
        maximum = maximise(
            partial(GaussianLikelihood, model, replicates, space, mapper=settings.mapper),
            space,
            settings.max_iter,
            _ROUGH * self.tol if tol is None else tol,
            settings.tick,
            lambda iteration, value, gain: value + (3 if iteration > 2 else 8) * gain < to_beat,
        )
        self._most_iterations = max(self._most_iterations, maximum.n_iter)
        return Fit(model, replicates, maximum)

    def _noise_only(self, fit: Fit) -> Fit:
        space = fit.maximum.space.starting_at({"nugget_std": np.ones(len(self.nu))})
        return self._climb(
            fit.model, fit.replicates, space.holding(self._silenced(fit.values)), self.tol
        )


class MaternSearch(Search):
    """The fit of a Matérn field. Each of `anisotropy` and `long_range` is True, False or "auto".

    Under "auto" a part is kept if it improves the Bayesian information criterion. A few
    extreme values can mimic anisotropy, so its penalty is raised by the overdispersion.
    """

    def __init__(
        self,
        data: Data,
        alpha: Array,
        dependence: str,
        anisotropy: bool | str,
        long_range: bool | str,
        settings: Settings,
    ) -> None:
        dimension = data.sites.points.shape[1] - settings.spherical
        super().__init__(data, alpha - dimension / 2, settings)
        self._alpha, self._dependence = alpha, dependence
        self._long_range = long_range
        self._anisotropy = check_anisotropy(anisotropy, self.elements.mesh)

    def _fit(self, previous: Fit | None) -> Fit:
        start = self.settings.warm if previous is None else previous.values
        anisotropic = self._anisotropy is True
        if previous is not None:
            anisotropic |= bool(start["anisotropy"].any())
            if "long_sigma" in start:
                return self._two_fields(anisotropic, start)
        fit = self._climb(*self._one_field(), self._space(self._fine(anisotropic), start))
        if self._anisotropy == "auto" and not anisotropic:
            space = self._space(self._fine(True), start | fit.values)
            bar = self._bar(fit, space, fit.overdispersion)
            other = self._climb(fit.model, fit.replicates, space, to_beat=bar)
            if other.maximum.value > bar:
                fit, anisotropic = other, True
        if self._long_range is False or (self._long_range == "auto" and self.n_values < 30):
            return fit
        start = start if "long_sigma" in start else self._split(fit.values)
        return self._two_fields(anisotropic, start, None if self._long_range is True else fit)

    def _one_field(self) -> tuple[FieldModel, list[Observations]]:
        return self._prepare(MaternOperator(self.elements, self._alpha, self._dependence))

    def _two_fields(self, anisotropic: bool, start: Values, rival: Fit | None = None) -> Fit:
        coarse, spacing = self._coarse
        nu, dependent = 2 - coarse.mesh.dimension / 2, self._dependence != "diagonal"
        parameters = spaces.long_range_parameters(self.pilot, nu, spacing, dependent)
        space = self._space(self._fine(anisotropic) | parameters, start)
        bar = -np.inf if rival is None else self._bar(rival, space)
        operator = LongRangeOperator(self.elements, coarse, self._alpha, self._dependence)
        fit = self._climb(*self._prepare(operator), space, to_beat=bar)
        return fit if rival is None or fit.maximum.value > bar else rival

    def _fine(self, anisotropic: bool) -> spaces.Parameters:
        dependent = self._dependence != "diagonal"
        return spaces.matern_parameters(self.pilot, self.nu, dependent, anisotropic)

    def _bar(self, fit: Fit, larger: Space, overdispersion: float = 1.0) -> float:
        """The log-likelihood at which a larger model has the same criterion as `fit`."""
        extra = larger.size - fit.maximum.space.size
        return fit.maximum.value + overdispersion * extra * np.log(max(self.n_values, 30)) / 2

    @cached_property
    def _coarse(self) -> tuple[Elements, float]:
        mesher = self._mesher
        finest, widest = ((1 / 2000, 1 / 30), (1 / 60, 1 / 12), (1 / 12, 1 / 5))[
            mesher.dimension - 1
        ]
        spacing = mesher.extent * np.clip(
            3 * np.median(mesher.spacing) / mesher.extent, finest, widest
        )
        return Elements(mesher.lattice(spacing), self.settings.solver), float(spacing)

    def _split(self, values: Values) -> Values:
        """A start for two fields that together resemble one."""
        range_, spacing = self._ranges(values), self._coarse[1]
        shrink = np.clip(range_ / (2 * spacing), 1.5, 3)
        root = np.sqrt(8 * (2 - self._mesher.dimension / 2))
        return values | {
            "kappa": values["kappa"] * shrink,
            "sigma": values["sigma"] / shrink**self.nu,
            "long_kappa": root / np.maximum(1.5 * range_, 6 * spacing),
            "long_sigma": 0.8 * values["sigma"],
            "long_rho": values["rho"],
        }

    def _silenced(self, values: Values) -> Values:
        faint = np.full(len(self.nu), spaces.SMALLEST_STD)
        return spaces.without_nugget(values) | {"sigma": faint, "long_sigma": faint}


def beats_noise(
    data: Data, maximum: Maximum, settings: Settings, noise_only: Callable[[], Maximum]
) -> bool:
    """Whether a fit is clearly better than independent noise, or the user has said it is."""
    shape = [value for name, value in settings.fixed.items() if name in ("sigma", "kappa", "b_own")]
    if not (maximum.converged and all(np.isnan(value).all() for value in shape)):
        return True
    # The data are scaled to unit variance, which gives the likelihood of plain noise.
    plain = -data.observed.sum() * (np.log(2 * np.pi) + 1) / 2
    constant = (np.nanmax(np.abs(data.y), axis=0) < 0.5).any()
    if data.known.any() or settings.correlated or constant or "nugget_std" in settings.fixed:
        plain = noise_only().value
    # A few gross values can hide structure from the likelihood, but not from the ranks.
    return bool(maximum.value - plain > _EVIDENCE) or neighbours_agree(data)


def check_anisotropy(anisotropy: bool | str, mesh: Triangulation) -> bool | str:
    """Turn "auto" off where one ratio and angle have no meaning, and refuse True there."""
    if mesh.dimension == 2 and not mesh.closed:
        return anisotropy
    if anisotropy is True:
        raise ValueError(
            "anisotropy=True needs two coordinates, in the plane or on a region of the sphere. "
            "Use anisotropy=False; for global data, MovingWindowRegressor estimates it locally."
        )
    return False
