"""The conditional model of Cressie and Zammit-Mangion: each output depends on its parent outputs.

`ConditionalField` declares the model, and `Conditional` computes its covariances.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import product
from math import gamma, pi
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._mesh import Elements, Triangulation
from .._model.dense import MaternMatrices, displaced
from .._model.units import Units
from .._typing import Array, Values
from .dense import DenseField

_PER_EDGE = {"amplitude": 0.0, "radius": np.nan, "shift": np.nan}
"""The parameters of a link from a parent to a child, and the value that each one's fitted matrix
holds where two outputs have no link."""


@dataclass(frozen=True, kw_only=True)
class ConditionalField(DenseField):
    """The main field of `ConditionalMaternRegressor`, whose covariance is `Conditional`.

    It has a mesh only if it has bisquare functions to integrate.
    """

    name = "conditional"

    interaction: str
    """The form of the function that links a parent to a child: one of `INTERACTIONS`."""
    edges: Array
    """The links, as rows (child, parent). An output's links to its parents come before the links
    from its children."""

    @property
    def has_independent_outputs(self) -> bool:
        return self.interaction == "none"

    def of_output(self, k: int) -> Self:
        return replace(self, n_outputs=1)

    def build(self) -> "Conditional":
        return Conditional(self.n_outputs, self.edges, self.mesh, self.latitude)

    def units(self, units: Units) -> Values:
        return super().units(units) | self._link_units(units)

    def as_parameters(self, values: Values) -> Values:
        links = {
            name: values[name][tuple(self.edges.T)].ravel() for name in _PER_EDGE.keys() & values
        }
        return super().as_parameters(values) | links

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        attributes, edges = super().field_attributes(values, units, covariance), tuple(self.edges.T)
        for name, unit in self._link_units(units).items():
            attributes[name] = np.full(unit.shape, _PER_EDGE[name])
            attributes[name][edges] = (
                values.get(name, np.zeros(0)).reshape(unit[edges].shape) * unit[edges]
            )
        return attributes

    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        links = [f"{outputs[child]} depends on {outputs[parent]}" for child, parent in self.edges]
        return [
            f"The function that links the outputs (interaction) is {self.interaction!r}.",
            f"In this model {', '.join(links) or 'no output depends on another'}.",
        ]

    def _link_units(self, units: Units) -> Values:
        """The user's value of one internal unit of each link parameter, by child and parent."""
        p, ratio = units.n_outputs, np.outer(units.scale, 1 / units.scale)
        if "bisquare" not in self.interaction:
            return {"amplitude": ratio}
        link_units = {
            "amplitude": ratio / units.length**units.dimension,
            "radius": np.full((p, p), units.length),
        }
        if self.interaction == "shifted_bisquare":
            link_units["shift"] = np.full((p, p, units.dimension), units.length)
        return link_units


def edges_of(parents: Mapping[Any, Any] | None, names: list[str], p: int) -> Array:
    """Convert the argument `parents` to `ConditionalField.edges`; `names` are y's column names."""

    def position(output: Any) -> int:
        if isinstance(output, str) and output in names:
            return names.index(output)
        if isinstance(output, Integral) and 0 <= int(output) < p:
            return int(output)
        raise ValueError(
            f"parents refers to output {output!r}, but the outputs are {names or list(range(p))}."
        )

    if not isinstance(parents, Mapping | None):
        raise ValueError(f"parents must be a dict such as {{1: [0]}}; got {parents!r}.")
    graph: dict[int, set[int]] = {k: set(range(k) if parents is None else ()) for k in range(p)}
    for child, listed in (parents or {}).items():
        graph[position(child)].update(map(position, [listed] if np.isscalar(listed) else listed))
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise ValueError(f"parents has a cycle, {cycle}. Remove one of its links.") from None
    return np.array([(k, parent) for k in order for parent in sorted(graph[k])], int).reshape(-1, 2)


INTERACTIONS = ("none", "pointwise", "bisquare", "shifted_bisquare")


