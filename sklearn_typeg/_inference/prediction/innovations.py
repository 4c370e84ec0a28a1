"""The noise that drives a nearest-neighbour field beyond its nodes, with its type G tails."""

from functools import cached_property

import numpy as np

from ..._model.field import Field
from ..._model.laws import LAWS
from ..._model.nearest_neighbours import NearestNeighbours
from ..._model.nugget import Nugget
from ..._model.separable import substitute
from ..._typing import Array

_PROBES = 8
"""Nodes whose make-up stands for that of any row."""


class Innovations:
    """Each is mu (v - h) + sqrt(v) z over its standard deviation. What lasts is Gaussian."""

    def __init__(self, component: NearestNeighbours, field: Field) -> None:
        self._component, self._values, noise = component, field.values, field.model.noise
        self._root = np.linalg.inv(component.law.mixing(field.values))
        self._laws, self._owner = noise.sharing.laws, noise.owner
        self._outputs = noise.outputs if component.moves and not noise.across_nodes else []
        own = field.noise_covariance if component.moves else np.eye(len(self._root))
        self.variance = np.diag(self._root @ own @ self._root.T)
        """Of each output's noise, over that of Gaussian noise."""

    def sample(self, n: int, count: int, rng: np.random.Generator) -> Array:
        """Shape (p, n, count), correlated as the outputs are."""
        noise = rng.standard_normal((len(self._root), n * count))
        for k in self._outputs:
            law, (eta, mu) = LAWS[self._laws[k]], self._shape(k, 1)
            assert law is not None
            u = law.sample(eta, np.ones(n * count), rng)
            noise[k] = (mu * (u - 1) + np.sqrt(u) * noise[k]) / np.sqrt(1 + mu**2 / eta)
        return (self._root @ noise).reshape(len(noise), n, count)

    def mixture(self, variance: Array, count: int) -> tuple[Array, Array] | None:
        """Normals that mix to errors of variance one, shape (n, p, count); None if one would do.

        An error of this kriging `variance` is a sum of innovations. It gets the NIG law of as
        many equal ones as have the same kurtosis.
        """
        if not self._outputs:
            return None
        means, variances = np.zeros((*variance.shape, count)), np.ones((*variance.shape, count))
        for k in self._outputs:
            logs = np.mean([np.interp(variance[:, k], *one) for one in self._make_up[k]], axis=0)
            levels, level = np.unique(np.round(2 * logs) / 2, return_inverse=True)
            for number, size in enumerate(np.exp(levels)):
                eta, mu = self._shape(k, size)
                shape = {
                    "nugget_std": (1 + mu**2 / eta) ** -0.5,
                    "nugget_mu": mu,
                    "nugget_eta": eta,
                }
                law = {name: np.array([x]) for name, x in shape.items()}
                own = Nugget(1, heavy_tailed=True).components(law, count)
                means[level == number, k], variances[level == number, k] = own
        return means, variances

    def _shape(self, k: int, size: float) -> tuple[float, float]:
        """eta and mu of a sum of so many innovations, as they would be for h = 1."""
        h = size * self._component.volume
        return h * self._values["eta"][self._owner[k]], np.sqrt(h) * self._values["mu"][k]

    @cached_property
    def _make_up(self) -> list[list[tuple[Array, Array]]]:
        """For each output and probe: the variance that ever more of a node's latest innovations
        give it, and the logarithm of their effective number."""
        own, found = self._component, []
        latest = min(len(own.nodes.sites), len(own.nodes))
        probes = len(own.nodes) - 1 - np.arange(_PROBES) * latest // _PROBES
        for weights in own.weights(self._values):
            loads = np.zeros((len(own.nodes), _PROBES))
            loads[probes, np.arange(_PROBES)] = 1
            substitute(own.sets, own.alike, weights, loads, True)
            squares = (loads[probe::-1, j] ** 2 for j, probe in enumerate(probes))
            sums = ((np.cumsum(x), np.cumsum(x**2)) for x in squares)
            found.append([(second, np.log(second**2 / fourth)) for second, fourth in sums])
        return found
