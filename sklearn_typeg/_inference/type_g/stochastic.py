"""Stochastic-gradient maximum likelihood for type G fields.

Each iteration takes one Gibbs sweep per replicate, and a Newton-like step along the gradient
given the mixing variables, scaled by a running mean of its information. The estimate is the mean
of the later half of the iterates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._model.field import Field, FieldModel
from ..._model.parameters import Space, tangent
from ..._runtime import Mapper, Workers, child_generator
from ..._threads import together
from ..._typing import Array, Values
from ..gibbs import Chain, sweep_with_trend
from ..newton import bounded_step
from ..posterior import Posterior
from ..score import Score, Tangents
from ..trend import Trend, without_trend
from .draws import SamplerSettings, is_sampled
from .stand_ins import StandIns

_FIELD_TAIL = 1.0
"""The weight of the field's heavy tails in the penalty's `departures`."""
_FIELD_SKEW = 3.0
"""The weight of the field's skewness in `departures`. Its estimate runs away most readily."""
_NUGGET_TAIL = 0.5
"""The weight of the nugget's heavy tails in `departures`. They run away least harmfully."""
_NUGGET_SKEW = 0.5
"""The weight of the nugget's skewness in `departures`."""
_RATE = 0.4
"""The share of a Newton step that each gradient adds.

With `_MOMENTUM` it makes a little under a full step, spread over a few noisy gradients.
"""
_MOMENTUM = 0.5
"""The share of the last step that carries over into the next."""
_LONGEST_STEP = 0.6
"""The largest radius of a step, on the optimiser's scale."""
_SHORTEST_STEP = 0.01
"""The smallest radius of a step, on the optimiser's scale."""
_RECOVERY = 1.05
"""The factor by which a step's radius grows back at each iteration after a retreat."""
_FRESH = 6
"""The number of steps, from the start or a retreat, that all compute the information."""
_REFRESH_EVERY = 5
"""Later steps compute the information once in this many, since it costs as much as a gradient."""
_LEAST_WEIGHT = 0.15
"""The least weight of a new information matrix in the running mean."""
_OVERSHOOT = 4.0
"""The loss of log-likelihood in one step, per parameter, that noise alone does not explain."""
_DAMPING = 0.5
"""A ridge on the information, so that parameters the data say nothing about wander slowly."""
_CHECK_EVERY = 10
"""The number of iterations between checks for convergence."""
PROBES = 2
"""The number of simulated data sets that replace a selected inverse on a large mesh.

Their noise is less than the sampler's.
"""


def departures(model: FieldModel, values: Values) -> Array:
    """The tails' and skewnesses' distances from the Gaussian model, free of units and of the mesh.

    The penalty is ``shrinkage`` times half the sum of their squares. A field's excess kurtosis
    is proportional to kappa^d / eta, and mu^2 / eta is the share that skewness adds to its
    variance; the nugget's are the same with kappa^d = 1.
    """
    noise, nugget = model.noise, model.nugget
    parts = [values["kappa"][..., :0]]
    if noise.outputs:
        eta = values["eta"][..., noise.owner[noise.outputs]]
        volume = (
            model.operator.kappa(values)[..., noise.outputs] ** -model.operator.geometry.dimension
        )
        tail = 1 / np.sqrt(eta * (1 if noise.across_nodes else volume))
        parts += [_FIELD_TAIL * tail, _FIELD_SKEW * values["mu"][..., noise.outputs] / np.sqrt(eta)]
    if nugget.heavy_tailed:
        tail = 1 / np.sqrt(values["nugget_eta"][..., nugget.owner])
        parts += [_NUGGET_TAIL * tail, _NUGGET_SKEW * values["nugget_mu"] * tail]
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class Objective:
    """The penalised log-likelihood, as a function of the free parameters and then beta."""

    model: FieldModel
    space: Space
    shrinkage: float
    restricted: bool = False
    stand_ins: StandIns | None = None
    """The warps and local scale, if any, in which the ascent also finds the likelihood's slopes."""

    def penalty(self, x: Array) -> tuple[Array, Array]:
        """The gradient and Gauss-Newton curvature of the penalty, less the log of any prior."""
        distances = departures(self.model, self.space.probe(x))
        slopes = tangent(distances)
        gradient = (slopes * distances.real).sum(axis=1)
        return (
            self.shrinkage * gradient - self.space.prior_slope,
            self.shrinkage * slopes @ slopes.T,
        )