class Conditional:
    """The `Covariance` of x_q(s) = sum over parents r of int b_qr(v - s) x_r(v) dv + e_q(s).

    The e_q are independent Matérn fields. `edges` has a row (child, parent) for each entry of
    `amplitude`, `radius` and `shift`, and lists an output's parents before its children. Without a
    mesh, b is amplitude times a point mass. With a mesh, b is the bisquare function amplitude (1 -
    |lag - shift|^2 / radius^2)^2, and the integral is a sum over the nodes.
    """

    def __init__(
        self, n_outputs: int, edges: Array, mesh: Triangulation | None, latitude: float | None
    ) -> None:
        self._p, self._edges, self.mesh, self.latitude = n_outputs, edges, mesh, latitude
        self._matern = MaternMatrices()
        if mesh is not None:
            self._nodes, self._volumes = KDTree(mesh.points), Elements(mesh).h

    def between(self, values: Values, first: Array, second: Array) -> Array:
        p = self._p
        covariance = np.zeros((len(first), p, len(second), p))
        if self.mesh is None:
            for k, column in enumerate((self._pointwise(values) * values["sigma"]).T):
                correlation = self._own(values, k, first, second)
                for i, j in product(np.flatnonzero(column).tolist(), repeat=2):
                    covariance[:, i, :, j] += column[i] * column[j] * correlation
            return covariance

        nodes, left = self.mesh.points, self._loadings(values, first)
        right = left if second is first else self._loadings(values, second)
        for k in range(p):
            variance = values["sigma"][k] ** 2
            covariance[:, k, :, k] += variance * self._own(values, k, first, second)
            for i, loading in left[k].items():
                loading, other = variance * loading, variance * right[k][i]
                covariance[:, i, :, k] += loading @ self._own(values, k, nodes, second)
                covariance[:, k, :, i] += (other @ self._own(values, k, nodes, first)).T
                smoothed = (loading @ self._own(values, k, nodes, nodes)).T
                for j, other in right[k].items():
                    covariance[:, i, :, j] += (other @ smoothed).T
        return covariance

    def variances(self, values: Values, points: Array) -> Array:
        variances = np.tile(values["sigma"] ** 2, (len(points), 1))
        if self.mesh is None:
            return variances @ self._pointwise(values).T ** 2
        for k, loadings in enumerate(self._loadings(values, points)):
            for i, loading in loadings.items():
                smoothed = loading @ self._own(values, k, self.mesh.points, self.mesh.points)
                variances[:, i] += values["sigma"][k] ** 2 * loading.multiply(smoothed).sum(axis=1)
        return variances

    def outside(self, points: Array) -> int:
        return 0 if self.mesh is None else int((~self.mesh.locate(points).inside).sum())

    def _own(self, values: Values, k: int, first: Array, second: Array) -> Array:
        """The correlation matrix of the independent field e_k between two sets of points."""
        return self._matern(first, second, values["kappa"][k], values["nu"][k])

    def _pointwise(self, values: Values) -> Array:
        """The p x p matrix M for which x = M e, when the interactions are pointwise."""
        mixing = np.eye(self._p)
        for (child, parent), amplitude in zip(self._edges, values["amplitude"]):
            mixing[child] += amplitude * mixing[parent]
        return mixing

    def _loadings(self, values: Values, points: Array) -> list[dict[int, sparse.csr_array]]:
        """The matrices that carry each e_k at the mesh's nodes to its descendants at `points`.

        Entry [k][i] belongs to descendant i of output k, and has shape (points, nodes).
        """
        loadings: list[dict[int, sparse.csr_array]] = [{} for _ in range(self._p)]

        def descend(output: int, parent: int, matrix: sparse.csr_array) -> None:
            loadings[parent][output] = loadings[parent].get(output, 0) + matrix
            for edge in np.flatnonzero(self._edges[:, 0] == parent).tolist():
                onward = self._interaction(values, edge, self._nodes.data)
                descend(output, self._edges[edge, 1], matrix @ onward)

        for edge, (child, parent) in enumerate(self._edges):
            descend(child, parent, self._interaction(values, edge, points))
        return loadings

    def _interaction(self, values: Values, edge: int, points: Array) -> sparse.csr_array:
        """One edge's bisquare function b times the nodes' volumes, shape (points, nodes)."""
        radius, shift = values["radius"][edge], values["shift"].reshape(len(self._edges), -1)[edge]
        centres = KDTree(displaced(points, shift, self.latitude))
        pairs = centres.sparse_distance_matrix(self._nodes, radius, output_type="ndarray")
        weights = (1 - (pairs["v"] / radius) ** 2) ** 2 * self._volumes[pairs["j"]]
        entries = values["amplitude"][edge] * weights, (pairs["i"], pairs["j"])
        return sparse.csr_array(entries, (len(points), len(self._volumes)))


def bisquare_volume(radius: Array | float, dimension: int) -> Array | float:
    """The integral of a bisquare function of amplitude one."""
    return 2 * pi ** (dimension / 2) / gamma(3 + dimension / 2) * radius**dimension
