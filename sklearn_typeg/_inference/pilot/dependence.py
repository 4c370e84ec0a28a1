"""Choosing how a few outputs depend on one another, without fitting any of the forms.

In the conditional form an output follows the earlier ones' measurements, noise and all. In the
triangular form it follows only their fields, of which the best estimate is each measurement less
its kriged noise. So the pilot regresses each output on both in turn.
"""

from dataclasses import replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.parts import Anisotropy
from ..._description.rule import accept
from ..._model.parameters import Parameter
from ..._typing import Array, Values
from ..data import Data
from ..outliers import winsorised
from ..problem import Problem
from .vecchia import Vecchia
from .whitening import Whitening


def choose_dependence(problem: Problem[MaternField]) -> tuple[str, str]:
    """The form and the evidence for it, from the piloted problem of the outputs in their order."""
    field, values = problem.description, problem.pilot
    assert values is not None
    metric = field.part(Anisotropy).metric
    metric = np.eye(field.dimension) if metric is None else metric
    data = winsorised(problem.data, metric)
    complete = np.asarray(data.observed.all(axis=1))
    shared = replace(data, y=np.where(complete[:, None], data.y, np.nan))

    measured, smoothed, gains = np.zeros(data.y.shape), np.zeros(data.y.shape), np.zeros(2)
    for k, y in enumerate(data.y.T):
        if k:
            alone = Whitening.at(shared, k, values, metric, every=True)
            each = measured[:, :0], measured[:, :k], smoothed[:, :k]
            none, *others = (_regressed(shared, k, x, alone, values, metric) for x in each)
            gains += np.subtract(others, none)
        whitening = Whitening.at(data, k, values, metric, every=True)
        noise = (values["nugget_std"][k] * data.sites.noise_factor[:, k]) ** 2 + data.known[:, k]
        measured[:, k] = whitening.residuals(y)
        smoothed[:, k] = measured[:, k] - noise * (whitening.errors(y) @ whitening.matrix)

    n, p = int(complete.sum()), data.n_outputs
    dependent, through_fields = (
        accept(gains.max(), p * (p - 1) // 2, n),
        accept(np.diff(gains)[0], 1, n),
    )
    if not dependent.kept:
        return "diagonal", f"any dependence has a {dependent}"
    form = "triangular" if through_fields.kept else "conditional"
    return form, f"triangular over conditional has a {through_fields}"


def _regressed(
    data: Data, k: int, regressors: Array, alone: Whitening, values: Values, metric: Array
) -> float:
    """The log-likelihood of output k, with a covariance fitted to what the regressors leave."""
    y, sites = data.y[:, k], data.sites
    left = alone.residuals(y - regressors @ _least_squares(alone, y, regressors)[0]) + 0 * y
    size = float(np.nanstd(left)) or 1.0
    sites = replace(sites, design=sites.design[:, [k]], noise=sites.noise_factor[:, [k]])
    own = Data(sites, left[:, None] / size, data.known[:, [k]] / size**2)
    nu = values["nu"][[k]]
    fit = Vecchia.first(own, metric, Parameter(nu, nu[0], nu[0], free=False), {})
    return _least_squares(Whitening.of(own, 0, fit, every=True), y, regressors)[1]


def _least_squares(whitening: Whitening, y: Array, regressors: Array) -> tuple[Array, float]:
    """The generalised slopes, and the log-likelihood up to a constant."""
    errors, *others = (whitening.errors(x) for x in (y, *regressors.T))
    columns = np.reshape(others, (len(others), len(errors))).T
    slopes = np.linalg.lstsq(columns, errors, rcond=None)[0]
    left = errors - columns @ slopes
    return slopes, whitening.log_det - len(left) * float(np.log(left @ left + 1e-300)) / 2
