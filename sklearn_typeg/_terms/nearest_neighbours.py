"""A field in space and time that needs no mesh: a nearest-neighbour process (Vecchia 1988).

The module has the field's operator and prior, and its kriging to new rows with their errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import poch

from .._arrays import row_numbers
from .._inference.prediction.field import FittedField
from .._inference.prediction.process import FittedComponent, Process, Remainder, scaled
from .._linalg import Pattern
from .._mesh import Discretisation, Location
from .._mesh.geometry import beyond_reach
from .._mesh.reference import Network, ReferenceSet, earlier_at, in_space_time
from .._model.component import MatrixTerm, Placed, Prior
from .._model.dependence import dependence_matrix, nonzero_entries
from .._model.field import Field
from .._model.laws import LAWS
from .._model.matern import matern
from .._model.nugget import Nugget
from .._model.operator import Operator
from .._model.parameters import tangent
from .._model.separable import Separable, conditionals, pace_of, substitute, table_of
from .._typing import Array, Values
from .composite import Sum


@dataclass(frozen=True)
class SeparableSum:
    """A covariance that is a sum of separable `terms` for each output.

    The outputs' driving noises are mixed by a dependence matrix, as they are on a mesh.
    """

    terms: Sequence[Separable]
    n_outputs: int
    dependence: str
    rho: str = "rho"
    """The name of the parameter that correlates the outputs."""

    def mixing(self, values: Values) -> Array:
        """The dependence matrix D that mixes the outputs, shape (..., p, p)."""
        rho = values.get(self.rho, 0 * values["rho"])
        theta = values.get("theta", 0 * rho) if self.dependence == "general" else 0 * rho
        return dependence_matrix(rho, theta, self.n_outputs)


class NearestNeighbours(Operator):
    """The operator of a nearest-neighbour field, with a weight for each node of a reference set.

    K = (D kron I) blockdiag(L_1 .. L_p) sqrt(h). A row of L is the standardised error of kriging
    its node from a few earlier nodes, so L is triangular, and type G noise drives those errors.
    `volume` is the h of every row, and `scale` gives the local scale at any points.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        nodes: ReferenceSet,
        covariance: SeparableSum,
        paces: Sequence[float],
        volume: float,
        scale: Callable[[Array], Array] | None,
    ) -> None:
        self.nodes, self.law, self.paces, self.volume = nodes, covariance, paces, volume
        self.moves = any(term.time_range for term in covariance.terms)
        self._scale = scale if self.moves else None
        n, p = len(nodes), covariance.n_outputs
        earlier, alike = nodes.conditioning(paces)
        self.sets = np.column_stack([earlier, np.arange(n)]).astype(np.int32)
        self._distinct, self.alike = np.unique(alike, return_inverse=True)
        at_sites = self._scale(nodes.sites) if self._scale else np.ones((len(nodes.sites), p))
        self.gain = (np.sqrt(volume) / at_sites)[nodes.node_sites]
        """The factor on each row of each L, sqrt(h) over any local scale; shape (nodes, p)."""
        self._cells = nonzero_entries(covariance.dependence, p)
        self._last: tuple[bytes, tuple[Array, Array]] = b"", (np.zeros(0), np.zeros(0))

        row, slot = np.nonzero(self.sets >= 0)
        width, weights = self.sets.shape[1], p * np.arange(n)
        terms = [
            MatrixTerm(
                sparse.coo_array((self.gain[row, j], (row, self.sets[row, slot])), (n, n)),
                weights + i,
                weights + j,
                width * self.alike[row] + slot,
                width * len(self._distinct),
            )
            for i, j in self._cells
        ]
        super().__init__(discretisation, p, np.full(n * p, volume), n * p, terms)

    def weights(self, values: Values) -> Array:
        """The distinct rows of each L, shape (..., p, rows, size of a set)."""
        table = table_of(self.law.terms, values)
        if table.size == 0:  # A probe of no parameters.
            return np.zeros((*table.shape[:-2], *self.sets[self._distinct].shape))
        real, is_probe = table.real.reshape(-1, *table.shape[-3:])[0], np.iscomplexobj(table)
        weights, slopes = self._conditionals(real, is_probe)
        if not is_probe:
            return weights
        steps = (table.imag / np.maximum(real, 1e-300)).reshape(*table.shape[:2], -1)
        return weights + 1j * np.einsum("pnks,xps->xpnk", slopes, steps, optimize=True)

    def coefficients(self, values: Values) -> Array:
        mixing, weights = self.law.mixing(values), self.weights(values)
        weights = weights.reshape(*weights.shape[:-2], np.prod(weights.shape[-2:]))
        return np.concatenate(
            [mixing[..., i, j, None] * weights[..., j, :] for i, j in self._cells], axis=-1
        )

    def prior(self, values: Values) -> Prior:
        return _Triangular(self, self.weights(values), self.law.mixing(values))

    def scale_at(self, rows: Placed) -> Array:
        return self._scale(rows.points) if self._scale else np.ones((len(rows), self.n_outputs))

    def place(self, points: Array, time: Array | None) -> Placed:
        return Placed(points, time)

    def is_outside(self, rows: Placed) -> Array:
        return beyond_reach(rows.points, self.nodes.sites)

    def locate(self, rows: Placed) -> Location:
        location = self.nodes.locate(rows.points, self.times_of(rows))
        assert (location.nodes >= 0).all(), "Each row of a fit is at a node, or between two."
        return location

    def fitted(self, field: FittedField) -> FittedComponent:
        return Kriged(self, field)

    def times_of(self, rows: Placed) -> Array:
        """The rows' times, or zeros if the field is constant in time."""
        assert rows.time is not None
        return rows.time * self.moves

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        """The transfer function in space of the first term, which is the main Matérn field."""
        sigma, kappa, _ = self.law.terms[0].table(values).T
        nu, half = self.law.terms[0].nu, self.geometry.dimension / 2
        front = sigma * kappa**nu * np.sqrt(poch(nu, half) * (4 * np.pi) ** half)
        response = front * (kappa**2 + eigenvalues[:, None]) ** -((nu + half) / 2)
        return response[:, :, None] * np.linalg.inv(self.law.mixing(values))

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """The covariance at spatial `lags` and a time lag of zero, shape (m, p, p).

        Between two outputs it is approximate, unless their terms are alike.
        """
        distances = self.geometry.lengths(lags)
        by_output = np.zeros((len(lags), self.n_outputs))
        for term in (term for term in self.law.terms if term.kappa != np.inf):
            nus = np.broadcast_to(term.nu, self.n_outputs)
            for k, (sigma, kappa, _) in enumerate(term.table(values)):
                by_output[:, k] += sigma**2 * matern(kappa * distances, nus[k])
        root, stds = np.linalg.inv(self.law.mixing(values)), np.sqrt(by_output)
        return stds[:, :, None] * (root @ noise @ root.T) * stds[:, None, :]

    @property
    def driven_nodes(self) -> Array:
        return np.arange(len(self.nodes))

    @property
    def points(self) -> Array:
        return in_space_time(self.nodes.places, self.nodes.node_times, self.paces[0])

    @cached_property
    def edges(self) -> Pattern:
        """The pairs of nodes that one row can be kriged from together.

        In scattered data these are the pairs that share a conditioning set, as nearly all nodes
        around one place do.
        """
        if isinstance(self.nodes, Network):
            return Pattern(self.pairs())
        by_node = self.structure[self.n_outputs - 1 :: self.n_outputs]
        by_node = by_node[:, self.n_outputs - 1 :: self.n_outputs]
        return Pattern(by_node.T @ by_node)

    def pairs(self, lasting: bool = False) -> sparse.sparray:
        """The pairs of a network's nodes that one row can be kriged from together.

        With `lasting`, the nodes of the terms that are constant in time follow as one more step.
        """
        assert isinstance(self.nodes, Network)
        count = len(self.nodes.steps)
        steps = sparse.diags_array(
            [1.0, 1.0], offsets=[0, -1], shape=(count + lasting,) * 2
        ).tolil()
        steps[count:] = 1
        return sparse.kron(steps.astype(bool), self.nodes.pairs(), "csr")

    def _conditionals(self, table: Array, with_slopes: bool) -> tuple[Array, Array]:
        """The distinct rows of each L and, if asked, their derivatives; see `conditionals`.

        The last result is cached, since K and its prior ask for the same in turn, and so do their
        derivatives.
        """
        key, (known, found) = table.tobytes(), self._last
        if key != known or (with_slopes and not found[1].size):
            nodes, sets = self.nodes, self.sets[self._distinct]
            found = conditionals(
                self.law.terms, table, nodes.places, nodes.node_times, sets, with_slopes
            )
            self._last = key, found
        return found


