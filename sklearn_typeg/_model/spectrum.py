"""Covariance functions from power spectra.

A spectrum maps eigenvalues of minus the Laplacian, shape (m,), to matrices, shape (m, p, p). It
is scaled so that unit white noise has the identity.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import hankel1

from .._mesh import Geometry
from .._typing import Array

Spectrum: TypeAlias = Callable[[Array], Array]

_STEP = 0.05
"""The step in log wavenumber and log distance. With the grids' limits it gives about 7 digits."""
_LOG_K = np.arange(-440, 561) * _STEP
"""The grid of log(wavenumber / kappa) over which a spectrum is integrated."""
_LOG_R = np.arange(-180, 261) * _STEP
"""The grid of log(kappa distance) on which a covariance is tabulated."""
_RAY = np.exp(1j * np.pi / 8)
"""The direction in the complex plane along which `plane_covariance` integrates."""
_SPHERE_DEGREES = 4000
"""The highest degree in the Legendre series of a covariance on the sphere."""
_AS_GOOD_AS_FLAT = 30
"""The kappa from which the sphere is treated as flat.

Above it, curvature changes the covariance by under 0.1%, and the Legendre series is slow.
"""


def spectrum_of(transfer: Callable[[Array], Array], noise: Array) -> Spectrum:
    """The spectrum of a field with this `transfer` function, given its noises' p x p covariance."""

    def density(eigenvalues: Array) -> Array:
        response = transfer(eigenvalues)
        return response @ noise @ response.swapaxes(1, 2)

    return density


def variance(spectrum: Spectrum, dimension: int, kappa: float) -> Array:
    """The p x p covariance at lag zero. `kappa` is roughly the spectrum's least inverse scale."""
    k = kappa * np.exp(_LOG_K)
    shell = (1 / np.pi, 1 / (2 * np.pi), 1 / (2 * np.pi**2))[dimension - 1]
    return np.tensordot(shell * _STEP * k**dimension, spectrum(k**2), 1)


def plane_covariance(spectrum: Spectrum, dimension: int, kappa: float) -> Callable[[Array], Array]:
    """The isotropic covariance function, from distances of any shape to p x p matrices.

    The Hankel transform oscillates along the real axis. The spectra are rational, with poles
    near the imaginary axis, so it is taken along a ray between the two, where it decays.
    """
    k = kappa * np.exp(_LOG_K) * _RAY
    terms = spectrum(k**2) * (_STEP * k**dimension)[:, None, None]
    at_zero = variance(spectrum, dimension, kappa)
    table = CubicSpline(_LOG_R, np.tensordot(_waves(dimension), terms, 1).real)
    nearest = np.exp(_LOG_R[0])

    def covariance(distances: Array) -> Array:
        scaled = np.clip(kappa * distances, nearest, np.exp(_LOG_R[-1]))
        share = np.minimum(kappa * distances / nearest, 1)[..., None, None]
        return share * table(np.log(scaled)) + (1 - share) * at_zero

    return covariance


@lru_cache(3)
def _waves(dimension: int) -> Array:
    """The outgoing radial wave at each tabulated distance and wavenumber."""
    z = _RAY * np.exp(_LOG_R[0] + _LOG_K[0] + _STEP * np.arange(len(_LOG_R) + len(_LOG_K) - 1))
    wave = np.zeros_like(z)
    near = z[z.imag < 100]
    if dimension == 2:
        wave[: len(near)] = hankel1(0, near) / (2 * np.pi)
    else:
        wave[: len(near)] = np.exp(1j * near) / (np.pi if dimension == 1 else 2j * np.pi**2 * near)
    return np.lib.stride_tricks.sliding_window_view(wave, len(_LOG_K))


def isotropic_covariance(
    spectrum: Spectrum, geometry: Geometry, kappa: float, distances: Array
) -> Array:
    """The covariance at these distances, which on the sphere are angles."""
    if geometry.spherical and kappa < _AS_GOOD_AS_FLAT:
        return _sphere_covariance(spectrum, distances)
    if not distances.any():
        return np.tile(variance(spectrum, geometry.dimension, kappa), (len(distances), 1, 1))
    return plane_covariance(spectrum, geometry.dimension, kappa)(distances)


def _sphere_covariance(spectrum: Spectrum, angles: Array) -> Array:
    """The covariance on the unit sphere at these angles, as a Legendre series."""
    degree = np.arange(_SPHERE_DEGREES + 1.0)
    terms = spectrum(degree * (degree + 1)) * ((2 * degree + 1) / (4 * np.pi))[:, None, None]
    return np.moveaxis(np.polynomial.legendre.legval(np.cos(angles), terms), (0, 1), (-2, -1))
