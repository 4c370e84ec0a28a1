"""Time: an autoregression of the field, on the mesh or at the data's own sites and times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._mesh import Discretisation
from .._mesh.reference import Network, ReferenceSet, Scattered
from .._mesh.time_steps import steps_of
from .._model.choice import Choice, estimate
from .._model.dependence import unrotated
from .._model.operator import Operator
from .._model.parameters import Parameter, Parameters
from .._model.separable import pace_of
from .._model.units import Units
from .._typing import Array, Values
from .nearest_neighbours import NearestNeighbours, SeparableSum, WithLevels
from .term import Situation

_SHORTEST = 0.3
"""The time range's lower bound, in typical time steps. There the steps are as good as
independent."""
_STARTING = 5
"""The time range's starting value, in typical time steps."""
_LONGEST_ON_A_MESH = 100
"""The time range's upper bound for a field on a mesh, in durations of the data."""
_LONGEST = 1e6
"""The time range's upper bound for a field without a mesh, in durations of the data. There even
precise data are as good as static."""
_SLOW = 1e-3
"""The factor on `Time.pace` that finds neighbours for terms that are constant in time or belong to
one site. For them, time only settles which of a site's visits are nearest."""
IN_TIME = "the model is spatio-temporal"
"""The summary's reason why a model with time tries no long-range field, nor on a mesh a smoother
field. On a mesh, either would multiply a cost that is the cube of the mesh's size."""


def time_range_parameter(situation: Situation, shortest: float = _SHORTEST) -> Parameter:
    """The start and bounds of a time range, whose lower bound is `shortest` typical time steps."""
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
    """Whether the field's weights are at the data's sites and times, and not on a mesh."""
    wanted: bool | None = True
    steps: Array | None = estimate()
    """The time steps of a field on a mesh."""
    nodes: ReferenceSet | None = estimate()
    """The sites and times that carry the weights of a field without a mesh."""
    pace: float = estimate(1.0)
    """The distance that one unit of time is worth, when neighbours are chosen. It follows the
    fit to within a factor of two."""
    volume: float = estimate(1.0)
    """The h of each node's noise: kappa^-d at the start, so that eta has its usual size."""
    n_sampled: int = estimate(0)
    """The number of values that the parameters were estimated from, if not all."""
    cuts: Array | None = estimate()
    """The times that cut a long series into stretches; None if it is factorised whole."""
    margin: float = estimate(0.0)
    """How far in time beyond its cuts each stretch also uses the data."""

    def units(self, units: Units) -> Values:
        return {"time_range": np.array(units.duration)}

    def as_parameters(self, values: Values) -> Values:
        return {k: np.atleast_1d(x) if k.endswith("time_range") else x for k, x in values.items()}

    def added(self, situation: Situation) -> Self:
        """A copy with the time steps of a field on a mesh, or the nodes of a field without one."""
        assert situation.times is not None
        if self.meshless:
            scales = situation.initial.range_ / np.sqrt(8 * situation.nu)
            volume = float(np.exp(np.log(scales).mean()) ** situation.dimension)
            return replace(self, used=True, nodes=situation.nodes, volume=volume)
        steps = steps_of(situation.times, situation.points, situation.n_replicates)
        return replace(self, used=True, steps=steps)

    def parameters(self, situation: Situation) -> Parameters:
        return {"time_range": time_range_parameter(situation)}

    def adapted_to(self, values: Values) -> Self | None:
        """A copy with the `pace` that these estimates imply, or None if the present pace will
        do."""
        if not isinstance(self.nodes, Scattered):
            return None
        pace = max(pace_of(values), self.nodes.spacing)  # A slower pace changes no neighbours.
        return replace(self, pace=pace) if abs(np.log2(pace / self.pace)) > 1 else None

    def by_neighbours(
        self,
        discretisation: Discretisation,
        whole: SeparableSum,
        scale: Callable[[Array], Array] | None,
    ) -> Operator:
        """The nearest-neighbour operator of the covariance `whole`, with any local `scale`.

        In a network, whose sites recur, the terms that are constant in time get separate weights:
        one for each site.
        """
        nodes, spatial = self.nodes, [term for term in whole.terms if not term.time_range]
        assert nodes is not None

        def field(nodes: ReferenceSet, covariance: SeparableSum) -> NearestNeighbours:
            in_place = any(x.kappa == np.inf or not x.time_range for x in covariance.terms)
            paces = [self.pace, *[_SLOW * self.pace] * in_place]
            return NearestNeighbours(discretisation, nodes, covariance, paces, self.volume, scale)

        if not (spatial and isinstance(nodes, Network)):
            return field(nodes, whole)
        levels = SeparableSum(spatial, whole.n_outputs, unrotated(whole.dependence), "lasting_rho")
        moving = replace(whole, terms=[term for term in whole.terms if term.time_range])
        return WithLevels(field(nodes, moving), [field(nodes.lasting, levels)])

    def stretch(self, number: int) -> Self:
        """A copy with only the nodes of stretch `number` between the `cuts`, and of its margins."""
        assert self.nodes is not None and self.cuts is not None
        first, last = np.r_[-np.inf, self.cuts, np.inf][number : number + 2]
        nodes = self.nodes.between(first - self.margin, last + self.margin)
        return replace(self, nodes=nodes, cuts=None)

    def traced(self, values: Values, units: Units) -> Values:
        return {"time_range": values["time_range"][..., 0][()] * units.duration}

    def summary_line(self, outputs: Sequence[str]) -> str:
        line = "The field is autoregressive in time (time)"
        if self.nodes is None:
            assert self.steps is not None
            return f"{line}, over {len(self.steps)} steps."
        line += f", and is fitted to {self.nodes}."
        if self.cuts is not None:
            line += f" The period is cut into {len(self.cuts) + 1} overlapping stretches."
        if self.n_sampled:
            line += f" The Gaussian parameters are estimated from {self.n_sampled:,} of the values."
        return line
