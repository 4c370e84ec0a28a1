"""The protocols of fitted models, and getting one from an estimator."""

from typing import Any, Protocol

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._typing import Array
from .forecast import Scope
from .model import FittedModel
from .outputs import OutputModels
from .seasonal import FittedTrend

SingleField = FittedModel | OutputModels
"""A model with one set of parameters for each output, and so one covariance function."""


class Fitted(Protocol):
    """Any fitted model, with or without a latent field."""

    @property
    def scope(self) -> Scope:
        """How the model reads the columns of X and y."""


class FittedSpatial(Fitted, Protocol):
    """A model with a latent field, or with one in each window."""

    def training_sites(self) -> Array:
        """The coordinates of the rows that hold any value, in no particular order."""

    def training_values(self) -> Array:
        """The y that was fitted, shape (n, p)."""

    def latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Posterior and prior draws of the field at the training rows; shape (2, n, p, count)."""


def scope_of(estimator: Any) -> Scope:
    """How a fitted estimator of this package reads the columns of X and y."""
    return _held(estimator).scope


def spatial_model(estimator: Any) -> FittedSpatial:
    """The fitted model of an estimator that must have a latent field."""
    if isinstance(fitted := _held(estimator), FittedTrend):
        raise ValueError(f"{type(estimator).__name__} gives no spread. Use a field's estimator.")
    return fitted


def single_field(estimator: Any) -> SingleField:
    """The fitted model of an estimator that must have one field over the whole region."""
    if not isinstance(fitted := _held(estimator), SingleField):
        raise ValueError(
            f"{type(estimator).__name__} has no single field. Of moving windows, take one of "
            "estimators_."
        )
    return fitted


def _held(estimator: Any) -> Any:
    """The fitted model that an estimator holds. Raises if it is unfitted or not this package's."""
    check_is_fitted(estimator)
    if not hasattr(estimator, "_fitted"):  # It may be any object of the user's.
        raise ValueError(
            f"{type(estimator).__name__} is not one of this package's estimators. From a pipeline "
            "or a search, give its last step or its best_estimator_."
        )
    return estimator._fitted