@dataclass(frozen=True)
class Ascent:
    """The result of `ascend`: the estimates x and beta, their iterates, and the Gibbs chains."""

    x: Array
    beta: Array
    trace: Array
    """All the iterates, shape (chains, iterations, parameters and coefficients)."""
    gradient: Array
    """The gradient in the free parameters, averaged over the later half of the iterations."""
    stand_in_slopes: Array
    """The slopes of any `StandIns`, averaged over the later half of the iterations."""
    converged: bool
    chains: list[list[Chain]]
    """Two or more lists with a chain for each replicate, from which the draws can start."""


class _Path:
    """A sequence of iterates of the ascent, with its own Gibbs chain for each replicate."""

    def __init__(self, objective: Objective, beta: Array, chains: list[Chain]) -> None:
        self.objective, self.chains = objective, chains
        self.iterates: list[Array] = []
        self.slopes: list[Array] = []
        self._size = objective.space.size
        self._position = np.concatenate([objective.space.start, beta])
        self._velocity = np.zeros(len(self._position))
        self.information = np.zeros((len(self._position),) * 2)
        self.curvature = np.eye(len(self._position))
        self._radius, self._since_retreat = _LONGEST_STEP, 0

    def step(self, mapper: Mapper) -> None:
        """Take one iteration, or retreat if the posterior cannot be factorised here."""
        refresh = self._since_retreat < _FRESH or self._since_retreat % _REFRESH_EVERY == 0
        try:
            gradient, information = self._score(mapper, refresh)
        except np.linalg.LinAlgError:
            if not self._velocity.any():
                raise
            self._retreat()
        else:
            self._advance(gradient, information if refresh else None)
        self.iterates.append(self._position)

    def _score(self, mapper: Mapper, refresh: bool) -> tuple[Array, Array]:
        """Sweep each chain, and give the gradient and, with `refresh`, the information."""
        space, (x, beta) = self.objective.space, np.split(self._position, [self._size])
        field = Field(self.objective.model, space.values(x))
        tangents, large = Tangents(field, space.probe(x)), field.model.operator.is_large

        trend: Trend | None = None
        posteriors: list[Any] = [None] * len(self.chains)
        if self.objective.restricted:
            posteriors, trend = sweep_with_trend(self.chains, field, mapper)

        def share(chain: Chain, swept: Posterior | None) -> tuple[Array, Array | float]:
            """The slopes and the information of one replicate, whose chain also advances.

            The next state does not depend on the score, so both are computed at once.
            """
            posterior, _ = together(
                lambda: swept or Posterior(field, chain.observations, chain.mixing),
                lambda: field.prior,
                worthwhile=large,
            )
            mean = posterior.mean(trend.beta if trend else beta)
            score, rng = Score(posterior, mean, tangents), child_generator(chain.rng)
            slopes, information, _ = together(
                lambda: self._slopes(posterior, score, trend.root if trend else None, rng),
                lambda: score.information(with_trend=True) if refresh else 0.0,
                lambda: None if swept else chain.advance(posterior, mean, beta),
                worthwhile=large,
            )
            return slopes, information

        shares = mapper(share, self.chains, posteriors)
        slopes, information = (np.sum(each, axis=0) for each in zip(*shares))
        self.slopes.append(slopes)
        gradient = slopes[: len(self._position)].copy()
        if trend:  # beta has no part in the restricted likelihood; its iterates follow its mean.
            gradient[self._size :] = trend.information @ (trend.beta - beta)
            if refresh:
                precision = self.chains[0].observations.prior[0]
                information[self._size :, self._size :] += np.diag(precision)
                information = block_diag(without_trend(information, self._size), trend.information)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            raise FloatingPointError("The gradient overflowed. Check y for absurd values.")
        return gradient, information

    def _slopes(
        self, posterior: Posterior, score: Score, root: Array | None, rng: np.random.Generator
    ) -> Array:
        """The gradient of one replicate in the free parameters, beta and any stand-ins."""
        model, stand_ins = self.objective.model, self.objective.stand_ins
        probing = model.operator.is_large and is_sampled(model, self.chains)
        slopes = score.sampled_slopes(PROBES, rng, root) if probing else score.slopes(root)
        further = stand_ins.slopes(posterior, score, slopes) if stand_ins else np.zeros(0)
        return np.concatenate([score.gradient(slopes), score.trend_gradient(), further])

    def _advance(self, gradient: Array, information: Array | None) -> None:
        """Take one step, or undo the last if this gradient shows that it overshot."""
        space, free = self.objective.space, slice(self._size)
        x = self._position[free]
        pull, stiffness = self.objective.penalty(x)
        gradient[free] -= pull
        # A few parameters more than there are allows for the noise when there are very few.
        if -gradient @ self._velocity > _OVERSHOOT * (len(gradient) + 3):
            self._retreat()
            return
        if information is not None and self._since_retreat == 0:
            self.information = information

        self.curvature = self.information.copy()
        self.curvature[free, free] += stiffness + _DAMPING * np.eye(self._size)
        # Momentum goes through the same bounds, so that tied parameters stop together.
        push = _RATE * gradient + _MOMENTUM * self.curvature @ self._velocity
        self._velocity = bounded_step(self.curvature, push, x, space, self._radius)
        self._position = self._position + self._velocity
        self._radius = min(_RECOVERY * self._radius, _LONGEST_STEP)
        self._since_retreat += 1
        if information is not None:  # Only now: a scaling that knew the gradient would bias it.
            count = min(self._since_retreat, _FRESH) + self._since_retreat // _REFRESH_EVERY
            weight = max(2 / (count + 1), _LEAST_WEIGHT)
            self.information = self.information + weight * (information - self.information)

    def _retreat(self) -> None:
        """Undo a step that went far past the maximum along its line, and take shorter ones.

        Strongly correlated outputs make narrow, curved valleys, whose information soon goes stale.
        """
        self._position = self._position - self._velocity
        self._radius = max(np.abs(self._velocity[: self._size]).max(initial=0) / 2, _SHORTEST_STEP)
        self._velocity, self._since_retreat = 0 * self._velocity, 0


