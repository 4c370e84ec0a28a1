"""A field that is autoregressive in time, with any lasting field and any effects of the sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from .._linalg import Pattern
from .._mesh import Location, rows_of
from .._mesh.knots import interval_of
from .._typing import Array, Values
from .operator import Operator, Prior, Term
from .parameters import tangent

SAME_SITE = 1e-6
"""Points nearer than this, in extents of the sites, are one site."""


def decay(values: Values) -> Array:
    """The rate at which correlation falls. As in space, it is exp(-2), or 0.14, at the range."""
    return 2 / values["time_range"]


class TimeOperator(Operator):
    """K = blockdiag(R kron K_moving, K_lasting, I / site_std), with weights in that order.

    R is bidiagonal, with rows (x_t - r x_(t-1)) / sqrt(1 - r^2) for the correlation r over each
    gap between `knots`, and a first row of x_0. So the `moving` field is stationary, and has the
    covariance of that operator at each time. Type G noise drives its innovations. A value is the
    sum of all three parts, and between knots the moving one is interpolated.
    """

    def __init__(
        self, moving: Operator, knots: Array, lasting: Operator | None, sites: Array | None
    ) -> None:
        self.moving, self.knots, self.lasting, self.sites = moving, knots, lasting, sites
        p, n_sites = moving.n_outputs, 0 if sites is None else len(sites)
        self._gaps, self._gap = np.unique(np.round(np.diff(knots), 12), return_inverse=True)
        of_lasting = lasting.h if lasting else np.zeros(0)
        h = [np.tile(moving.h, len(knots)), of_lasting, np.ones(p * n_sites)]
        self.starts = np.cumsum([0, *map(len, h)])
        self._per_knot = moving.n_weights // p

        weights, spatial = np.arange(self.starts[-1]), moving.term_matrices()
        terms = [
            Term(sparse.kron(steps, matrix, "coo"), weights, weights)
            for steps in self._step_terms()
            for matrix in spatial
        ]
        later = weights[self.starts[1] :]
        terms += [Term(x, later, later) for x in (lasting.term_matrices() if lasting else [])]
        for own in weights[self.starts[2] :].reshape(-1, p).T if n_sites else []:
            terms.append(Term(sparse.eye_array(n_sites, format="coo"), own, own))
        super().__init__(moving.elements, p, np.concatenate(h), len(weights), terms)

    def coefficients(self, values: Values) -> Array:
        own, earlier = self._steps(values)
        steps = np.concatenate([np.ones((*own.shape[:-1], 1)), own, earlier], axis=-1)
        moving = steps[..., :, None] * self.moving.coefficients(values)[..., None, :]
        each = [moving.reshape(*own.shape[:-1], np.prod(moving.shape[-2:]))]
        each += [self.lasting.coefficients(values)] if self.lasting else []
        each += [] if self.sites is None else [1 / values["site_std"]]
        return np.concatenate(each, axis=-1)

    def bidiagonal(self, values: Values) -> tuple[Array, Array]:
        """R's diagonal after its first one, and the entries to the left of those."""
        own, earlier = self._steps(values)
        return own[..., self._gap], earlier[..., self._gap]

    def prior(self, values: Values) -> Prior:
        lasting = self.lasting.prior(values) if self.lasting else None
        return _TimePrior(self, values, self.moving.prior(values), lasting)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.moving.transfer(values, eigenvalues)

    def kappa(self, values: Values) -> Array:
        return self.moving.kappa(values)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """At one time, and without the sites' effects."""
        lasting = self.lasting.covariance(values, lags, np.eye(len(noise))) if self.lasting else 0
        return self.moving.covariance(values, lags, noise) + lasting

    def locate(self, points: Array, time: Array | None = None) -> Location:
        assert time is not None
        interval = interval_of(self.knots, time)
        share = np.clip((time - self.knots[interval]) / np.diff(self.knots)[interval], 0, 1)
        return self.placed(points, self.mesh.locate(points), interval, np.c_[1 - share, share])

    def placed(self, points: Array, in_space: Location, interval: Array, ends: Array) -> Location:
        """With weights `ends` on the two knots of each point's interval."""
        first = in_space.nodes + self._per_knot * interval[:, None]
        nodes = [first, first + self._per_knot]
        weights = [in_space.weights * ends[:, :1], in_space.weights * ends[:, 1:]]
        if self.lasting:
            nodes.append(in_space.nodes + self.starts[1] // self.n_outputs)
            weights.append(in_space.weights)
        if self.sites is not None:
            site = self.site_of(points)[:, None]
            nodes.append(np.where(site < 0, first[:, :1], site + self.starts[2] // self.n_outputs))
            weights.append(1.0 * (site >= 0))
        return Location(np.hstack(nodes), np.hstack(weights))

    def site_of(self, points: Array) -> Array:
        """The number of each point's site, or -1 if it has no effect of its own."""
        if self.sites is None:
            return np.full(len(points), -1)
        distance, site = self._site_tree.query(points)
        return np.where(distance < SAME_SITE * np.ptp(self.sites, axis=0).max(), site, -1)

    def scale_at(self, location: Location) -> Array:
        width = self.mesh.cells.shape[1]
        weights = location.weights[:, :width] + location.weights[:, width : 2 * width]
        return self.moving.scale_at(Location(location.nodes[:, :width] % self._per_knot, weights))

    @property
    def driven_nodes(self) -> Array:
        firsts = self._per_knot * np.arange(len(self.knots))
        return (firsts[:, None] + self.moving.driven_nodes).ravel()

    @cached_property
    def edges(self) -> Pattern:
        mesh, n_intervals = self.mesh, len(self.knots) - 1
        centres = Location(mesh.cells, np.ones(mesh.cells.shape))
        places = [(np.full((len(mesh.cells), mesh.points.shape[1]), 1e9), centres)]
        places += [] if self.sites is None else [(self.sites, mesh.locate(self.sites))]
        n_nodes = self.n_weights // self.n_outputs
        together = sparse.eye_array(n_nodes, dtype=bool, format="csr")
        for points, in_space in places:
            once = self.placed(points, in_space, np.zeros(len(points), int), np.ones((1, 2))).nodes
            later = self._per_knot * (once < self.starts[1] // self.n_outputs)
            nodes = np.vstack(once + np.arange(n_intervals)[:, None, None] * later)
            cells = rows_of(np.ones(nodes.shape, bool), nodes, n_nodes)
            together = together + cells.T @ cells
        return Pattern(together)

    @property
    def points(self) -> Array:
        """With time as one more axis, on which a step is like the spacing of the nodes."""
        moving, n_knots = self.moving.points, len(self.knots)
        step = np.median(self.elements.h) ** (1 / self.mesh.dimension)
        always = [self.lasting.points] if self.lasting else []
        always += [] if self.sites is None else [self.mesh.isotropic(self.sites)]
        points = np.vstack([np.tile(moving, (n_knots, 1)), *always])
        knot = np.full(len(points), -1.0)
        knot[: n_knots * len(moving)] = np.repeat(np.arange(n_knots), len(moving))
        return np.column_stack([points[:, : self.mesh.dimension + self.mesh.closed], step * knot])

    @cached_property
    def _site_tree(self) -> KDTree:
        return KDTree(self.sites)

    def _steps(self, values: Values) -> tuple[Array, Array]:
        """R's two entries for each distinct gap."""
        exponent = -decay(values) * self._gaps
        own = 1 / np.sqrt(-np.expm1(2 * exponent))
        return own, -own * np.exp(exponent)

    def _step_terms(self) -> list[sparse.coo_array]:
        """The places in R of its first one, of each gap's diagonal, and of each one's other."""
        later = [np.flatnonzero(self._gap == gap) + 1 for gap in range(len(self._gaps))]
        places = [(np.zeros(1, int),) * 2, *((x, x) for x in later), *((x, x - 1) for x in later)]
        shape = (len(self.knots),) * 2
        return [sparse.coo_array((np.ones(len(one[0])), one), shape) for one in places]


@dataclass(frozen=True)
class _TimePrior:
    operator: TimeOperator
    values: Values
    moving: Prior
    lasting: Prior | None

    @property
    def log_det(self) -> float:
        spatial = len(self.operator.knots) * self.moving.log_det
        spatial += self.lasting.log_det if self.lasting else 0
        return spatial + float(self._own_log_det(self.values))

    def log_det_gradient(self, probe: Values) -> Array:
        spatial = len(self.operator.knots) * self.moving.log_det_gradient(probe)
        spatial += self.lasting.log_det_gradient(probe) if self.lasting else 0
        return spatial + tangent(self._own_log_det(probe))

    def solve(self, rhs: Array, v: Array) -> Array:
        """K^-1 V K^-T, in which K_moving^-T is H^-1 K_moving times that operator's own solve."""
        moving, starts = self.operator.moving, self.operator.starts
        loads, lasting, sites = np.split(rhs, starts[1:3])
        matrix = moving.matrix(moving.coefficients(self.values))
        noise = matrix @ self.moving.solve(self._by_weight(loads), moving.h) / moving.h[:, None]
        noise = v[: starts[1], None] * self._through_time(noise, transposed=True)
        if self.lasting:
            lasting = self.lasting.solve(lasting, v[starts[1] : starts[2]])
        return np.vstack([self._moving_field(noise), lasting, self._site_stds**2 * sites])

    def field(self, noise: Array) -> Array:
        moving, lasting, sites = np.split(noise, self.operator.starts[1:3])
        lasting = self.lasting.field(lasting) if self.lasting else lasting
        return np.vstack([self._moving_field(moving), lasting, self._site_stds * sites])

    def _moving_field(self, noise: Array) -> Array:
        return self._through_time(self.moving.field(self._by_weight(noise)), transposed=False)

    def _by_weight(self, columns: Array) -> Array:
        """From (knots x weights, m) to (weights, knots x m)."""
        cube = columns.reshape(len(self.operator.knots), self.operator.moving.n_weights, -1)
        return cube.swapaxes(0, 1).reshape(cube.shape[1], -1)

    def _through_time(self, by_weight: Array, transposed: bool) -> Array:
        """Apply R^-1 or R^-T, and undo `_by_weight`."""
        n_knots, (own, earlier) = len(self.operator.knots), self.operator.bidiagonal(self.values)
        series = by_weight.reshape(len(by_weight), n_knots, -1).swapaxes(0, 1).reshape(n_knots, -1)
        bands = (
            [np.r_[0, earlier], np.r_[1, own]] if transposed else [np.r_[1, own], np.r_[earlier, 0]]
        )
        solved = linalg.solve_banded((0, 1) if transposed else (1, 0), bands, series)
        return np.asarray(solved).reshape(n_knots * len(by_weight), -1)

    @property
    def _site_stds(self) -> Array:
        sites = self.operator.sites
        return (
            np.ones((0, 1))
            if sites is None
            else np.tile(self.values["site_std"], len(sites))[:, None]
        )

    def _own_log_det(self, values: Values) -> Array:
        """The share of R and of the sites."""
        operator = self.operator
        own = operator.moving.n_weights * np.log(operator.bidiagonal(values)[0]).sum(axis=-1)
        if operator.sites is not None:
            own = own - len(operator.sites) * np.log(values["site_std"]).sum(axis=-1)
        return 2 * own
