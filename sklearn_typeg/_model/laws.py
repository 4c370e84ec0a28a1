"""The laws of the mixing variables, and a sampler of the generalised inverse Gaussian (GIG).

Each law has mean h and variance h / eta. It is a GIG distribution, and so is its posterior given
the noise. The normal law, v = h, needs no class.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from .._kernels import kernel
from .._typing import Array

_TINY = 1e-300
Scalars = Array | float


def sample_gig(c: Array | float, a: Array | float, b: Array, rng: np.random.Generator) -> Array:
    """Draw from densities proportional to v^(c - 1) exp(-(a v + b / v) / 2), shaped like b.

    a may be zero if c < 0, and b if c > 0. Draws are kept between 1e-300 and 1e300.
    """
    parameters = np.empty((3, *b.shape))
    parameters[0], parameters[1], parameters[2] = c, a, b
    if not np.isfinite(parameters).all() or (parameters[1:] < 0).any():
        raise FloatingPointError("The sampler overflowed. Check y for absurd values.")
    return _sample(parameters.reshape(3, -1), rng).reshape(b.shape)


@kernel
def _sample(parameters: Array, rng: np.random.Generator) -> Array:
    """Rejection sampling of x = log(v / mode), whose density is log-concave (Devroye 2014).

    Its logarithm is -A f(x) - B f(-x), with f(x) = e^x - 1 - x and A - B = c. The envelope is
    flat in the middle, and follows the tangents at two points where the density has fallen by
    about e. So the expected number of trials is bounded over all parameters.
    """
    draws = np.empty(parameters.shape[1])
    for i in range(len(draws)):
        c, a, b = parameters[0, i], max(parameters[1, i], _TINY), max(parameters[2, i], _TINY)
        omega = math.sqrt(a) * math.sqrt(b)
        large = (math.hypot(c, omega) + abs(c)) / 2
        small = max((omega / 2) ** 2 / large, _TINY)
        up, down = (large, small) if c >= 0 else (small, large)
        mode = 2 * large / a if c >= 0 else b / (2 * large)
        right, right_scale = _envelope_side(up, down)
        left, left_scale = _envelope_side(down, up)
        while True:
            x = rng.random() * (left_scale + left + right + right_scale) - left_scale - left
            drop = 0.0
            if x > right or x < -left:
                drop = -math.log1p(-rng.random())
                x = right + drop * right_scale if x > right else -left - drop * left_scale
            if drop - math.log(rng.random()) >= _excess(up, x) + _excess(down, -x):
                break
        draws[i] = min(max(mode * math.exp(x), _TINY), 1 / _TINY)
    return draws


@kernel
def _excess(weight: float, x: float) -> float:
    """weight (e^x - 1 - x)."""
    return weight * (math.expm1(x) - x)


@kernel
def _envelope_side(steep: float, gentle: float) -> tuple[float, float]:
    """Where the envelope of -steep f(x) - gentle f(-x) starts to fall, and its tail's scale."""
    x = min(math.log1p(1 / steep + math.sqrt(2 / steep)), 1 / gentle + math.sqrt(2 / gentle))
    rise = math.expm1(x)
    fall = rise / (1 + rise)
    slope = steep * rise + gentle * fall
    return x - (steep * (rise - x) + gentle * (x - fall)) / slope, 1 / slope


