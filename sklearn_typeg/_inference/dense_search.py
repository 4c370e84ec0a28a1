"""Fitting the covariance-based models. Each starts from the fit of a simpler one."""

from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from .._mesh import Elements, Mesher, Triangulation
from .._model.conditional import Conditional, bisquare_volume
from .._model.dense import Covariance
from .._model.multivariate_matern import MultivariateMatern
from .._model.parameters import Parameter, Space
from .._typing import Array, Values
from . import spaces
from .data import Data
from .dense import DenseLikelihood
from .newton import Maximum, attempt, maximise
from .search import Settings, beats_noise
from .start import Pilot

LARGEST_NU = 20.0
_MARGIN, _LONGEST_SHIFT, _WIDEST = 0.2, 0.25, 0.4
"""Of the mesh, a shift and a bisquare function, as shares of the data's diameter."""
_SEVERAL_STARTS = 1500
"""The most values for which several starts are tried."""
_NODES = {1: 300, 2: 1600, 3: 3000}


class DenseSearch:
    def __init__(self, data: Data, settings: Settings, latitude: float | None) -> None:
        self.data, self.settings, self._p = data, settings, data.n_outputs
        self._points = data.sites.points[data.measured_rows]
        self._mesher = Mesher(self._points, settings.spherical)
        self._nu = np.nan_to_num(settings.fixed.get("nu", np.ones(self._p)), nan=1.0)
        self.pilot = Pilot.of(data, self._nu)
        self._most_iterations, self._latitude = 0, latitude
        self._thorough = data.observed.sum() <= _SEVERAL_STARTS and not settings.warm

    def multivariate(self, name: str, correlation: Array | None) -> tuple[Covariance, Maximum]:
        model = MultivariateMatern(self._points.shape[1], correlation, self._latitude)
        parameters = self._own_fields()
        parameters["rho"] = spaces.rho_parameter(
            self._p, name != "independent" and correlation is None
        )
        if name == "independent":
            return model, self._best(model, self._starts(parameters))[0]

        own = parameters["kappa"]
        shared = {"kappa": replace(own, value=np.exp(np.log(own.value).mean(keepdims=True)))}
        maxima = self._best(model, self._starts(parameters | shared, "kappa" * (name == "full")))
        if name == "full":
            start, free = maxima[0].values, np.isnan(self.settings.fixed.get("nu", np.nan)).any()
            parameters["cross_kappa"] = replace(shared["kappa"], value=start["kappa"])
            parameters["excess_nu"] = Parameter(np.zeros(1), 0.0, LARGEST_NU, 1.0, bool(free))
            start["kappa"] = np.repeat(start["kappa"], 2)
            maxima = self._best(model, [self._space(parameters, start)])
        if name == "shifted":
            parameters |= shared | {"shift": self._shift_parameter(self._p - 1, True)}
            first_pairs = np.cumsum(np.arange(self._p - 1))
            space = self._space(parameters, maxima[0].values)
            maxima = self._best(model, self._scan(model, space, "rho", first_pairs, 0.5))
        return model, maxima[0]

    def conditional(self, interaction: str, edges: Array) -> tuple[Conditional, Maximum]:
        pointwise, count = Conditional(self._p, edges, None, self._latitude), len(edges)
        parameters = self._own_fields() | {"amplitude": Parameter(np.zeros(count), -1e3, 1e3, 1.0)}
        if interaction in ("none", "pointwise") or count == 0:
            return pointwise, self._best(pointwise, self._starts(parameters))[0]

        maxima = self._best(pointwise, self._starts(parameters, "amplitude"))
        mesh, extent = self._mesh(), self.pilot.extent
        model, dimension = Conditional(self._p, edges, mesh, self._latitude), mesh.dimension
        volumes = Elements(mesh).h[mesh.locate(self._points).nodes]
        narrowest = 1.5 * np.median(volumes) ** (1 / dimension)  # Any less falls between nodes.
        radius = np.full(count, max(0.08 * extent, 1.3 * narrowest))
        held = self.settings.fixed.get("radius", radius)
        unit = 1 / np.asarray(bisquare_volume(np.where(np.isnan(held), radius, held), dimension))
        parameters |= {
            "amplitude": Parameter(0 * unit, -1e3 * unit, 1e3 * unit, unit / 2),
            "radius": Parameter(radius, narrowest, max(_WIDEST * extent, 2 * narrowest)),
            "shift": self._shift_parameter(count, interaction == "shifted_bisquare"),
        }
        starts = []
        for values in (maximum.values for maximum in maxima):
            space = self._space(parameters, values | {"amplitude": values["amplitude"] * unit})
            starts += self._scan(model, space, "amplitude", np.arange(count), unit / 2)
        return model, self._best(model, starts)[0]

    def finish(self, model: Covariance, maximum: Maximum) -> tuple[Maximum, bool]:
        """The fit, or that of noise alone if the data show no structure; and which it is."""

        def noise_only() -> Maximum:
            held = spaces.without_nugget(maximum.values)
            held["sigma"] = np.full(self._p, spaces.SMALLEST_STD)
            held["amplitude"] = 0 * held.get("amplitude", np.zeros(0))
            space = maximum.space.starting_at({"nugget_std": np.ones(self._p)})
            return self._climb(model, space.holding(held))

        structured = beats_noise(self.data, maximum, self.settings, noise_only)
        maximum = maximum if structured else noise_only()
        return replace(maximum, n_iter=self._most_iterations), structured

    def _own_fields(self) -> spaces.Parameters:
        kappa, pilot = spaces.kappa_parameter(self.pilot, self._nu), self.pilot
        lowest, highest = 0.1 / pilot.extent, np.sqrt(8 * LARGEST_NU) / pilot.shortest_range
        return {
            "kappa": Parameter(kappa.value, lowest, highest),
            "sigma": spaces.std_parameter(pilot.sigma),
            "nu": Parameter(self._nu, 0.1, LARGEST_NU),
        } | spaces.nugget_parameters(pilot, self.settings.correlated)

    def _shift_parameter(self, count: int, free: bool) -> Parameter:
        longest = _LONGEST_SHIFT * self.pilot.extent
        return Parameter(
            np.zeros(count * self._mesher.dimension), -longest, longest, longest / 5, free
        )

    def _mesh(self) -> Triangulation:
        wish = self.settings.mesh
        if isinstance(wish, Triangulation):
            return wish
        return self._mesher.uniform(wish or _NODES[self._mesher.dimension], _MARGIN)

    def _space(
        self, parameters: spaces.Parameters, start: Values | None = None, without: str = ""
    ) -> Space:
        """`without` names a parameter whose given values are meant for a later model."""
        fixed, warm = (
            {name: value for name, value in given.items() if name != without}
            for given in (self.settings.fixed, self.settings.warm)
        )
        return Space(parameters).holding(fixed).starting_at(start or {}).starting_at(warm)

    def _starts(self, parameters: spaces.Parameters, without: str = "") -> list[Space]:
        """A rough field and a smooth one with a nugget often explain data equally well."""
        space = self._space(parameters, without=without)
        if not (self._thorough and space.parameters["nu"].mask.any()):
            return [space]
        values = space.values(space.start)
        values |= {"nu": np.full(self._p, 2.5), "kappa": 2 * values["kappa"]}
        values["nugget_std"] = np.maximum(values["nugget_std"], 0.4)
        return [space, space.starting_at(values)]

    def _best(self, model: Covariance, starts: list[Space]) -> list[Maximum]:
        """The distinct maxima reached from several starts, the highest first."""
        maxima = sorted((self._climb(model, space) for space in starts), key=lambda x: -x.value)
        return maxima[:1] + [b for a, b in pairwise(maxima) if np.abs(a.x - b.x).max() > 0.5]

    def _scan(
        self, model: Covariance, space: Space, name: str, entries: Array, size: Array | float
    ) -> list[Space]:
        """Starts from the best shifts on a grid, with the link `name` at plus or minus `size`.

        The likelihood has a local maximum wherever features of two outputs happen to line up.
        """
        dimension, shift = self._mesher.dimension, space.parameters["shift"]
        steps = np.linspace(-0.75, 0.75, (0, 25, 9, 5)[dimension])
        grid = np.array(list(product(steps, repeat=dimension)))
        grid = grid[np.linalg.norm(grid, axis=1) < 0.8] * shift.upper

        def value(trial: Space) -> float:
            return attempt(partial(DenseLikelihood, model, self.data, trial), trial.start).value

        trials = [space]
        for k, entry in enumerate(entries):
            own = slice(k * dimension, (k + 1) * dimension)
            if shift.mask[own].any():
                space, trials = trials[0], trials[:1]
                for lag, sign in product(grid, (-1, 1)):
                    values = space.values(space.start)
                    values["shift"][own] = lag
                    values[name][entry] = sign * np.broadcast_to(size, len(entries))[k]
                    trials.append(space.starting_at(values))
                trials.sort(key=value, reverse=True)
        return trials[: 4 if self._thorough else 1]

    def _climb(self, model: Covariance, space: Space) -> Maximum:
        settings, likelihood = self.settings, partial(DenseLikelihood, model, self.data, space)
        tol = settings.tolerance(self.data)
        maximum = maximise(likelihood, space, settings.max_iter, tol, settings.tick)
        self._most_iterations = max(self._most_iterations, maximum.n_iter)
        return maximum
