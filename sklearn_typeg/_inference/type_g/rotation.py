"""Searching the whole circle for the rotations theta.

Only the noises' tails identify a rotation. At a poor angle they look normal, so the gradient has
nothing to follow. Here each angle is held at points round the circle while the other parameters
ascend. The angle's mean gradient there is the slope of the profile log-likelihood, which is then
found by integration (path sampling; Gelman and Meng 1998).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..._model.dependence import pairs
from ..._model.parameters import Space, tangent
from ..._typing import Array
from .stochastic import Ascent, Objective

_ANGLES = 8
"""The number of points in one period at which each angle is held."""
_ITERATIONS = 30
"""The number of iterations of the ascent at each held angle."""

Ascend = Callable[[Objective, int], Ascent]
"""A function that ascends an objective for a given number of iterations, with new chains."""


def with_best_rotations(objective: Objective, ascend: Ascend) -> Objective:
    """The objective, starting from the best of each free angle in turn."""
    for pair in np.flatnonzero(objective.space.parameters["theta"].mask).tolist():
        angles, heights = profile(objective, ascend, pair, _ANGLES, _ITERATIONS)
        theta = objective.space.parameters["theta"].value.copy()
        theta[pair] = angles[heights.argmax()]
        objective = replace(objective, space=objective.space.starting_at({"theta": theta}))
    return objective


def profile(
    objective: Objective, ascend: Ascend, pair: int, count: int, n_iter: int
) -> tuple[Array, Array]:
    """Angles over one period about zero, and the profile log-likelihood less its maximum."""
    period = period_of(objective, pair)
    angles = period * (np.arange(count + 1) / count - 0.5)
    slopes = np.array([_slope(objective, ascend, pair, angle, n_iter) for angle in angles[:-1]])
    slopes = np.append(slopes, slopes[0]) - slopes.mean()  # A full turn ends where it began.
    heights = cumulative_trapezoid(slopes, angles, initial=0)
    return angles, heights - heights.max()


def period_of(objective: Objective, pair: int) -> float:
    """The period of the likelihood in the rotation angle of one `pair` of outputs, in radians.

    Half a turn only changes the signs of mu, and a quarter swaps two noises that are alike.
    """
    parameters, sharing = objective.space.parameters, objective.model.noise.sharing
    both = [int(side[pair]) for side in pairs(len(sharing.laws))]
    mu, eta = parameters["mu"], parameters["eta"]
    if (mu.value * ~mu.mask)[both].any():
        return 2 * np.pi
    alike = sharing.laws[both[0]] == sharing.laws[both[1]] and (mu.mask & eta.mask)[both].all()
    return np.pi / 2 if alike and len(sharing.laws) == 2 else np.pi


def _slope(objective: Objective, ascend: Ascend, pair: int, angle: float, n_iter: int) -> float:
    """The profile log-likelihood's slope in one pair's angle, from an ascent with it held.

    The angle stays a free parameter, so that it has a gradient, but its bounds meet.
    """
    theta = objective.space.parameters["theta"]
    value = np.where(np.arange(len(theta.value)) == pair, angle, theta.value)
    pinned = replace(theta, value=value, lower=value, upper=value)
    space = Space(objective.space.parameters | {"theta": pinned})
    gradient = ascend(replace(objective, space=space), n_iter).gradient
    rates = tangent(space.probe(space.start)["theta"][:, pair])
    return float(gradient @ rates / (rates @ rates))
