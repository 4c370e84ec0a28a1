"""How far a shore inflates the variance of a field that it reflects."""

import numpy as np

from .._mesh import Elements
from .._typing import Array

_FIRST, _SECOND = np.array([0.95, 1.05]), np.array([1.1, 1.3])
"""Each double shift is taken as two near ones. That hardly changes the ratio of variances."""


def inflation(elements: Elements, kappa: float, softness: float) -> Array:
    """The standard deviation at each node of a mesh in two dimensions, over that in open water.

    Over the eigenpairs of G, the variance is a sum of phi^2 / prod(a + lambda), with each of the
    operator's shifts a twice. By partial fractions that is a divided difference in a of the
    diagonal of (a C + G)^-1, which unlike the field's own precision is well conditioned. In the
    plane that diagonal is a constant less log(a) / 4 pi.
    """
    shifts = kappa**2 * (np.append(_FIRST, _SECOND / softness) if softness else _FIRST)
    weights = 1 / (shifts - shifts[:, None] + np.eye(len(shifts))).prod(axis=1)
    parts, diagonal = elements.on_pattern, elements.pattern.indptr[1:] - 1
    factors = (elements.cholesky.factor(np.array([shift, 1]) @ parts) for shift in shifts)
    variance = weights @ np.array([factor.selected_inverse()[diagonal] for factor in factors])
    return np.sqrt(variance / (weights @ -np.log(shifts) / (4 * np.pi)))
