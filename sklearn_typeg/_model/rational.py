"""Any smoothness from operators of whole order: a rational approximation of the lowest order.

With L(a) = a - Laplacian, the operator L(a) gives the smoothness 2 - d/2, called the usual one.

- A smoother field solves L(a) L(b) x = noise. It runs from the usual smoothness, when b is far
  above a, to two more, when b = a (Bolin and Kirchner 2020).
- A rougher field is the sum of two of the usual smoothness, since its covariance is a scale
  mixture of theirs.

Both keep K square, and the field's values among the weights. Of the shifts that keep the
correlation within `TOLERANCE` of the Matérn, those are taken whose spectrum is closest to it over
the frequencies that the data resolve, since these decide the predictions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln

from .._typing import Array
from .matern import matern, matern_of_log

TOLERANCE = 0.027
"""The largest error allowed in the approximation's correlation, if any candidate meets it."""
_LAGS = np.geomspace(0.005, 2, 40)
"""The distances, in ranges, at which the correlation is compared with the Matérn."""
_SCALES = np.geomspace(0.5, 2, 57)
"""The candidates for the kappa of the longer scale, as multiples of the Matérn's kappa."""
_SOFTNESS = np.geomspace(1e-7, 1, 57)
"""The candidates for a smooth field's `Rational.softness`."""
_RATIOS = np.geomspace(1.5, 60, 17)
"""The candidates for the ratio of a rough field's two kappas."""
_SHARES = np.geomspace(0.01, 0.9, 24)
"""The candidates for the share of a rough field's variance that has the shorter range."""
_LEAST_BAND = 4
"""The lower limit on the highest frequency at which spectra are compared, over kappa."""
_WIDEST_BAND = 300
"""The upper limit on the highest frequency at which spectra are compared, over kappa."""


@dataclass(frozen=True)
class Rational:
    """The one or two SPDE fields whose sum approximates a Matérn field of kappa = sigma = 1.

    Only a field rougher than the usual smoothness has a second.
    """

    kappa: float = 1.0
    sigma: float = 1.0
    softness: float = 0.0
    """The ratio a / b of the shifts in L(a) L(b), or zero if the operator is L(a) alone."""
    second_kappa: float = 1.0
    second_sigma: float = 0.0


def approximation(nu: float, dimension: int, band: float) -> Rational:
    """The rational approximation of a Matérn field of smoothness nu.

    `band` is the highest frequency that the data resolve, over kappa.
    """
    usual = 2 - dimension / 2
    if nu in (usual, usual + 2):
        return Rational(softness=float(nu > usual))
    squares = np.geomspace(1, np.clip(band, _LEAST_BAND, _WIDEST_BAND), 30) ** 2
    return (_smooth if nu > usual else _rough)(nu, dimension, squares)


def log_variance(softness: float, dimension: int) -> float:
    """The log variance of the field x that solves L(1) (1 - softness Laplacian) x = white noise."""
    order = 4 if softness else 2
    whole = gammaln(order - dimension / 2) - gammaln(order) - dimension / 2 * np.log(4 * np.pi)
    if softness in (0, 1):
        return float(whole)
    return float(whole + np.log(_mixture(softness, dimension)[1].sum()))


def _mixture(softness: float, dimension: int) -> tuple[Array, Array]:
    """The kappas and variances of the fields of alpha = 4 that mix to a field of this softness.

    1 / (A B)^2 is the integral over u from 0 to 1 of 6 u (1 - u) / (A + u (B - A))^4.
    """
    step = 0.5
    odds = np.exp(np.arange(np.log(softness) - 12, 12, step))
    u = odds / (1 + odds)
    squares = 1 + u * (1 / softness - 1)
    variances = 6 * (u * (1 - u)) ** 2 * step * squares ** (dimension / 2 - 4) / softness**2
    return np.sqrt(squares), variances


def _smooth(nu: float, dimension: int, squares: Array) -> Rational:
    """The best L(a) L(b) for a nu above the usual one, judged at the squared frequencies given."""
    usual, logs = 2 - dimension / 2, np.linspace(-7, 4, 45)
    correlations = []
    for softness in _SOFTNESS:
        kappas, variances = _mixture(softness, dimension)
        by_kappa = matern_of_log(logs[:, None] + np.log(kappas), 1.0, usual + 2)
        correlations.append(CubicSpline(logs, by_kappa @ variances / variances.sum()))
    lags = np.log(np.sqrt(8 * nu) * _LAGS * _SCALES[:, None])
    errors = np.abs(np.array([curve(lags) for curve in correlations]) - _target(nu)).max(axis=-1)
    a = _SCALES[:, None] ** 2
    spectra = 1 / ((a + squares) * (a + _SOFTNESS[:, None, None] * squares)) ** 2
    i, j = _best(errors, spectra, nu + dimension / 2, squares)
    return Rational(kappa=float(_SCALES[j]), softness=float(_SOFTNESS[i]))


def _rough(nu: float, dimension: int, squares: Array) -> Rational:
    """The best sum of two fields for a nu below the usual one, at the squared frequencies given."""
    usual, long = 2 - dimension / 2, _SCALES[::2, None, None, None]
    kappas, shares = [long, long * _RATIOS[:, None, None]], [1 - _SHARES[:, None], _SHARES[:, None]]
    lags = np.log(np.sqrt(8 * nu) * _LAGS)
    fields = list(zip(kappas, shares))
    correlation = sum(w * matern_of_log(np.log(k) + lags, 1.0, usual) for k, w in fields)
    spectra = sum(w * k ** (2 * usual) / (k**2 + squares) ** 2 for k, w in fields)
    errors = np.abs(correlation - _target(nu)).max(axis=-1)
    i, j, k = _best(errors, np.asarray(spectra), nu + dimension / 2, squares)
    return Rational(
        kappa=float(long.flat[i] * _RATIOS[j]),
        sigma=float(np.sqrt(_SHARES[k])),
        second_kappa=float(long.flat[i]),
        second_sigma=float(np.sqrt(1 - _SHARES[k])),
    )


def _target(nu: float) -> Array:
    """The Matérn correlation at `_LAGS`."""
    return matern(np.sqrt(8 * nu) * _LAGS, nu)


def _best(errors: Array, spectra: Array, alpha: float, squares: Array) -> tuple[int, ...]:
    """The index of the candidate with the best spectral shape, among those within `TOLERANCE`.

    Each frequency is weighted by its size, since the data have more to say about the high ones. The
    error in the correlation decides between candidates whose spectra are equally good.
    """
    ratios, weights = np.log(spectra * (1 + squares) ** alpha), np.sqrt(squares)
    centred = ratios - np.average(ratios, axis=-1, weights=weights)[..., None]
    loss = np.average(centred**2, axis=-1, weights=weights) + errors
    loss = np.where(errors <= max(TOLERANCE, errors.min()), loss, np.inf)
    return tuple(map(int, np.unravel_index(loss.argmin(), loss.shape)))
