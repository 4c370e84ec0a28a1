"""The Matérn correlation function."""

import numpy as np
from scipy import special

from .._typing import Array


def matern(x: Array, nu: float) -> Array:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), at x = kappa times distance."""
    x = np.clip(x, 10 ** (-250 / max(nu, 1)), 1e4)  # K_nu overflows below this.
    log_front = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    return np.minimum(np.exp(log_front + np.log(special.kve(nu, x))), 1.0)