def ascend(
    objective: Objective,
    beta: Array,
    chains: list[list[Chain]],
    sampler: SamplerSettings,
    workers: Workers,
) -> Ascent:
    """Follow one path for each list of `chains`, until they have all settled in one place."""
    paths = [_Path(objective, beta, path_chains) for path_chains in chains]
    over_paths = len(paths) > len(chains[0])  # Give the threads whichever there are more of.
    outer, inner = (workers.map, map) if over_paths else (map, workers.map)
    converged = len(beta) + objective.space.size == 0  # The iterations then only burn in.
    states = [[chain.mixing for chain in chains[0]]]
    for iteration in range(1, sampler.max_iter + 1):
        workers.tick()
        list(outer(lambda path: path.step(inner), paths))
        if iteration % _CHECK_EVERY == 0:
            states = [*states[-1:], [chain.mixing for chain in chains[0]]]
        if iteration >= sampler.first_check and iteration % _CHECK_EVERY == 0:
            converged = converged or _unsettled(paths) < sampler.tol
            if converged:
                break
    trace = np.array([path.iterates for path in paths])
    x, beta = np.split(trace[:, iteration // 2 :].mean(axis=(0, 1)), [objective.space.size])
    if len(chains) == 1:  # A second chain starts from where the first was a while ago.
        each = zip(chains[0], states[0])
        chains = [*chains, [replace(chain, mixing=state) for chain, state in each]]
    slopes = np.mean([slope for path in paths for slope in path.slopes[len(path.slopes) // 2 :]], 0)
    gradient, _, further = np.split(slopes, [len(x), len(x) + len(beta)])
    return Ascent(x, beta, trace, gradient, further, converged, chains)


def _quarters(trace: Array) -> Array:
    """The last two quarters of each path."""
    length = max(trace.shape[1] // 4, 1)
    return np.concatenate([trace[:, -length:], trace[:, -2 * length :][:, :length]])


def _unsettled(paths: list[_Path]) -> float:
    """The convergence criterion: the log-likelihood gained between the last quarters' means.

    Steps are the gradient over the curvature, so a distance covered in a given number of them tells
    the slope along the way. Between two paths, it is what they would gain by meeting.
    """
    quarters = _quarters(np.array([path.iterates for path in paths]))
    curvature = np.mean([path.curvature for path in paths], axis=0)
    squared = 2 * (np.atleast_2d(np.cov(quarters.mean(axis=1).T)) * curvature).sum()
    return float(squared * (1 - _MOMENTUM) / (_RATE * quarters.shape[1]))


def potential_scale_reduction(trace: Array) -> float:
    """The largest split R-hat of any parameter, over the later half of the paths."""
    quarters = _quarters(trace)
    within, between = quarters.var(axis=1).mean(axis=0), quarters.mean(axis=1).var(axis=0, ddof=1)
    moving = within > 1e-12
    return float(np.sqrt(1 + (between[moving] / within[moving]).max(initial=0)))
