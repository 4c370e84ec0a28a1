"""Fitting the dense, covariance-based models: the multivariate and the conditional Matérn.

Each form starts from the fit of a simpler one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from .._inference.data import Data
from .._inference.dense import MAX_VALUES, DenseLikelihood, DensePredictor
from .._inference.newton import Maximum, attempt, maximise
from .._inference.pilot.values import robust_gain
from .._inference.variogram import initial_values
from .._mesh import Elements, Mesher, Triangulation
from .._mesh.build import check_several_sites
from .._mesh.geometry import is_global
from .._model.dense import Covariance
from .._model.metric import n_stretches
from .._model.parameters import (
    SMALLEST_STD,
    Parameter,
    Parameters,
    Space,
    field_parameter,
    kappa_parameter,
    nugget_parameters,
    rho_parameter,
)
from .._runtime import Workers
from .._terms.conditional import ConditionalField, bisquare_volume
from .._terms.dense import LARGEST_NU, DenseField
from .._terms.multivariate import MultivariateField
from .._terms.smoothness import SMALLEST_NU
from .._typing import Array, Values
from .gaussian.structure import structure_of, warn_of_no_structure, without_nugget
from .pilot.shape import choose_anisotropy, first_fits
from .problem import Problem, Solved

MAX_NODES = 6000
"""The most nodes in the mesh of a conditional model."""
_PILOTED_NU = 4.0
"""The largest smoothness in the pilot, whose neighbourhoods tell no greater ones apart."""
_STRETCH = 5.0
"""The bound on each parameter that moves the metric away from the pilot's."""
_SMALLEST_NU = 0.1
"""The least smoothness. Rougher fields look like noise."""
_SMALLEST_KAPPA = 0.1
"""The least kappa, times the data's extent. Longer ranges look like a trend."""
_SMOOTH_NU = 2.5
"""The smoothness of the second start: a smooth field that leaves much to the nugget."""
_SMOOTH_NUGGET = 0.4
"""The least nugget standard deviation of the second start, in internal units."""
_SEVERAL_STARTS = 1500
"""The most values for which several starts are tried."""
_BEST_SHIFTS = 4
"""How many of the best shifts on the grid serve as starts, if several starts are tried."""
_DISTINCT = 0.5
"""How far apart two maxima must lie, on the optimiser's scale, to count as distinct."""
_MARGIN = 0.2
"""The mesh's margin around the sites, as a share of the data's diameter."""
_LONGEST_SHIFT = 0.25
"""The bound on a shift along each axis, as a share of the data's diameter."""
_WIDEST = 0.4
"""The largest radius of a bisquare function, as a share of the data's diameter."""
_STARTING_RADIUS = 0.08
"""The starting radius of a bisquare function, as a share of the data's diameter."""
_NARROWEST = 1.5
"""The least radius of a bisquare, in mesh spacings. A narrower one falls between the nodes."""
_NARROWEST_START = 1.3
"""The least starting radius over the least radius, which keeps the start clear of that bound."""
_LARGEST_AMPLITUDE = 1e3
"""The bound on a child output's response to one unit of its parent."""
_MODERATE_LINK = 0.5
"""The size of a child output's response to one unit of its parent while shifts are scanned."""
_NODES = {1: 300, 2: 1600, 3: 3000}
"""The nodes of an automatic mesh, by dimension. Their dense covariance is still quick to form."""
_SHIFTS = {1: 25, 2: 9, 3: 5}
"""The number of points along each axis of the grid of shifts, by dimension."""
_SHIFT_REACH = 0.75
"""How far the grid of shifts reaches along each axis, as a share of the bound on a shift."""
_SHIFT_RADIUS = 0.8
"""The greatest length of a shift on the grid, as a share of the bound on a shift."""


def fit_multivariate(problem: Problem[MultivariateField]) -> Solved:
    """Fit a multivariate Matérn model by maximising its dense likelihood."""
    _check_size(problem.data)
    with problem.settings.workers("Gaussian fit") as team:
        field = _piloted(problem)
        search = _DenseSearch(problem, team, field.anisotropy.metric)
        return search.finish(field, search.multivariate(field))