class WithLevels(Sum):
    """The sum of a network's spatio-temporal field and the terms that are constant in time at its
    sites."""

    main: NearestNeighbours

    @cached_property
    def edges(self) -> Pattern:
        return Pattern(self.main.pairs(lasting=True))


class WithOthers(Sum):
    """The sum of a field without a mesh and some other components.

    A row may use any weight of those components together with any weight of the field.
    """

    @cached_property
    def edges(self) -> Pattern:
        main = self.main.edges
        inner, count = main.matrix(np.ones(main.size, bool)), self.n_nodes - self.main.n_nodes
        across = np.ones((count, self.main.n_nodes), bool)
        blocks = [[inner, across.T], [across, np.ones((count, count), bool)]]
        return Pattern(sparse.block_array([list(map(sparse.csr_array, x)) for x in blocks]).tocsr())


@dataclass(frozen=True)
class _Triangular:
    """The `Prior` of a `NearestNeighbours` operator, whose solves are triangular substitutions."""

    component: NearestNeighbours
    weights: Array
    mixing: Array

    @property
    def log_det(self) -> float:
        component = self.component
        constant = 2 * np.log(component.gain).sum() - np.log(component.h).sum()
        return float(self._log_det(self.weights, self.mixing) + constant)

    def log_det_gradient(self, probe: Values) -> Array:
        component = self.component
        return tangent(self._log_det(component.weights(probe), component.law.mixing(probe)))

    def solve(self, rhs: Array, v: Array) -> Array:
        cube = self._substituted(self._by_node(rhs), True) / self.component.gain[..., None]
        return self.field(v[:, None] * (np.linalg.inv(self.mixing).T @ cube).reshape(rhs.shape))

    def field(self, noise: Array) -> Array:
        cube = np.linalg.inv(self.mixing) @ self._by_node(noise) / self.component.gain[..., None]
        return self._substituted(cube, False).reshape(noise.shape)

    def _by_node(self, columns: Array) -> Array:
        return columns.reshape(*self.component.gain.shape, columns.shape[1])

    def _substituted(self, cube: Array, transposed: bool) -> Array:
        """Apply each output's L^-1, or L^-T, to an array of shape (nodes, p, m)."""
        component, by_output = self.component, np.array(cube.swapaxes(0, 1), float, order="C")
        for weights, x in zip(self.weights, by_output):
            substitute(component.sets, component.alike, weights, x, transposed)
        return by_output.swapaxes(0, 1)

    def _log_det(self, weights: Array, mixing: Array) -> Array:
        component = self.component
        diagonal = np.log(weights[..., -1]).sum(axis=-2) @ np.bincount(component.alike)
        return 2 * diagonal + len(component.nodes) * np.log(np.linalg.det(mixing) ** 2)


