"""The likelihood of the interactions' kernel, and each factor's relevance at its maximum.

The kernel K is known between every row and m of them, the *centres*, which is the subset of
regressors of Silverman (1985). The interactions are K a, where a has the precision K_mm / size. The
pilot's covariance is held but for its scale, and the additive terms are integrated out.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from ..._typing import Array
from ..trend import inverse_and_log_det

_SPREAD = 1.5
"""The prior standard deviation of a factor's log relevance about the mean of them all."""
_JITTER = 1e-4
"""The ridge on the kernel among the centres, which categories would make singular."""
_ROUNDING = 1e-9
"""The variance of whitened errors that counts as none, as where y is constant."""
_FIRST_SIZE = 0.2
"""The starting variance of the interactions, where the pilot's values have a variance of one."""
_LOG_RELEVANCES, _LOG_SIZES = (-8, 1), (-8, 8)
_ROUGHLY = {"maxfun": 25, "gtol": 0.3, "ftol": 2e-3}
"""The optimiser's stopping rule. A relevance that is a little off costs next to nothing."""


def kernel_of(relevance: Array, kernels: Iterable[Array]) -> Array:
    """The sum of all products of two or more factors' `kernels`, each times its `relevance`."""
    singles = products = np.zeros((), np.float32)
    for weight, kernel in zip(relevance.tolist(), kernels):
        one = weight * kernel
        products, singles = products + one * (singles + products), singles + one
    return np.asarray(products, float)


@dataclass(frozen=True)
class Leftover:
    """What the field leaves of one output, as whitened errors with the additive terms' part."""

    whitening: sparse.csr_array
    errors: Array
    additive: Array
    """Z R, where the additive terms' whitened columns Z have the posterior covariance R R'."""
    known: float = 0.0
    """The part of the errors' variance that is known, as under a link. No term can explain it."""

    def scaled(self, squares: float) -> tuple[float, float]:
        """The errors' likeliest variance, given their sum of `squares`, and its log-likelihood."""
        n = len(self.errors)
        variance = max(squares / n, self.known, _ROUNDING)
        return variance, -float(n * np.log(variance) + squares / variance) / 2

    def left(self, whitened: Array) -> Array:
        """Whitened columns, less what the additive terms would fit of them."""
        return whitened - self.additive @ (self.additive.T @ whitened)

    def information(self, columns: Array) -> Array:
        """The information on the coefficients of further `columns`."""
        whitened = self.whitening @ columns
        return np.asarray(whitened.T @ self.left(whitened))


class _KernelRegression:
    """A `Leftover` regressed on the columns `kernel`, under a prior `precision`."""

    def __init__(self, leftover: Leftover, kernel: Array, precision: Array) -> None:
        self._whitening, columns = leftover.whitening, leftover.whitening @ kernel
        self._left, self._errors = leftover.left(columns), leftover.left(leftover.errors)
        self._prior, log_det = inverse_and_log_det(precision)
        self._covariance, log_det_given = inverse_and_log_det(precision + columns.T @ self._left)
        self._weights = self._covariance @ (self._errors @ columns)
        squares = float(leftover.errors @ self._errors)
        explained = float(self._errors @ columns @ self._weights)
        self._variance, fit = leftover.scaled(squares - explained)
        self.gain = fit - leftover.scaled(squares)[1] + float(log_det - log_det_given) / 2
        """The log-likelihood that the columns add."""

    def slopes(self) -> tuple[Array, Array]:
        """The gain's slopes in the entries of the kernel, and in those of the precision."""
        pull = self._weights / self._variance
        of_columns = (
            np.outer(self._errors - self._left @ self._weights, pull)
            - self._left @ self._covariance
        )
        of_precision = (self._prior - np.outer(self._weights, pull) - self._covariance) / 2
        return self._whitening.T @ of_columns, of_precision