def _piloted(problem: Problem[MultivariateField]) -> MultivariateField:
    """The field with its anisotropy chosen by a pilot fit, whose metric starts the dense fit."""
    field, data = problem.field, problem.data
    dimension, points = field.dimension - problem.spherical, data.sites.points[data.measured_rows]
    anisotropy = field.anisotropy.where(dimension, problem.spherical and is_global(points))
    if anisotropy.is_piloted:
        given = np.minimum(problem.fixed.get("nu", np.full(data.n_outputs, np.nan)), _PILOTED_NU)
        nu = Parameter(
            np.nan_to_num(given, nan=1.0), SMALLEST_NU, _PILOTED_NU, free=np.isnan(given)
        )
        plain, fit = first_fits(data, dimension, anisotropy, nu, problem.fixed)
        anisotropy, _ = choose_anisotropy(anisotropy, plain, fit, robust_gain)
    return replace(field, anisotropy=anisotropy)


def fit_conditional(problem: Problem[ConditionalField]) -> Solved:
    """Fit a conditional Matérn model by maximising its dense likelihood."""
    _check_size(problem.data)
    size = problem.mesh.n_nodes if isinstance(problem.mesh, Triangulation) else problem.mesh
    if size and size > MAX_NODES:
        raise ValueError(
            f"A mesh of {size:,} nodes is beyond the limit of {MAX_NODES:,} for this dense model. "
            "Use fewer nodes, or mesh='auto'."
        )
    with problem.settings.workers("Gaussian fit") as team:
        search = _DenseSearch(problem, team)
        field, maximum = search.conditional(problem.field)
        return search.finish(field, maximum)


def _check_size(data: Data) -> None:
    """Refuse data whose largest replicate is too large for a dense covariance matrix."""
    largest = int(np.bincount(data.sites.replicate, data.observed.sum(axis=1)).max())
    rows = int(np.bincount(data.sites.replicate, data.measured_rows).max())
    if largest > MAX_VALUES or rows * data.n_outputs > 2 * MAX_VALUES:
        raise ValueError(
            f"{largest:,} values in {rows:,} rows are beyond the limit of {MAX_VALUES:,} values "
            f"in a replicate, or {2 * MAX_VALUES:,} with the gaps, for this dense model, whose "
            "cost is cubic. Use MaternSPDERegressor or SPDESystemRegressor, or wrap it in "
            "MovingWindowRegressor."
        )


