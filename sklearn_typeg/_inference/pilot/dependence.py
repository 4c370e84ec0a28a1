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
from ..._typing import Array
from ..outliers import winsorised
from ..problem import Problem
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
            whitening = Whitening.at(shared, k, values, metric, every=True)
            gains += [_gain(whitening, y, earlier[:, :k]) for earlier in (measured, smoothed)]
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


def _gain(whitening: Whitening, y: Array, regressors: Array) -> float:
    """In log-likelihood, of generalised least squares."""
    errors, columns = whitening.errors(y), np.transpose([whitening.errors(x) for x in regressors.T])
    left = errors - columns @ np.linalg.lstsq(columns, errors, rcond=None)[0]
    return float(len(errors) * np.log((errors @ errors + 1e-300) / (left @ left + 1e-300)) / 2)