@dataclass(frozen=True)
class RelevanceLikelihood:
    """The interactions' gain in log-likelihood, for outputs that share the factors' relevance.

    Its argument has the logarithms of each factor's relevance, and then of each output's size. The
    kernel is divided by the square of the total relevance, so that the sizes hardly depend on that.
    """

    leftovers: list[Leftover]
    features: list[Array]
    """Each factor's features in the rows, whose inner products are its kernel."""
    centres: Array

    @cached_property
    def _kernels(self) -> list[Array]:
        return [(x @ x[self.centres].T).astype(np.float32) for x in self.features]

    def _regressed(self, logs: Array) -> tuple[Array, Array, list[_KernelRegression]]:
        """The kernel, its part among the centres, and each output's regression on it."""
        relevance, sizes = np.split(np.exp(logs), [len(self.features)])
        kernel = kernel_of(relevance, self._kernels) / relevance.sum() ** 2
        among = kernel[self.centres] + _JITTER * np.eye(len(self.centres))
        each = zip(self.leftovers, sizes)
        return kernel, among, [_KernelRegression(one, kernel, among / size) for one, size in each]

    def gains(self, logs: Array) -> Array:
        """Each output's gain."""
        return np.array([output.gain for output in self._regressed(logs)[2]])

    def gain_and_gradient(self, logs: Array) -> tuple[float, Array]:
        """The sum of the outputs' gains, and its gradient."""
        relevance, sizes = np.split(np.exp(logs), [len(self.features)])
        kernel, among, outputs = self._regressed(logs)
        slopes, by_size = np.zeros(kernel.shape), []
        for output, size in zip(outputs, sizes):
            of_kernel, of_precision = output.slopes()
            slopes += of_kernel
            slopes[self.centres] += of_precision / size
            by_size.append(-(of_precision * among).sum() / size)
        by_factor = self._by_factor(relevance, slopes / relevance.sum() ** 2)
        by_factor -= 2 * relevance / relevance.sum() * np.vdot(slopes, kernel)
        return sum(output.gain for output in outputs), np.append(by_factor, by_size)

    def _by_factor(self, relevance: Array, slopes: Array) -> Array:
        """The slopes in each log relevance, from the `slopes` in the entries of the kernel."""
        terms = [weight * kernel for weight, kernel in zip(relevance.tolist(), self._kernels)]
        slopes, earlier = slopes.astype(np.float32), [np.ones((), np.float32)]
        for term in terms[:-1]:
            earlier.append(earlier[-1] * (1 + term))
        found, later = [], slopes
        for term, before in zip(terms[::-1], earlier[::-1]):
            found.append(np.vdot(term, before * later - slopes))
            later = later * (1 + term)
        return np.array(found[::-1], float)

    def maximum(self) -> tuple[Array, float]:
        """The most probable logarithms, and their gain less the cost of the relevances' prior."""
        count, p = len(self.features), len(self.leftovers)

        def cost(logs: Array) -> tuple[float, Array]:
            gain, gradient = self.gain_and_gradient(logs)
            scores = (logs[:count] - logs[:count].mean()) / _SPREAD
            gradient[:count] -= scores / _SPREAD
            return scores @ scores / 2 - gain, -gradient

        start = np.log(np.repeat([1 / count, _FIRST_SIZE], [count, p]))
        bounds = [_LOG_RELEVANCES] * count + [_LOG_SIZES] * p
        best = minimize(cost, start, jac=True, bounds=bounds, options=_ROUGHLY)
        return best.x, -float(best.fun)

    def losses(self, logs: Array, factors: Array) -> Array:
        """What each output would lose without each of these `factors`, shape (factors, p)."""
        count, whole, losses = len(self.features), self.gains(logs), []
        for j in factors:
            without = logs.copy()
            without[j] -= 30
            without[count:] += 2 * np.log(
                np.exp(without[:count]).sum() / np.exp(logs[:count]).sum()
            )
            losses.append(np.maximum(whole - self.gains(without), 0))
        return np.array(losses)
