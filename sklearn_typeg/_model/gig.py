"""Random numbers from the generalised inverse Gaussian distribution."""

import math

import numpy as np

from .._kernels import kernel
from .._typing import Array

_TINY = 1e-300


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
