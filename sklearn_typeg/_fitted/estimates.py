"""Combining the parameter estimates of outputs that were fitted one at a time.

Let B hold each output's average slopes on the earlier outputs, and let e be the parts that the
outputs do not inherit. Then the outputs are z = L e, with L = (I - B)^-1. The standard deviations,
correlations and trend that are reported are those of z. Ranges and tails are those of e.
"""

import numpy as np

from .._model.dependence import correlation_of, pairs, rho_of
from .._model.held import MATRICES
from .._terms import LATENT_TERMS, paired_parameters, shared_parameters
from .._typing import Array, Values
from .model import FittedModel

OF_THE_SUMMARY = ("slope", "own_sigma", "own_nugget_std")
"""The estimates that appear in the summary, but not as attributes.

They are the slopes B, and the standard deviations of what each output does not inherit.
"""
_OWN = ("slopes", "centres", "variance")
"""The keys that `own_estimates` adds for `combined` alone, and that are not reported."""


def joined(each: list[Values]) -> Values:
    """Each output's parameter estimates, joined into arrays with one entry per output.

    A shared parameter stays a single value if all outputs agree. Those of pairs are left out.
    """
    names = dict.fromkeys(name for estimates in each for name in estimates)
    shared = {
        name: np.array([estimates[name] for estimates in each])
        for name in shared_parameters()
        if name in names
    }
    values = {name: x[0] if len(np.unique(x)) == 1 else x for name, x in shared.items()}
    for name in names:
        if name not in (*shared, *paired_parameters(), *MATRICES):
            absent = np.full(1, np.nan)
            values[name] = np.concatenate([estimates.get(name, absent) for estimates in each])
    return values


def own_estimates(model: FittedModel, values: Values, beta: Array) -> Values:
    """One output's estimates at these internal parameters, with the extras that `combined` needs.

    The extras are its slopes on its parents, the parents' centres, and its field's variance.
    """
    encoding, no_lag = model.encoding, np.zeros((1, model.solution.data.sites.points.shape[1]))
    parents = {
        j: covariate for j, covariate in enumerate(encoding.covariates or ()) if covariate.is_parent
    }
    return model.attributes_at(values, beta) | {
        "slopes": encoding.all_coefficients(beta)[0, 1:][list(parents)],
        "centres": np.array([covariate.centre for covariate in parents.values()]),
        "variance": encoding.scale**2 * model.predictor.prior_covariance(values, no_lag)[0, 0],
    }


def mixing_of(slopes: Array) -> Array:
    """The matrix L = (I - B)^-1, from the slopes B of each output on the earlier ones."""
    return np.linalg.inv(np.eye(len(slopes)) - slopes)


def combined(each: list[Values], order: list[int]) -> Values:
    """The estimates of conditional outputs as one model, from each output's `own_estimates`.

    `each` is indexed by output, and `order` lists the outputs as they were fitted.
    """
    p = len(each)
    slopes, centred = (
        np.zeros((p, p)),
        np.array([estimates["slopes"] @ estimates["centres"] for estimates in each]),
    )
    for k, estimates in enumerate(each):
        slopes[k, order[: len(estimates["slopes"])]] = estimates["slopes"]
    mixing = mixing_of(slopes)
    separate = joined(
        [{name: x for name, x in estimates.items() if name not in _OWN} for estimates in each]
    )

    def covariance(variances: Array) -> Array:
        return mixing * variances @ mixing.T

    def correlation(variances: Array) -> Array:
        total = covariance(variances)
        return correlation_of(total + np.diag(1e-12 * total.diagonal() + 1e-300))

    total = {name: x for name, x in each[order[0]].items() if name in shared_parameters()}
    rho_names = {"sigma": "rho", "nugget_std": None}
    rho_names |= {term.std: term.rho_name for term in LATENT_TERMS if term.std in separate}
    for std, rho_name in rho_names.items():
        total[std] = np.sqrt(covariance(separate[std] ** 2).diagonal())
        if rho_name:
            total[rho_name] = rho_of(correlation(separate[std] ** 2))
    return (
        separate
        | total
        | {
            "theta": np.zeros(len(pairs(p)[0])),
            "correlation": correlation(
                np.concatenate([estimates["variance"] for estimates in each])
            ),
            "nugget_correlation": correlation(separate["nugget_std"] ** 2),
            "intercept": mixing @ (separate["intercept"] - centred),
            "coef": mixing @ separate["coef"],
            "own_sigma": separate["sigma"],
            "own_nugget_std": separate["nugget_std"],
            "slope": np.where(slopes == 0, np.nan, slopes),
        }
    )
