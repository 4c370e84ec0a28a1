"""Checks of a fitted model, and the distribution that a type G field has at one point."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from ._checks import check_number
from ._data.targets import read_y
from ._distribution import PredictiveDistribution, WarpedDistribution
from ._estimators.matern_spde import MaternSPDERegressor
from ._estimators.spatial import SpatialRegressor
from ._estimators.type_g import TypeGFieldRegressor
from ._fitted import marginal
from ._fitted.interface import single_field, spatial_model
from ._fitted.outputs import OutputModels
from ._model.field import Field
from ._model.parameters import SMALLEST_STD
from ._runtime import random_generator
from ._typing import Array
from ._warnings import warn

__all__ = [
    "characteristic_function",
    "joint_density",
    "marginal_density",
    "pit_values",
    "qq_envelope",
    "residual_nugget",
]

_QUANTILES = 200
"""The most quantiles in a Q-Q envelope, which is enough for a smooth curve."""


def pit_values(model: Any, X: ArrayLike | None = None, y: ArrayLike | None = None) -> Array:
    """Probability integral transforms, which are uniform if the predictions are calibrated.

    Parameters
    ----------
    model : fitted estimator
    X, y : array-like, optional
        Held-out data. Without them, each training row is left out in turn.

    Returns
    -------
    ndarray shaped like y
        NaN where an output was not measured. A count, or a value at a bound, stands for a whole
        interval of probabilities, and gets a seeded uniform draw from it.
    """
    if is_classifier(model):
        raise ValueError("Classes have no PIT. Use sklearn.calibration.calibration_curve.")
    if (X is None) != (y is None):
        raise ValueError("Give both X and y for held-out data, or neither for leave-one-out.")
    distribution = model.loo_distribution() if X is None else model.predict_distribution(X)
    shape = distribution.weights.shape[:-1]
    values = (
        spatial_model(model).training_values().reshape(shape) if y is None else read_y(y, shape[0])
    )
    if type(distribution) is PredictiveDistribution:
        return distribution.cdf(values)
    is_warped = isinstance(distribution, WarpedDistribution)
    values = distribution.recorded(values) if is_warped else values
    below, up_to = distribution.cdf(np.nextafter(values, -np.inf)), distribution.cdf(values)
    return below + np.random.default_rng(0).random(shape) * (up_to - below)


def qq_envelope(
    model: Any, *, n_simulations: int = 20, confidence: float = 0.95, random_state: Any = None
) -> Bunch:
    """Compare the field that the data imply with fields simulated from the fit.

    A non-Gaussian model has no standard residuals. So at the training sites, and without the
    trend, the quantiles of a draw given the data are compared with those of a simulation
    (Asar and others 2020). If the model is right, the two have the same distribution. Moving
    windows are pooled over each box's own rows.

    Parameters
    ----------
    model : fitted estimator
    n_simulations : int, default=20
    confidence : float, default=0.95
        The pointwise probability of the envelope.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Bunch
        ``probabilities``, of shape (m,), and four arrays of shape (m, n_outputs): ``observed``,
        the quantiles given the data; ``difference``, the mean of simulated less observed
        quantiles; and its envelope, ``lower`` and ``upper``, which should contain zero.
    """
    check_number("n_simulations", n_simulations, Integral, 2)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1; got {confidence}.")
    draws = spatial_model(model).latent_draws(n_simulations, random_generator(random_state))
    count = min(draws.shape[1], _QUANTILES)
    probabilities = (np.arange(count) + 0.5) / count
    observed, simulated = np.quantile(draws, probabilities, axis=1).swapaxes(0, 1)
    differences = simulated - observed
    lower, upper = np.quantile(differences, [(1 - confidence) / 2, (1 + confidence) / 2], axis=-1)
    return Bunch(
        probabilities=probabilities,
        observed=observed.mean(axis=-1),
        difference=differences.mean(axis=-1),
        lower=lower,
        upper=upper,
    )


def residual_nugget(
    estimator: Any, X: ArrayLike, y: ArrayLike, *, max_iter: int = 30, tol: float = 1e-3
) -> Array:
    """Estimate the nugget from prediction errors, as Hu and others (2013) do.

    A leave-one-out error's variance is the nugget's, tau^2, plus the kriging variance V. So tau^2
    is estimated by the mean of ``error^2 - V`` with weights ``1 / (tau^2 + V)``, the model is
    refitted with that nugget held, and so on until it settles.

    Parameters
    ----------
    estimator : estimator
        Any Gaussian estimator of this package; it is cloned. A ``nugget_std`` in its `fixed` is the
        starting value.
    X, y : array-like
    max_iter : int, default=30
    tol : float, default=1e-3
        Stop when no nugget moves by more than this share of the typical error.

    Returns
    -------
    float or ndarray of shape (n_outputs,)
        The nugget's standard deviation for each output, on the scale of any warp.
    """
    check_number("max_iter", max_iter, Integral, 1)
    model = clone(estimator)
    if not isinstance(model, SpatialRegressor):
        raise ValueError(
            f"residual_nugget needs a regressor with one field, but got a {type(model).__name__}. "
            "Give MaternSPDERegressor or another Gaussian regressor."
        )
    model._arguments().check_normal("residual_nugget")
    if isinstance(model, MaternSPDERegressor) and model.dependence in (None, "conditional"):
        # A conditional output's `nugget_std_` includes noise inherited from earlier outputs.
        model.dependence = "triangular"
    model._with(family="normal").fit(X, y)
    if isinstance(model, MaternSPDERegressor):
        model.set_params(specification=model.specification_)
    damping, last_step = np.ones(()), np.zeros(())
    for _ in range(max_iter):
        left_out, nugget = model.loo_distribution(), model.nugget_std_
        values = spatial_model(model).training_values().reshape(left_out.weights.shape[:-1])
        if isinstance(left_out, WarpedDistribution):  # The nugget is on the warped scale.
            values, left_out = left_out.warp[..., 0](values), left_out.latent
        squares = (values - left_out.mean()) ** 2
        variance = left_out.std() ** 2
        excess = np.nansum(squares / variance - 1, axis=0) / np.nansum(1 / variance, axis=0)
        typical = np.sqrt(np.nanmean(squares, axis=0))
        updated = np.sqrt(np.maximum(nugget**2 + excess, (SMALLEST_STD * typical) ** 2))
        # The other estimates follow the nugget, so full steps can swing about the solution.
        damping = np.where((updated - nugget) * last_step < 0, damping / 2, damping)
        last_step = damping * (updated - nugget)
        updated = nugget + last_step
        if (np.abs(last_step) <= tol * typical).all():
            break
        fixed = dict(model.fixed or {}) | {"nugget_std": updated}
        model._with(fixed=fixed, warm_start=True).fit(X, y)
    else:
        warn(
            f"residual_nugget did not converge in max_iter={max_iter} iterations. Raise max_iter "
            "or tol.",
            ConvergenceWarning,
        )
    return updated


def characteristic_function(model: Any, u: ArrayLike) -> Array:
    """The characteristic function E exp(i u'x) of the field x at one point.

    It leaves out the trend, the nugget and the mesh's error.

    Parameters
    ----------
    model : fitted TypeGFieldRegressor or MaternSPDERegressor
    u : array-like of shape (..., n_outputs), or of any shape for one output

    Returns
    -------
    complex ndarray of shape (...)
    """
    fields, u = _fields(model), np.asarray(u, dtype=float)
    p = len(fields[0][1])
    u = u[..., None] if p == 1 else u
    if u.shape[-1:] != (p,):
        raise ValueError(f"The last axis of u must have {p} entries; got shape {u.shape}.")
    return _characteristic(fields, u.reshape(-1, p)).reshape(u.shape[:-1])


def marginal_density(model: Any, x: ArrayLike, *, output: int = 0) -> Array:
    """The density of one output's field at a point, by inverting `characteristic_function`.

    Parameters
    ----------
    model : fitted TypeGFieldRegressor or MaternSPDERegressor
    x : array-like of shape (n,)
        Values of the field, whose mean is zero.
    output : int, default=0

    Returns
    -------
    ndarray of shape (n,)
    """
    return _density(model, [x], [output]).reshape(np.shape(x))


def joint_density(
    model: Any, first: ArrayLike, second: ArrayLike, *, outputs: tuple[int, int] = (0, 1)
) -> Array:
    """The joint density of two outputs' fields at a point, on a grid.

    Parameters
    ----------
    model : fitted TypeGFieldRegressor or MaternSPDERegressor
    first, second : array-like of shape (n,) and (m,)
        The grid's values for each output.
    outputs : pair of int, default=(0, 1)

    Returns
    -------
    ndarray of shape (n, m)
    """
    return _density(model, [first, second], list(outputs))


def _fields(model: Any) -> list[tuple[Field, Array]]:
    """Each independent field in internal units, and the matrix that maps it to the outputs.

    Each matrix has a row for every output of the model, and gives values in the user's units.
    """
    if not isinstance(model, MaternSPDERegressor | TypeGFieldRegressor):
        raise ValueError("model must be a TypeGFieldRegressor or a MaternSPDERegressor.")
    fitted = single_field(model)
    if fitted.scope.time is not None:
        raise ValueError("The law of a field in time has no such form. Draw it with simulate.")
    if not isinstance(fitted, OutputModels):
        return [(fitted.sparse_field.field, np.diag(fitted.encoding.scale))]
    each = zip(fitted.models, fitted.mixing.T)
    return [
        (output_model.sparse_field.field, column[:, None] * output_model.encoding.scale)
        for output_model, column in each
    ]


def _characteristic(fields: list[tuple[Field, Array]], u: Array) -> Array:
    """The characteristic function of the sum of the `_fields`, at each row of u."""
    return np.prod(
        [marginal.characteristic_function(field, u @ matrix) for field, matrix in fields], axis=0
    )


def _density(model: Any, grids: list[ArrayLike], outputs: list[int]) -> Array:
    """The joint density of some outputs' fields at a point, with a grid of values for each."""
    fields = _fields(model)
    p = len(fields[0][1])
    if len(set(outputs)) < len(grids) or not set(outputs) <= set(range(p)):
        raise ValueError(f"Outputs must differ and lie from 0 to {p - 1}; got {outputs}.")
    fields = [(field, matrix[outputs]) for field, matrix in fields if matrix[outputs].any()]
    covariance = np.sum(
        [matrix @ field.site_covariance @ matrix.T for field, matrix in fields], axis=0
    )
    return marginal.density(
        partial(_characteristic, fields), covariance, [np.ravel(x) for x in grids]
    )
