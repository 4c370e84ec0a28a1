"""The degrees of freedom of a contrast of beta, by the approximation of Satterthwaite (1946).

The contrast's variance v depends on the covariance's parameters, which are estimated too. With few
stations, steps or ranges in the data, v is itself uncertain, and the interval needs Student's t
with 2 v^2 / Var(v) degrees of freedom.
"""

import numpy as np

from .._typing import Array
from .prediction.field import FittedField
from .score import Score, Tangents
from .solution import Solution
from .trend import invert_with_ridge

_FEWEST = 3.0
"""The fewest degrees of freedom. Below them the approximation fails, and t has no variance."""


def contrast_freedoms(fitted: FittedField, solution: Solution, contrasts: Array) -> Array:
    """The degrees of freedom of each row of `contrasts` times beta.

    A type G model is taken at its last draw of the mixing variables.
    """
    space, root = solution.space, fitted.trend_root
    tangents, weights = Tangents(fitted.field, space.probe(solution.x)), contrasts @ root @ root.T
    slopes, information = np.zeros((len(contrasts), space.size)), np.zeros((space.size,) * 2)
    for code in range(len(fitted.replicates)):
        posterior, mean = next(fitted.posteriors(code, np.array([fitted.n_draws - 1])))
        if solution.information is None:
            information += Score(posterior, mean, tangents).information()
        # The estimate is a' y, for a = Sigma^-1 B weights, and its variance a' Sigma a.
        for slope, beta in zip(slopes, weights):
            slope += Score(posterior, posterior.of_trend(beta), tangents).quadratic_slopes()
    information = information if solution.information is None else solution.information
    free = space.is_inside(solution.x)
    slopes, covariance = slopes[:, free], invert_with_ridge(information[free][:, free])
    variances, doubts = (
        (weights * contrasts).sum(axis=1),
        (slopes @ covariance * slopes).sum(axis=1),
    )
    freedoms = np.divide(
        2 * variances**2, doubts, out=np.full(len(doubts), np.inf), where=doubts > 0
    )
    return np.maximum(freedoms, _FEWEST)
