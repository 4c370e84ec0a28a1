"""Outputs conditioned on one another."""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from numbers import Integral
from typing import Any

import numpy as np

from .._model.conditional import Conditional
from .._typing import Array, Values
from .dense import DenseDescription
from .units import Units

_PER_EDGE = {"amplitude": 0.0, "radius": np.nan, "shift": np.nan}
"""The parameters of a link, and what their matrices hold where there is none."""


@dataclass(frozen=True, kw_only=True)
class ConditionalField(DenseDescription):
    """It has a mesh only if it has bisquare functions to integrate."""

    interaction: str
    edges: Array
    """Rows (child, parent), with an output's own parents before its children."""

    def build(self) -> Conditional:
        return Conditional(self.nugget.n_outputs, self.edges, self.mesh, self.latitude)

    def field_units(self, units: Units) -> Values:
        return super().field_units(units) | self._link_units(units)

    def as_parameters(self, values: Values) -> Values:
        links = {
            name: values[name][tuple(self.edges.T)].ravel() for name in _PER_EDGE.keys() & values
        }
        return super().as_parameters(values) | links

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        own, edges = super().field_attributes(values, units, covariance), tuple(self.edges.T)
        for name, unit in self._link_units(units).items():
            own[name] = np.full(unit.shape, _PER_EDGE[name])
            own[name][edges] = (
                values.get(name, np.zeros(0)).reshape(unit[edges].shape) * unit[edges]
            )
        return own

    def summary_lines(self) -> list[str]:
        links = ", ".join(f"{parent} -> {child}" for child, parent in self.edges)
        return [f"{self.interaction} interaction; links: {links or 'none'}"]

    def _link_units(self, units: Units) -> Values:
        p, ratio = units.n_outputs, np.outer(units.scale, 1 / units.scale)
        if "bisquare" not in self.interaction:
            return {"amplitude": ratio}
        own = {
            "amplitude": ratio / units.length**units.dimension,
            "radius": np.full((p, p), units.length),
        }
        if self.interaction == "shifted_bisquare":
            own["shift"] = np.full((p, p, units.dimension), units.length)
        return own


def edges_of(parents: Mapping[Any, Any] | None, names: list[str], p: int) -> Array:
    """The argument `parents` as `ConditionalField.edges`; `names` are those of y's columns."""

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
    for child, own in (parents or {}).items():
        graph[position(child)].update(map(position, [own] if np.isscalar(own) else own))
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise ValueError(f"parents has a cycle, {cycle}. Remove one of its links.") from None
    return np.array([(k, parent) for k in order for parent in sorted(graph[k])], int).reshape(-1, 2)
