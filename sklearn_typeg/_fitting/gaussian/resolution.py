"""How fine a mesh must be for its error to be a small share of the predictions' own.

Scattered sites of spacing s act like white noise of spectrum N = s^d P on the field's spectrum S,
where P is the variance of predicting a new value. The data thus resolve the share S / (S + N) of
each frequency, and P is the nugget's variance plus the rest (Opper and Vivarelli 1999). A mesh of
spacing h loses about (k h)^4 / 70 of what is resolved at the frequency k.
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array

NEGLIGIBLE, NOTICEABLE = 0.035, 1.0
"""The mesh's share of the variance that is aimed for, and that calls for a warning."""
_INTERPOLATION = 1 / 70
"""Linear interpolation alone loses 1 / 200. The error of the operator on the mesh triples that."""
_LOG_K, _LOG_H = np.linspace(-5, 14, 153), np.linspace(-4, 3, 29)
"""The frequencies over kappa, and the spacings over the sites' own, that are tabulated."""
_SPACINGS, _ITERATIONS = 16, 60
_ALIKE = 0.05
"""Two sites may share a node if their semivariance is below this share of the nugget's variance."""


@dataclass(frozen=True)
class Resolution:
    """For one output, at sites of given spacings."""

    spacing: Array
    knots: Array
    shares: Array
    """The mesh's share at each of the `knots` of spacing, and each of `_LOG_H`."""
    band: float
    """The highest frequency that is typically resolved, over kappa."""
    distinct: float
    """The distance below which two sites are alike."""

    @classmethod
    def of(
        cls, nu: float, kappa: float, noise: float, spacing: Array, dimension: int
    ) -> "Resolution":
        """`noise` is the standard deviation of a measurement over that of the field."""
        k = np.exp(_LOG_K)
        shell = (1 / np.pi, 1 / (2 * np.pi), 1 / (2 * np.pi**2))[dimension - 1]
        volume, spectrum = (
            shell * k**dimension * np.diff(_LOG_K)[0],
            (1 + k**2) ** -(nu + dimension / 2),
        )
        spectrum /= spectrum @ volume
        knots = np.geomspace(spacing.min(), 1.01 * spacing.max(), _SPACINGS)
        cell, variance = (kappa * knots[:, None]) ** dimension, np.ones((_SPACINGS, 1))
        for _ in range(_ITERATIONS):
            resolved = spectrum / (spectrum + cell * variance)
            variance = noise**2 + (spectrum * (1 - resolved)) @ volume[:, None]
        h = kappa * knots[:, None] * np.exp(_LOG_H)
        lost = np.minimum(_INTERPOLATION * (h[..., None] * k) ** 4, 1)
        shares = np.einsum("shk,sk->sh", lost, spectrum * resolved * volume) / variance
        highest = k[np.minimum((resolved > 0.5).sum(axis=1), len(k) - 1)]
        semivariance = np.minimum((k / k[:, None]) ** 2 / (2 * dimension), 1) @ (spectrum * volume)
        alike = k[np.minimum((semivariance > _ALIKE * noise**2).sum(), len(k) - 1)]
        band = float(np.interp(np.median(spacing), knots, highest))
        return cls(spacing, knots, shares, band, 1 / (kappa * alike))

    def needed(self) -> Array:
        """The mesh's spacing at each site at which its share is `NEGLIGIBLE`."""
        logs = [np.interp(np.log(NEGLIGIBLE), np.log(own + 1e-300), _LOG_H) for own in self.shares]
        return self.spacing * np.exp(np.interp(np.log(self.spacing), np.log(self.knots), logs))

    def share(self, mesh_spacing: Array) -> float:
        """The typical share of a mesh with these spacings at the sites."""
        own = self.shares[np.searchsorted(self.knots, np.median(self.spacing))]
        return float(np.interp(np.median(np.log(mesh_spacing / self.spacing)), _LOG_H, own))
