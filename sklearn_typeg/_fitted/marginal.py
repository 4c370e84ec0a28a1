"""The distribution of a Matérn-SPDE field at one point (Bolin and Wallin 2020, section 4)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._model.field import Field
from .._terms.matern import MaternOperator
from .._typing import Array

_STEP = 0.15
"""The step of the quadrature over the logarithm of the radius."""
_NEAREST = 1e-9
"""The quadrature's least radius, in units of 1 / kappa. The volume within it is negligible."""
_FARTHEST = 40
"""The quadrature's greatest radius, in units of 1 / kappa. The Green's function has died there."""
_NEGLIGIBLE = 1e-7
"""The modulus below which the characteristic function is taken for zero."""
_GROWTH = 1.2
"""The ratio of successive trial frequencies, in finding where the characteristic function dies."""
_TRIALS = 50
"""The number of trial frequencies."""
_TAILS = {1: 40, 2: 20}
"""The number of standard deviations that clears the density's tails, by the number of outputs."""
_MOST_FREQUENCIES = {1: 20_000, 2: 200}
"""The most positive frequencies on an axis, by the number of outputs. It limits the cost."""
_CHUNK = 5000
"""The number of frequencies evaluated at once, which bounds the memory."""


def characteristic_function(field: Field, u: Array) -> Array:
    """The characteristic function of the field x at one point, at each row of u; shape (m,).

    u'x is the integral of t(s) = sum_j u_j R_jk g_j(s) against each noise k, where g is the
    Green's function. Given the mixing variables v that integral is normal, so what remains is v's
    Laplace transform.
    """
    operator, noise, values = field.model.operator, field.model.noise, field.values
    assert isinstance(operator, MaternOperator)
    block, d, kappa = operator.blocks[0], operator.mesh.dimension, operator.kappa(values)
    nearest, farthest = np.log(_NEAREST / kappa.max()), np.log(_FARTHEST / kappa.min())
    radius = np.exp(np.arange(nearest, farthest, _STEP))
    volume = 2 * np.pi ** (d / 2) / special.gamma(d / 2) * radius**d * _STEP
    response = block.green(values, radius)[:, :, None] * np.linalg.inv(block.mixing(values))

    logs = []
    for chunk in np.array_split(u, len(u) // _CHUNK + 1):
        t = np.einsum("mj,rjk->mrk", chunk, response)
        logs.append(noise.log_characteristic(values, t, volume))
    rest = operator.gaussian_rest(values, np.zeros((1, d)))[0]
    return np.exp(np.concatenate(logs) - ((u @ rest) * u).sum(axis=1) / 2)


def density(
    characteristic: Callable[[Array], Array], covariance: Array, grids: list[Array]
) -> Array:
    """The joint density of one or two outputs on a grid, from their characteristic function.

    The Fourier inversion is by the trapezoidal rule. The outputs' `covariance` sets its
    frequencies.
    """
    p = len(covariance)
    sharpest = 1 / np.sqrt(np.diag(np.linalg.inv(covariance)))
    axes: list[Array] = []
    weights = []
    for k, (grid, conditional_std) in enumerate(zip(grids, sharpest)):
        std = np.sqrt(covariance[k, k])
        trials = _GROWTH ** np.arange(_TRIALS) / std
        alive = np.abs(characteristic(np.outer(trials, np.eye(p)[k]))) > _NEGLIGIBLE
        highest = _GROWTH * trials[alive].max(initial=trials[0]) * std / conditional_std
        # The rule repeats the density with this period, which must clear its tails.
        period = np.abs(grid).max(initial=0) + _TAILS[p] * std
        count = int(min(highest * period / (2 * np.pi) + 1, _MOST_FREQUENCIES[p]))
        frequencies = 2 * np.pi / period * np.arange(-count * bool(axes), count + 1)
        # The first axis covers half the line; the other half is its complex conjugate.
        double = np.where(frequencies > 0, 2, 1) if not axes else 1
        axes.append(frequencies)
        weights.append(double * np.exp(-1j * np.outer(grid, frequencies)) / period)

    u = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    result = weights[0] @ characteristic(u.reshape(-1, p)).reshape(u.shape[:-1])
    return np.maximum((result if p == 1 else result @ weights[1].T).real, 0)