_TYPICAL = 500
"""The most training rows that are used to estimate the mean kriging variance between time steps."""


class _Kriging(NamedTuple):
    """The neighbours, weights and error variances that krige some rows from the nodes."""

    around: Array
    """The nodes that each row is kriged from, or -1."""
    weights: Array
    """The kriging weights on the nodes `around`, shape (n, neighbours, p)."""
    variance: Array
    """The kriging variance, for Gaussian noise and without any local scale; shape (n, p)."""


class Kriged:
    """The `FittedComponent` of a nearest-neighbour field, which kriges new rows from its nodes."""

    def __init__(self, component: NearestNeighbours, fitted: FittedField) -> None:
        field, sites = fitted.field, fitted.data.sites[fitted.data.measured_rows]
        self.component, self.table = component, table_of(component.law.terms, field.values)
        self.paces = [pace_of(field.values) * pace / component.paces[0] for pace in component.paces]
        self.innovations = Innovations(component, field)
        self._last: tuple[Placed, _Kriging] | None = None
        sites = sites[:: len(sites) // _TYPICAL + 1]
        typical = self._kriging(component.place(sites.points, sites.time))
        self._absorbed = typical.variance.mean(axis=0)
        """The mean kriging variance of the training rows, some of which may lie between time steps.
        The fitted nugget has absorbed it."""

    def locate(self, rows: Placed) -> Location:
        around, weights, _ = self._kriging(rows)
        nodes = np.where(around < 0, around[:, :1], around)
        return Location(nodes, weights if weights.shape[-1] > 1 else weights[..., 0])

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        if replicate is None:
            around = np.zeros((len(rows), 0), int)
            kriging_variance = unabsorbed = np.tile(
                (self.table[..., 0] ** 2).sum(axis=1), (len(rows), 1)
            )
        else:
            around, _, kriging_variance = self._kriging(rows)
            unabsorbed = np.maximum(kriging_variance - self._absorbed, 0)
        scale = self.component.scale_at(rows)
        variance = unabsorbed * scale**2 * self.innovations.variance
        return Remainder(
            [_Error(variance, kriging_variance, self, rows, around)] if variance.any() else []
        )

    def given(self, places: Array, times: Array, around: Array, earlier: Array) -> Array:
        """The `conditionals` weights of new points, given the nodes `around` each and some
        `earlier` new points."""
        nodes, among_new = self.component.nodes, np.column_stack([earlier, np.arange(len(places))])
        sets = np.hstack([around, np.where(among_new < 0, -1, among_new + len(nodes))])
        places, times = np.vstack([nodes.places, places]), np.append(nodes.node_times, times)
        return conditionals(self.component.law.terms, self.table, places, times, sets)[0]

    def _kriging(self, rows: Placed) -> _Kriging:
        """Krige the rows from the nodes. A row at a node gets that node's value, without error.

        The last result is cached, since `locate` and `remainder` ask for the same rows in turn.
        """
        if (last := self._last) and last[0] is rows:
            return last[1]
        nodes, times, p = self.component.nodes, self.component.times_of(rows), len(self.table)
        node = nodes.node_at(rows.points, times)
        around, new = node[:, None], np.flatnonzero(node < 0)
        weights, variance = np.ones((len(rows), 1, p)), np.zeros((len(rows), p))
        if len(new):
            near = nodes.around(rows.points[new], times[new], self.paces)
            u = self.given(nodes.place(rows.points[new]), times[new], near, near[:, :0])
            more = (0, 0), (0, near.shape[1] - 1)
            around, weights = (
                np.pad(around, more, constant_values=-1),
                np.pad(weights, (*more, (0, 0))),
            )
            around[new], variance[new] = near, u[..., -1].T ** -2
            weights[new] = np.moveaxis(-u[..., :-1] / u[..., -1:], 0, -1)
        self._last = rows, (kriging := _Kriging(around, weights, variance))
        return kriging


@dataclass(frozen=True)
class _Error(Process):
    """The kriging error of a nearest-neighbour field at new rows, as a `Process`.

    In covariances and draws, each row is also conditioned on the nearest earlier rows, as the nodes
    are.
    """

    variance: Array
    kriging_variance: Array
    field: Kriged
    placed: Placed
    around: Array

    def tails(self, count: int) -> tuple[Array, Array] | None:
        if (mixture := self.field.innovations.mixture(self.kriging_variance, count)) is None:
            return None
        return np.sqrt(self.variance)[..., None] * mixture[0], self.variance[..., None] * mixture[1]

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        sequence = _Sequence(self, rows)
        count, correlation = len(sequence.first), []
        for k in range(self.variance.shape[1]):
            matrix = sequence.solved(k, sequence.solved(k, np.eye(count), True), False)
            matrix = np.pad(
                matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())), (0, 1)
            )
            correlation.append(matrix[sequence.index[:, None], sequence.index])
        return scaled(np.array(correlation), self.variance[rows])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        sequence = self._of_all_rows
        noise = self.field.innovations.sample(len(sequence.first), count, rng)
        draws = np.stack([sequence.solved(k, x, False) for k, x in enumerate(noise)], axis=1)
        gain = np.sqrt(self.variance / np.maximum(self.kriging_variance, 1e-300))
        return gain[..., None] * draws[sequence.index]

    @cached_property
    def _of_all_rows(self) -> "_Sequence":
        return _Sequence(self, np.arange(len(self.variance)))


