"""The noise that drives a field: K w = mu (v - h) + sqrt(v) z."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Values
from .laws import LAWS, Law
from .operator import Operator

CONSTRUCTIONS = ("G1", "G2", "G3", "G4")
_ETA_INFORMATION = 0.6
"""The Fisher information on log eta in one v: 0.5 if inverse Gaussian, 0.5 to 1 if gamma."""


@dataclass(frozen=True)
class _Variables:
    """Independent mixing variables with one law and ``eta[owner]``.

    Variable i has mean ``size[i]``, and sets v to ``scale[i]`` times itself in ``rows[i]``.
    """

    law: Law
    owner: int
    rows: Array
    size: Array
    scale: Array

    def of(self, v: Array) -> Array:
        """The values of these mixing variables, read from the v of every row of K."""
        return v[self.rows[:, 0]] / self.scale[:, 0]


@dataclass(frozen=True)
class Sharing:
    """The laws of the outputs' noises, and which of them share a mixing variable.

    G1 has one variable in all, G2 one per output, G3 one per node, and G4 one per node and output.
    """

    laws: tuple[str, ...]
    construction: str = "G4"

    @property
    def across_nodes(self) -> bool:
        """Whether all nodes share a mixing variable, as in G1 and G2."""
        return self.construction in ("G1", "G2")

    @property
    def outputs(self) -> list[int]:
        """The indices of the outputs whose noise is not Gaussian."""
        return [k for k, law in enumerate(self.laws) if LAWS[law] is not None]

    @property
    def sets(self) -> list[list[int]]:
        """The non-Gaussian outputs, grouped by the mixing variable that they share."""
        together = self.construction in ("G1", "G3") and self.outputs
        return [self.outputs] if together else [[k] for k in self.outputs]

    @property
    def owner(self) -> Array:
        """For each output, the entry of `eta` that it uses."""
        owner = np.arange(len(self.laws))
        for outputs in self.sets:
            owner[outputs] = outputs[0]
        return owner


class DrivingNoise:
    """The noise in each row of K. Rows of Gaussian outputs, and of further fields, keep v = h."""

    def __init__(self, operator: Operator, sharing: Sharing, floor: float = 0.0) -> None:
        """Group the rows of K by mixing variable. `floor` raises any non-zero `Law.floor`."""
        p, self.h, laws = operator.n_outputs, operator.h, sharing.laws
        self.across_nodes, self.outputs = sharing.across_nodes, sharing.outputs
        self.sharing, self.owner = sharing, sharing.owner
        self._variables: list[_Variables] = []
        self._row_output, self._floor = np.full(len(self.h), -1), np.zeros(len(self.h))
        for outputs in sharing.sets:
            law, rows = LAWS[laws[outputs[0]]], p * operator.driven_nodes[:, None]
            assert law is not None
            rows = rows + outputs
            self._row_output[rows] = outputs
            if self.across_nodes:
                rows, size = rows.reshape(1, -1), np.ones(1)
            else:
                share = law.floor and max(law.floor, floor)
                size, self._floor[rows] = self.h[rows[:, 0]], share * self.h[rows]
            scale = self.h[rows] / size[:, None]
            self._variables.append(_Variables(law, outputs[0], rows, size, scale))

    @property
    def is_sparse(self) -> bool:
        """Whether most mixing variables v may be all but zero, as they are in GAL noise."""
        return bool(self._floor.any())

    @property
    def identifies_rotation(self) -> bool:
        """Whether rotating the outputs' noises changes their law, so that theta is identifiable.

        Normal noises are unchanged by a rotation.

        Noises that all share one variable would only have their mu rotated.
        """
        return len(self.outputs) > 0 and len(self.sharing.sets[0]) < len(self.owner)

    @property
    def single_rows(self) -> Array:
        """The rows of K whose mixing variable is shared with no other row."""
        single = [group.rows[:, 0] for group in self._variables if group.rows.shape[1] == 1]
        return np.concatenate([np.zeros(0, int), *single])

    def single_priors(self, values: Values, rows: Array) -> Array:
        """The priors of the mixing variables of `rows`, some `single_rows`, as a `Law.table`."""
        table = np.empty((len(rows), 7))
        for group in self._variables:
            in_group, eta = self._row_output[rows] == group.owner, values["eta"][group.owner]
            h, floor = self.h[rows[in_group]], self._floor[rows[in_group]]
            table[in_group] = group.law.table(eta, h, values["mu"][group.owner], floor)
        return table

    def skew(self, mu: Array) -> Array:
        """The skewness mu of each row of K, along the last axis. It is zero in Gaussian rows."""
        return mu[..., self._row_output] * (self._row_output >= 0)

    def moments(self, values: Values, v: Array) -> tuple[Array, Array]:
        """The mean and variance of the noise given v."""
        if not self.outputs:
            return np.zeros(len(v)), v
        return self.skew(values["mu"]) * (v - self.h), v + self._floor

    def skew_variance(self, values: Values) -> Array:
        """The p x p covariance of the outputs' skew terms mu (v - h), for h = 1."""
        p = len(self.owner)
        if not self.outputs:
            return np.zeros((p, p))
        scaled = values["mu"] / np.sqrt(values["eta"][self.owner])
        return np.outer(scaled, scaled) * (self.owner[:, None] == self.owner)

    def sample(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw the mixing variables v from their prior."""
        v = self.h.copy()
        for group in self._variables:
            drawn = group.law.sample(values["eta"][group.owner], group.size, rng)
            v[group.rows] = drawn[:, None] * group.scale
        return v

    def sample_noise(self, values: Values, v: Array, rng: np.random.Generator) -> Array:
        """Draw the noise given v."""
        mean, variance = self.moments(values, v)
        return mean + np.sqrt(variance) * rng.standard_normal(len(v))

    def sample_given(
        self, values: Values, v: Array, noise: Array, rng: np.random.Generator
    ) -> Array:
        """Update v given the noise K w (Bolin and Wallin 2020, Example 3)."""
        v = v.copy()
        for group in self._variables:
            eta, mu = values["eta"][group.owner], values["mu"][self._row_output[group.rows]]
            xi = noise[group.rows] + mu * self.h[group.rows]
            if group.law.floor and not self.across_nodes:
                xi = self._without_floor(group, eta, mu, v[group.rows], xi, rng)
            a, b = (mu**2 * group.scale).sum(axis=1), (xi**2 / group.scale).sum(axis=1)
            drawn = group.law.sample_given(eta, group.size, group.rows.shape[1], a, b, rng)
            v[group.rows] = drawn[:, None] * group.scale
        return v

    def eta_effects(self, values: Values, v: Array) -> tuple[Array, Array, Array]:
        """How each log eta enters the gradient: dv / d log eta, a score, and its information.

        The first has shape (p, rows). The data say little about one node's variable, so there v
        moves with eta at a fixed quantile, and the gradient has little Monte Carlo noise. The data
        pin down a variable that all nodes share, so that v is held and eta acts through its
        density.
        """
        p = len(self.owner)
        drift, score, information = np.zeros((p, len(v))), np.zeros(p), np.zeros(p)
        for group in self._variables:
            mixing, eta = group.of(v), values["eta"][group.owner]
            if self.across_nodes:
                score[group.owner] = group.law.score(mixing, eta, group.size).sum()
                information[group.owner] = _ETA_INFORMATION
            else:
                drift[group.owner, group.rows] = group.law.drift(mixing, eta, group.size)[:, None]
        return drift, score, information

    def log_characteristic(self, values: Values, t: Array, volume: Array) -> Array:
        """The noise's log characteristic function, log E exp(i sum of t times the noise).

        t has shape (m, regions, p), and `volume` is the size of each region.
        """
        mu = values.get("mu", 0.0)
        exponents = t**2 / 2 - 1j * mu * t
        gaussian = np.delete(exponents, self.outputs, axis=-1).sum(axis=-1)
        result = -(gaussian + 1j * (mu * t).sum(axis=-1)) @ volume
        for group in self._variables:
            s, eta = (
                exponents[..., self.owner == group.owner].sum(axis=-1),
                values["eta"][group.owner],
            )
            if self.across_nodes:
                result += group.law.log_laplace(s @ volume, eta)
            else:
                result += group.law.log_laplace(s, eta) @ volume
        return result

    def _without_floor(
        self,
        group: _Variables,
        eta: float,
        mu: Array,
        v: Array,
        xi: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw xi = K w + mu h less the noise that the floor adds. Given that, v is GIG again.

        A Gibbs step moves a v far below the floor very slowly, so a Metropolis step from the
        prior comes first.
        """
        floor = self._floor[group.rows]

        def misfit(v: Array) -> Array:
            return (np.log(v + floor) + (xi - mu * v) ** 2 / (v + floor)).sum(axis=1) / 2

        proposal = group.law.sample(eta, group.size, rng)[:, None]
        accepted = misfit(proposal) - misfit(v) < rng.standard_exponential(len(v))
        v = np.where(accepted[:, None], proposal, v)
        share = v / (v + floor)
        return mu * v + share * (xi - mu * v) + np.sqrt(share * floor) * rng.normal(size=v.shape)
