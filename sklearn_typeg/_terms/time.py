"""Time: an autoregression of the field, on the mesh or at the data's own sites and times."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._mesh.reference import Network, ReferenceSet, Scattered
from .._mesh.time_steps import steps_of
from .._model.choice import Choice, estimate
from .._model.operator import Operator
from .._model.parameters import Parameter, Parameters
from .._model.separable import Separable, pace_of
from .._model.units import Units
from .._typing import Array, Values
from .nearest_neighbours import NearestNeighbours, SeparableSum, WithLevels
from .term import Situation

_SHORTEST, _STARTING = 0.3, 5
"""The range's bound, at which steps are as good as independent, and its start; in typical steps."""
_LONGEST_ON_A_MESH, _LONGEST = 100, 1e6
"""In durations of the data. At the second even precise data are as good as static."""
_SLOW = 1e-3
"""Of the pace: for what lasts, time only settles which of a site's visits are nearest."""
IN_TIME = "the field is in time"
"""Why a long-range field is not tried, nor on a mesh a smoother field. There either would multiply
a cost that is the cube of the mesh's size."""


def time_range_parameter(situation: Situation, shortest: float = _SHORTEST) -> Parameter:
    """Its bound is `shortest` typical steps."""
    assert situation.times is not None
    if isinstance(situation.nodes, Network):
        steps = situation.nodes.steps
    else:
        steps = steps_of(situation.times, situation.points, situation.n_replicates)
    finest = np.unique(situation.nodes.node_times) if situation.nodes else steps
    gap, least = (np.median(np.diff(x)) for x in (steps, finest))
    longest = _LONGEST if situation.nodes else _LONGEST_ON_A_MESH
    return Parameter(np.array([_STARTING * gap]), shortest * min(gap, least), longest)


@dataclass(frozen=True, kw_only=True)
class Time(Choice):
    """An autoregression of the main field through time."""

    name = "time"
    meaning = "the field is autoregressive in time"

    meshless: bool = False
    """Whether its weights are at the data's own sites and times, and not on a mesh."""
    wanted: bool | None = True
    steps: Array | None = estimate()
    """The time steps of a field on a mesh."""
    nodes: ReferenceSet | None = estimate()
    pace: float = estimate(1.0)
    """The distance that one unit of time is worth, when neighbours are chosen. It follows the
    fit to within a factor of two."""
    volume: float = estimate(1.0)
    """The h of each node's noise: kappa^-d at the start, so that eta has its usual size."""
    n_sampled: int = estimate(0)
    """The number of values that the parameters were estimated from, if not all."""
    cuts: Array | None = estimate()
    margin: float = estimate(0.0)
    """The times that part any stretches, and how far beyond them each also sees the data."""

    def units(self, units: Units) -> Values:
        return {"time_range": np.array(units.duration)}

    def as_parameters(self, values: Values) -> Values:
        return {k: np.atleast_1d(x) if k.endswith("time_range") else x for k, x in values.items()}

    def added(self, situation: Situation) -> Self:
        """The choice with its steps, or with its nodes if it has no mesh."""
        assert situation.times is not None
        if self.meshless:
            scales = situation.initial.range_ / np.sqrt(8 * situation.nu)
            volume = float(np.exp(np.log(scales).mean()) ** situation.mesh.dimension)
            return replace(self, used=True, nodes=situation.nodes, volume=volume)
        steps = steps_of(situation.times, situation.points, situation.n_replicates)
        return replace(self, used=True, steps=steps)

    def parameters(self, situation: Situation) -> Parameters:
        return {"time_range": time_range_parameter(situation)}

    def adapted_to(self, values: Values) -> Self | None:
        """The choice with the pace of these estimates, or None if it suits them as it is."""
        if not isinstance(self.nodes, Scattered):
            return None
        pace = max(pace_of(values), self.nodes.spacing)  # A slower one changes no neighbours.
        return replace(self, pace=pace) if abs(np.log2(pace / self.pace)) > 1 else None

    def by_neighbours(self, main: Operator, terms: list[Separable], dependence: str) -> Operator:
        """The whole model. What lasts has its own weights in a network, whose sites recur."""
        nodes, moving = self.nodes, [term for term in terms if term.time_range]
        lasting = [term for term in terms if not term.time_range]
        assert nodes is not None

        def field(nodes: ReferenceSet, covariance: SeparableSum) -> NearestNeighbours:
            in_place = any(x.kappa == np.inf or not x.time_range for x in covariance.terms)
            paces = [self.pace, *[_SLOW * self.pace] * in_place]
            return NearestNeighbours(main, nodes, covariance, paces, self.volume)

        if not (lasting and isinstance(nodes, Network)):
            return field(nodes, SeparableSum(terms, dependence))
        tied = "diagonal" if dependence == "diagonal" else "triangular"
        levels = field(nodes.lasting, SeparableSum(lasting, tied, "lasting_rho"))
        return WithLevels(field(nodes, SeparableSum(moving, dependence)), [levels])

    def stretch(self, number: int) -> Self:
        """One of those between the `cuts`, with its margins."""
        assert self.nodes is not None and self.cuts is not None
        first, last = np.r_[-np.inf, self.cuts, np.inf][number : number + 2]
        nodes = self.nodes.between(first - self.margin, last + self.margin)
        return replace(self, nodes=nodes, cuts=None)

    def traced(self, values: Values, units: Units) -> Values:
        return {"time_range": values["time_range"][..., 0][()] * units.duration}

    def summary_line(self) -> str:
        if self.nodes is None:
            assert self.steps is not None
            return f"time: autoregressive, over {len(self.steps)} steps"
        line = f"time: {self.nodes}"
        if self.cuts is not None:
            line += f", in {len(self.cuts) + 1} stretches"
        if self.n_sampled:
            line += f"; the Gaussian parameters are from {self.n_sampled:,} values"
        return line