class _Sequence:
    """The distinct places and times among the rows that have a kriging error, in order of time."""

    def __init__(self, error: _Error, rows: Array) -> None:
        self._field, placed = error.field, error.placed[rows]
        component, new = self._field.component, np.flatnonzero(error.kriging_variance[rows, 0])
        places, times = component.nodes.place(placed.points), component.times_of(placed)
        same = row_numbers(np.column_stack([places, times])[new])
        first = np.random.default_rng(0).permutation(np.unique(same, return_index=True)[1])
        first = first[np.argsort(times[new[first]], kind="stable")]
        self.first, self.index = new[first], np.full(len(rows), -1)
        """`first` has one row for each distinct point, in order. `index` has each row's position
        in `first`, or -1 if the row has no error."""
        self.index[new] = np.argsort(same[first])[same]
        self._points = places[self.first], times[self.first]
        self._around = error.around[rows[self.first]]

    def solved(self, k: int, x: Array, transposed: bool) -> Array:
        """Solve with output k's triangular factor, or its transpose, for the columns x."""
        (sets, weights), x = self._factor, np.array(x, order="C")
        substitute(sets, np.arange(len(sets)), np.ascontiguousarray(weights[k]), x, transposed)
        return x

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """Each point's conditioning set within the sequence, and each output's weights on that
        set."""
        earlier = earlier_at(*self._points, self._field.paces)
        weights = self._field.given(*self._points, self._around, earlier)
        sets = np.column_stack([earlier, np.arange(len(earlier))]).astype(np.int32)
        return sets, weights[..., self._around.shape[1] :]


