"""The estimates of outputs that are fitted one at a time, from those of their own models.

With B the average slopes on earlier outputs, z = L (own parts) for L = (I - B)^-1. Standard
deviations, correlations and the trend are those of z. Ranges and tails are each output's own.
"""

import numpy as np

from .._model.dependence import correlation_of, pairs, rho_of
from .._model.held import MATRICES, PER_PAIR, SHARED
from .._typing import Array, Values
from .model import FittedModel

_PARTS = {"sigma": "rho", "long_sigma": "long_rho", "lasting_sigma": "lasting_rho"}
"""The standard deviation of each field, and the name of its dependence."""
OF_THE_SUMMARY = ("slope", "own_sigma", "own_nugget_std")
"""The estimates that are not attributes: B, and each output's own standard deviations."""
_OWN = ("slopes", "centres", "variance")


_ABSENT = {"long_sigma": 0.0}
"""What an output reports for a part that only others have; otherwise NaN."""


def joined(each: list[Values]) -> Values:
    """Values by output, from those of each output's own model."""
    names = dict.fromkeys(name for one in each for name in one)
    shared = {name: np.array([one[name] for one in each]) for name in SHARED if name in names}
    values = {name: x[0] if len(np.unique(x)) == 1 else x for name, x in shared.items()}
    for name in names:
        if name not in (*SHARED, *PER_PAIR, *MATRICES):
            absent = np.full(1, _ABSENT.get(name, np.nan))
            values[name] = np.concatenate([one.get(name, absent) for one in each])
    return values


def own_estimates(model: FittedModel, values: Values, beta: Array) -> Values:
    """One output's at these internal parameters, with what else `combined` needs."""
    encoding, no_lag = model.encoding, np.zeros((1, model.solution.data.sites.points.shape[1]))
    parents = {j: one for j, one in enumerate(encoding.covariates or ()) if one.is_parent}
    return model.attributes_at(values, beta) | {
        "slopes": encoding.all_coefficients(beta)[0, 1:][list(parents)],
        "centres": np.array([one.centre for one in parents.values()]),
        "variance": encoding.scale**2 * model.predictor.prior_covariance(values, no_lag)[0, 0],
    }


def mixing_of(slopes: Array) -> Array:
    return np.linalg.inv(np.eye(len(slopes)) - slopes)


def combined(each: list[Values], order: list[int]) -> Values:
    """From the `own_estimates` of each output."""
    p = len(each)
    slopes, centred = np.zeros((p, p)), np.array([one["slopes"] @ one["centres"] for one in each])
    for k, one in enumerate(each):
        slopes[k, order[: len(one["slopes"])]] = one["slopes"]
    mixing = mixing_of(slopes)
    own = joined([{name: x for name, x in one.items() if name not in _OWN} for one in each])

    def covariance(variances: Array) -> Array:
        return mixing * variances @ mixing.T

    def correlation(variances: Array) -> Array:
        whole = covariance(variances)
        return correlation_of(whole + np.diag(1e-12 * whole.diagonal() + 1e-300))

    whole = {name: x for name, x in each[order[0]].items() if name in SHARED}
    for name in own.keys() & {*_PARTS, "nugget_std", "site_std", "local_std", "shared_std"}:
        whole[name] = np.sqrt(covariance(own[name] ** 2).diagonal())
    for name in own.keys() & _PARTS.keys():
        whole[_PARTS[name]] = rho_of(correlation(own[name] ** 2))
    return (
        own
        | whole
        | {
            "theta": np.zeros(len(pairs(p)[0])),
            "correlation": correlation(np.concatenate([one["variance"] for one in each])),
            "nugget_correlation": correlation(own["nugget_std"] ** 2),
            "intercept": mixing @ (own["intercept"] - centred),
            "coef": mixing @ own["coef"],
            "own_sigma": own["sigma"],
            "own_nugget_std": own["nugget_std"],
            "slope": np.where(slopes == 0, np.nan, slopes),
        }
    )