class Law(ABC):
    """The law of a mixing variable v, with mean h and variance h / eta."""

    floor: ClassVar[float] = 0.0
    """The share of h added to the noise's variance, to keep the precision matrix finite."""

    @abstractmethod
    def gig(self, eta: Scalars, h: Array) -> tuple[Scalars, Scalars, Array]:
        """The parameters c, a and b of the law as a GIG distribution; see `sample_gig`."""

    @abstractmethod
    def log_constant(self, eta: Scalars, h: Array) -> Array:
        """The log of the factor that makes v^(c - 1) exp(-(a v + b / v) / 2) a density."""

    @abstractmethod
    def score(self, v: Array, eta: Scalars, h: Array) -> Array:
        """The score of log eta: d log p(v) / d log eta."""

    @abstractmethod
    def drift(self, v: Array, eta: Scalars, h: Array) -> Array:
        """The derivative dv / d log eta, with the quantile of v held."""

    @abstractmethod
    def log_laplace(self, s: Array, eta: Scalars) -> Array:
        """The log Laplace transform, log E exp(-s v), for h = 1. It is proportional to h."""

    def table(self, eta: Scalars, h: Array, mu: Scalars, floor: Array) -> Array:
        """A row for each mixing variable, with columns c, a, b, `log_constant`, h, mu and floor."""
        columns = (*self.gig(eta, h), self.log_constant(eta, h), h, mu, floor)
        return np.column_stack(np.broadcast_arrays(*columns))

    def sample(self, eta: Scalars, h: Array, rng: np.random.Generator) -> Array:
        c, a, b = self.gig(eta, h)
        return sample_gig(c, a, b, rng)

    def sample_given(
        self, eta: Scalars, h: Array, count: Scalars, a: Scalars, b: Array, rng: np.random.Generator
    ) -> Array:
        """Draw v given a likelihood of v^(-count / 2) exp(-(a v + b / v) / 2)."""
        c0, a0, b0 = self.gig(eta, h)
        return sample_gig(c0 - count / 2, a0 + a, b0 + b, rng)


class NormalInverseGaussian(Law):
    """The mixing law of normal inverse Gaussian (NIG) noise: v is inverse Gaussian."""

    def gig(self, eta: Scalars, h: Array) -> tuple[Scalars, Scalars, Array]:
        return -0.5, eta, eta * h**2

    def log_constant(self, eta: Scalars, h: Array) -> Array:
        return eta * h + np.log(eta * h**2 / (2 * np.pi)) / 2

    def score(self, v: Array, eta: Scalars, h: Array) -> Array:
        return (1 - eta * (v - h) ** 2 / v) / 2

    def drift(self, v: Array, eta: Scalars, h: Array) -> Array:
        mills = np.sqrt(np.pi / 2) * special.erfcx(np.sqrt(eta / (2 * v)) * (v + h))
        return v * (1 - 2 * np.sqrt(eta * v) * mills)

    def log_laplace(self, s: Array, eta: Scalars) -> Array:
        return -2 * s / (1 + np.sqrt(1 + 2 * s / eta))

    @staticmethod
    def strata(eta: float, count: int) -> Array:
        """The mean of v in each of `count` equally likely intervals, for h = 1."""
        v = np.exp(np.linspace(-1, 1, 4001) * 2 * np.arcsinh(5 / np.sqrt(eta)))
        root = np.sqrt(eta / v)
        below = special.ndtr(root * (v - 1))
        mirror = np.exp(2 * eta + special.log_ndtr(-root * (v + 1)))
        partial_mean = np.interp(np.arange(1, count) / count, below + mirror, below - mirror)
        return count * np.diff(partial_mean, prepend=0.0, append=1.0)


class GeneralisedLaplace(Law):
    """The mixing law of generalised asymmetric Laplace (GAL) noise: v is gamma distributed.

    Where the shape eta h is small, v is often zero to rounding.
    """

    floor = 1e-5

    def gig(self, eta: Scalars, h: Array) -> tuple[Scalars, Scalars, Array]:
        return eta * h, 2 * eta, 0 * h

    def log_constant(self, eta: Scalars, h: Array) -> Array:
        return eta * h * np.log(eta) - special.gammaln(eta * h)

    def score(self, v: Array, eta: Scalars, h: Array) -> Array:
        return eta * (h * (np.log(eta * v) + 1 - special.digamma(eta * h)) - v)

    def drift(self, v: Array, eta: Scalars, h: Array) -> Array:
        # The incomplete gamma function has no closed derivative in its shape.
        shape, x, step = eta * h, np.maximum(eta * v, 1e-300), 1e-5
        upper = x > shape + 1  # Difference whichever tail is the smaller.
        tails = [
            np.where(upper, -special.gammaincc(shape * s, x), special.gammainc(shape * s, x))
            for s in (1 + step, 1 - step)
        ]
        density = np.exp(shape * np.log(x) - x - special.gammaln(shape))
        return -v * (1 + (tails[0] - tails[1]) / (2 * step * np.maximum(density, 1e-300)))

    def log_laplace(self, s: Array, eta: Scalars) -> Array:
        return -eta * special.log1p(s / eta)


LAWS: dict[str, Law | None] = {
    "nig": NormalInverseGaussian(),
    "gal": GeneralisedLaplace(),
    "normal": None,
}