_PROBES = 8
"""The number of nodes whose composition from innovations stands for that of any row's error."""


class Innovations:
    """The standardised noise that drives a nearest-neighbour field.

    Each innovation is mu (v - h) + sqrt(v) z over its standard deviation. A field that is constant
    in time has Gaussian innovations.
    """

    def __init__(self, component: NearestNeighbours, field: Field) -> None:
        self._component, self._values, noise = component, field.values, field.model.noise
        self._root = np.linalg.inv(component.law.mixing(field.values))
        self._laws, self._owner = noise.sharing.laws, noise.owner
        self._outputs = noise.outputs if component.moves and not noise.across_nodes else []
        covariance = field.noise_covariance if component.moves else np.eye(len(self._root))
        self.variance = np.diag(self._root @ covariance @ self._root.T)
        """The variance of each output's noise, over that of Gaussian noise; shape (p,)."""

    def sample(self, n: int, count: int, rng: np.random.Generator) -> Array:
        """Draw innovations of shape (p, n, count), correlated as the outputs are."""
        noise = rng.standard_normal((len(self._root), n * count))
        for k in self._outputs:
            law, (eta, mu) = LAWS[self._laws[k]], self._shape(k, 1)
            assert law is not None
            u = law.sample(eta, np.ones(n * count), rng)
            noise[k] = (mu * (u - 1) + np.sqrt(u) * noise[k]) / np.sqrt(1 + mu**2 / eta)
        return (self._root @ noise).reshape(len(noise), n, count)

    def mixture(self, variance: Array, count: int) -> tuple[Array, Array] | None:
        """The means and variances of normals that mix to kriging errors of variance one.

        Both have shape (n, p, count), and the result is None if the errors are normal. An error of
        this kriging `variance` is a sum of innovations. It gets the NIG law of a sum of as many
        equal innovations as give the same kurtosis.
        """
        if not self._outputs:
            return None
        means, variances = np.zeros((*variance.shape, count)), np.ones((*variance.shape, count))
        for k in self._outputs:
            logs = np.mean(
                [np.interp(variance[:, k], *curve) for curve in self._effective_counts[k]], axis=0
            )
            levels, level = np.unique(np.round(2 * logs) / 2, return_inverse=True)
            for number, size in enumerate(np.exp(levels)):
                eta, mu = self._shape(k, size)
                shape = {
                    "nugget_std": (1 + mu**2 / eta) ** -0.5,
                    "nugget_mu": mu,
                    "nugget_eta": eta,
                }
                law = {name: np.array([x]) for name, x in shape.items()}
                components = Nugget(1, heavy_tailed=True).components(law, count)
                means[level == number, k], variances[level == number, k] = components
        return means, variances

    def _shape(self, k: int, size: float) -> tuple[float, float]:
        """The eta and mu of a sum of `size` innovations of output k, as they would be for h = 1."""
        h = size * self._component.volume
        return h * self._values["eta"][self._owner[k]], np.sqrt(h) * self._values["mu"][k]

    @cached_property
    def _effective_counts(self) -> list[list[tuple[Array, Array]]]:
        """Curves from a kriging variance to the effective number of innovations in the error.

        There is a pair of arrays for each output and probe node: the variance that ever more of the
        node's latest innovations give it, and the logarithm of their effective number.
        """
        component, curves = self._component, []
        latest = min(len(component.nodes.sites), len(component.nodes))
        probes = len(component.nodes) - 1 - np.arange(_PROBES) * latest // _PROBES
        for weights in component.weights(self._values):
            loads = np.zeros((len(component.nodes), _PROBES))
            loads[probes, np.arange(_PROBES)] = 1
            substitute(component.sets, component.alike, weights, loads, True)
            squares = (loads[probe::-1, j] ** 2 for j, probe in enumerate(probes))
            sums = ((np.cumsum(x), np.cumsum(x**2)) for x in squares)
            curves.append([(second, np.log(second**2 / fourth)) for second, fourth in sums])
        return curves
