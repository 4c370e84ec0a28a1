"""Maximising a likelihood by bounded Newton steps with the average information."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._model.parameters import Space
from .._typing import Array, Values

_LONGEST_STEP = 1.5
"""The largest trust radius. On the optimiser's log scale it is a factor of 4.5."""
_POOR_STEP = 0.25
"""The usual share of the promised gain below which a trust region shrinks."""
_EARLY_STEPS = 2
"""The number of first steps, which are short and so promise too little."""
_EARLY_OPTIMISM = 8
"""The most log-likelihood left to gain at an early step, in multiples of its promised gain."""
_LATE_OPTIMISM = 3
"""The most log-likelihood left to gain at a later step, in multiples of its promised gain."""
_SECANTS = 4
"""How many recent steps correct the curvature."""
_SHORT_STEP = 0.6
"""The longest step that corrects the curvature. Longer ones average it over too wide a range."""
_LEAST_CURVATURE = 0.2
"""Powell's damping: a secant may lower the curvature along its step to this share, no further."""


class Likelihood(Protocol):
    """A log-likelihood at one point, with the trend's coefficients `beta` profiled out."""

    value: float
    plain: float
    """The plain log-likelihood of the data, whereas `value` may be the restricted one."""
    beta: Array

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and a positive semi-definite stand-in for minus the Hessian."""


@dataclass(frozen=True)
class Maximum:
    """The result of `maximise`: the estimates, with their log-likelihood and information."""

    space: Space
    x: Array
    beta: Array
    value: float
    plain: float
    information: Array
    n_iter: int
    converged: bool
    promised: float
    """The log-likelihood that one more step was expected to gain."""
    point: Likelihood | None = None
    """The likelihood object at x, if it was kept. Its factorisations are large."""

    @property
    def values(self) -> Values:
        return self.space.values(self.x)


def maximise(
    likelihood: Callable[[Array], Likelihood],
    space: Space,
    max_iter: int,
    tol: float,
    tick: Callable[[], object] = lambda: None,
    to_beat: float = -np.inf,
) -> Maximum:
    """Ascend from ``space.start`` until the next step promises less than `tol`.

    `tick` is called once per iteration. The search ends early once it is clear that the value
    will stay below `to_beat`.
    """
    x, radius = space.start, 1.0
    point = likelihood(x)
    value, plain, beta = point.value, point.plain, point.beta
    secants: list[tuple[Array, Array]] = []
    before: tuple[Array, Array] | None = None
    for iteration in range(1, max_iter + 1):
        tick()
        gradient, information = point.derivatives()
        if before is not None:
            step = x - before[0]
            secants = [*secants, (step, before[1] - gradient)][-_SECANTS:]
            secants = secants if np.abs(step).max() < _SHORT_STEP else []
        before, curvature = (x, gradient), _corrected(information, secants)

        while True:
            step = bounded_step(curvature, gradient, x, space, radius)
            promised = gradient @ step - step @ curvature @ step / 2
            optimism = _LATE_OPTIMISM if iteration > _EARLY_STEPS else _EARLY_OPTIMISM
            if not promised > tol or value + optimism * promised < to_beat:
                last = point if point.value == value else None
                return Maximum(
                    space, x, beta, value, plain, information, iteration, True, promised, last
                )
            del point  # Its factorisations are large.
            point = attempt(likelihood, x + step)
            if point.value > value:
                break
            radius = np.abs(step).max() / 4
        achieved = (point.value - value) / promised
        radius = np.abs(step).max() / 2 if achieved < _POOR_STEP else min(2 * radius, _LONGEST_STEP)
        x, value, plain, beta = x + step, point.value, point.plain, point.beta
    return Maximum(space, x, beta, value, plain, information, max_iter, False, promised)


def bounded_step(curvature: Array, gradient: Array, x: Array, space: Space, radius: float) -> Array:
    """The step s that maximises g's - s'Hs / 2 within the space's bounds and `radius`.

    g is the `gradient` and H the `curvature`, and the method is an active set. Any entries after
    those of x have no bounds but the radius.
    """
    size = len(gradient)
    lower, upper = np.full(size, -radius), np.full(size, radius)
    lower[: len(x)] = np.maximum(space.lower - x, -radius)
    upper[: len(x)] = np.minimum(space.upper - x, radius)
    curvature = curvature + np.diag(1e-8 * np.abs(np.diag(curvature)) + 1e-6)
    step, free = np.zeros(size), np.ones(size, bool)
    for _ in range(4 * size):
        slope, move = gradient - curvature @ step, np.zeros(size)
        move[free] = np.linalg.solve(curvature[free][:, free], slope[free])
        limit = np.where(move > 0, upper, lower) - step
        room = np.divide(limit, move, out=np.full(size, np.inf), where=move != 0)
        if room.min() < 1:
            step += room.min() * move
            free[room.argmin()] = False
            continue
        step += move
        inward = np.where(upper - step < step - lower, -1, 1) * (gradient - curvature @ step)
        inward *= ~free & (lower < upper)
        if not inward.max() > 0:
            break
        free[inward.argmax()] = True
    return step


def _corrected(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Mix in the curvature seen along recent steps, by damped BFGS updates.

    When the model is wrong the information is not the Hessian, and alone it converges slowly.
    """
    values, vectors = np.linalg.eigh(information)
    curvature = (vectors * np.abs(values)) @ vectors.T
    for step, change in secants:
        expected = curvature @ step
        modelled, seen = step @ expected, step @ change
        if modelled > 1e-12:
            least = _LEAST_CURVATURE * modelled
            trust = 1.0 if seen > least else (modelled - least) / (modelled - seen)
            change = trust * change + (1 - trust) * expected
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature -= np.outer(expected, expected) / modelled
    return curvature


class _Infeasible:
    """A `Likelihood` of minus infinity, for a covariance that cannot be factorised."""

    value, plain, beta = -np.inf, -np.inf, np.zeros(0)

    def derivatives(self) -> tuple[Array, Array]:
        raise np.linalg.LinAlgError("The covariance is not positive definite here.")


def attempt(likelihood: Callable[[Array], Likelihood], x: Array) -> Likelihood:
    """Evaluate the likelihood at x. Its value is minus infinity if a factorisation fails."""
    try:
        return likelihood(x)
    except np.linalg.LinAlgError:
        return _Infeasible()