class _DenseSearch:
    """The maximisations of one dense fit, with their starts and their record of convergence."""

    def __init__(
        self, problem: Problem[DenseField], workers: Workers, metric: Array | None = None
    ) -> None:
        self.problem, self.data, self._workers = problem, problem.data, workers
        self._p, self._points = self.data.n_outputs, self.data.sites.points[self.data.measured_rows]
        self._dimension = self._points.shape[1] - problem.spherical
        check_several_sites(self._points)
        self._nu = np.nan_to_num(problem.fixed.get("nu", np.ones(self._p)), nan=1.0)
        self.initial = initial_values(self.data.in_metric(metric), self._nu)
        self._most_iterations, self._all_converged = 0, True
        self._thorough = self.data.n_values <= _SEVERAL_STARTS and not problem.warm

    def multivariate(self, field: MultivariateField) -> Maximum:
        """Maximise a multivariate Matérn likelihood.

        The full and the shifted forms start from the parsimonious one, whose outputs share a kappa.
        """
        model, name, parameters = field.build(), field.form, self._marginal_parameters()
        dependent = name != "independent" and field.correlation is None
        parameters["rho"] = rho_parameter(self._p, dependent)
        if field.anisotropy.errors:
            zeros = np.zeros(n_stretches(self._dimension))
            parameters["stretch"] = Parameter(zeros, -_STRETCH, _STRETCH, scale=1.0)
        if name == "independent":
            return self._best(model, self._starts(parameters))[0]

        kappa = parameters["kappa"]
        shared = {"kappa": replace(kappa, value=np.exp(np.log(kappa.value).mean(keepdims=True)))}
        first = replace(field, form="parsimonious").build() if name == "full" else model
        maxima = self._best(first, self._starts(parameters | shared, "kappa" * (name == "full")))
        if name == "full":
            start, free = maxima[0].values, np.isnan(self.problem.fixed.get("nu", np.nan)).any()
            parameters["cross_kappa"] = replace(shared["kappa"], value=start["kappa"])
            parameters["excess_nu"] = Parameter(np.zeros(1), 0.0, LARGEST_NU, 1.0, bool(free))
            start["kappa"] = np.repeat(start["kappa"], 2)
            maxima = self._best(model, [self._space(parameters, start)])
        if name == "shifted":
            parameters |= shared | {"shift": self._shift_parameter(self._p - 1, True)}
            first_pairs = np.cumsum(np.arange(self._p - 1))
            space = self._space(parameters, maxima[0].values)
            maxima = self._best(model, self._scan(model, space, "rho", first_pairs, _MODERATE_LINK))
        return maxima[0]

    def conditional(self, field: ConditionalField) -> tuple[ConditionalField, Maximum]:
        """Maximise a conditional likelihood, with pointwise interactions before any bisquares.

        Returns the field, with any mesh that it needs, and the maximum.
        """
        pointwise, count, largest = field.build(), len(field.edges), _LARGEST_AMPLITUDE
        parameters = self._marginal_parameters()
        parameters["amplitude"] = Parameter(np.zeros(count), -largest, largest, scale=1.0)
        if "bisquare" not in field.interaction or count == 0:
            return field, self._best(pointwise, self._starts(parameters))[0]

        maxima = self._best(pointwise, self._starts(parameters, "amplitude"))
        mesh, extent = self._mesh(), self.initial.extent
        field = replace(field, mesh=mesh)
        model, dimension = field.build(), mesh.dimension
        volumes = Elements(mesh).h[mesh.locate(self._points).nodes]
        narrowest = _NARROWEST * np.median(volumes) ** (1 / dimension)
        radius = np.full(count, max(_STARTING_RADIUS * extent, _NARROWEST_START * narrowest))
        held = self.problem.fixed.get("radius", radius)
        unit = 1 / np.asarray(bisquare_volume(np.where(np.isnan(held), radius, held), dimension))
        link = _MODERATE_LINK * unit
        parameters |= {
            "amplitude": Parameter(0 * unit, -largest * unit, largest * unit, scale=link),
            "radius": Parameter(radius, narrowest, max(_WIDEST * extent, 2 * narrowest)),
            "shift": self._shift_parameter(count, field.interaction == "shifted_bisquare"),
        }
        starts = []
        for values in (maximum.values for maximum in maxima):
            space = self._space(parameters, values | {"amplitude": values["amplitude"] * unit})
            starts += self._scan(model, space, "amplitude", np.arange(count), link)
        return field, self._best(model, starts)[0]

    def finish(self, field: DenseField, maximum: Maximum) -> Solved:
        """The solution at the `maximum`, or that of pure noise if the data show no structure."""
        model = field.build()

        def noise_only() -> Maximum:
            held = without_nugget(maximum.values)
            held["sigma"] = np.full(self._p, SMALLEST_STD)
            held["amplitude"] = 0 * held.get("amplitude", np.zeros(0))
            space = maximum.space.starting_at({"nugget_std": np.ones(self._p)})
            return self._maximise(model, space.holding(held))

        if not (structured := structure_of(self.problem, maximum, noise_only).is_clear):
            maximum = noise_only()
            warn_of_no_structure()
        maximum = replace(maximum, n_iter=self._most_iterations, converged=self._all_converged)
        problem = self.problem
        specification = replace(problem.specification, field=field).closed(structured)
        solution = problem.solution_at(maximum, specification)
        predictor = DensePredictor(model, problem.family.nugget, solution, problem.spherical)
        return Solved(specification, solution, predictor)

    def _marginal_parameters(self) -> Parameters:
        """The parameters of independent outputs, each with its nugget."""
        kappa, initial = kappa_parameter(self.initial, self._nu), self.initial
        highest = np.sqrt(8 * LARGEST_NU) / initial.shortest_range
        return {
            "kappa": Parameter(kappa.value, _SMALLEST_KAPPA / initial.extent, highest),
            "sigma": field_parameter(initial, self.problem.keeps_field),
            "nu": Parameter(self._nu, _SMALLEST_NU, LARGEST_NU),
        } | nugget_parameters(initial, self.problem.family.nugget.correlated)

    def _shift_parameter(self, count: int, free: bool) -> Parameter:
        longest = _LONGEST_SHIFT * self.initial.extent
        return Parameter(np.zeros(count * self._dimension), -longest, longest, longest / 5, free)

    def _mesh(self) -> Triangulation:
        wish = self.problem.mesh
        if isinstance(wish, Triangulation):
            return wish
        mesher = Mesher(self._points, self.problem.spherical)
        return mesher.uniform(wish or _NODES[self._dimension], _MARGIN)

    def _space(
        self, parameters: Parameters, start: Values | None = None, without: str = ""
    ) -> Space:
        """The parameter space, with the held values, starting at any warm start or else at `start`.

        `without` names a parameter whose held and warm values are meant for a later model.
        """
        fixed, warm = (
            {name: value for name, value in given.items() if name != without}
            for given in (self.problem.fixed, self.problem.start)
        )
        return Space(parameters).holding(fixed).starting_at(start or {}).starting_at(warm)

    def _starts(self, parameters: Parameters, without: str = "") -> list[Space]:
        """The usual start and, for small data with a free nu, a smoother one with more nugget.

        A rough field and a smooth one with a nugget often explain data equally well.
        """
        space = self._space(parameters, without=without)
        if not (self._thorough and space.parameters["nu"].mask.any()):
            return [space]
        values = space.values(space.start)
        values |= {"nu": np.full(self._p, _SMOOTH_NU), "kappa": 2 * values["kappa"]}
        values["nugget_std"] = np.maximum(values["nugget_std"], _SMOOTH_NUGGET)
        return [space, space.starting_at(values)]

    def _best(self, model: Covariance, starts: list[Space]) -> list[Maximum]:
        """The distinct maxima reached from several starts, the highest first."""
        maxima = sorted((self._maximise(model, space) for space in starts), key=lambda x: -x.value)
        return maxima[:1] + [b for a, b in pairwise(maxima) if np.abs(a.x - b.x).max() > _DISTINCT]

    def _scan(
        self, model: Covariance, space: Space, name: str, entries: Array, size: Array | float
    ) -> list[Space]:
        """The starts with the best shifts on a grid, scanning one shift after another.

        Shift k is tried with entry `entries[k]` of the parameter `name`, which links its two
        outputs, at plus and minus `size`. The likelihood has a local maximum wherever features of
        two outputs happen to line up.
        """
        dimension, shift = self._dimension, space.parameters["shift"]
        steps = np.linspace(-_SHIFT_REACH, _SHIFT_REACH, _SHIFTS.get(dimension, 3))
        grid = np.array(list(product(steps, repeat=dimension)))
        grid = grid[np.linalg.norm(grid, axis=1) < _SHIFT_RADIUS] * shift.upper

        def value(trial: Space) -> float:
            return attempt(self._likelihood(model, trial), trial.start).value

        trials = [space]
        for k, entry in enumerate(entries):
            axes = slice(k * dimension, (k + 1) * dimension)
            if shift.mask[axes].any():
                space, trials = trials[0], trials[:1]
                for lag, sign in product(grid, (-1, 1)):
                    values = space.values(space.start)
                    values["shift"][axes] = lag
                    values[name][entry] = sign * np.broadcast_to(size, len(entries))[k]
                    trials.append(space.starting_at(values))
                trials.sort(key=value, reverse=True)
        return trials[: _BEST_SHIFTS if self._thorough else 1]

    def _likelihood(self, model: Covariance, space: Space) -> Callable[[Array], DenseLikelihood]:
        return partial(DenseLikelihood, model, self.data, space, restricted=self.problem.restricted)

    def _maximise(self, model: Covariance, space: Space) -> Maximum:
        problem, likelihood = self.problem, self._likelihood(model, space)
        maximum = maximise(
            likelihood, space, problem.settings.max_iter, problem.tolerance, self._workers.tick
        )
        self._most_iterations = max(self._most_iterations, maximum.n_iter)
        self._all_converged &= maximum.converged
        return maximum
