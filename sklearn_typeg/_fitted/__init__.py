"""Fitted models in the user's units. Each estimator holds one, and nothing else of its fit."""

from typing import Any

from sklearn.utils.validation import check_is_fitted


def fitted_model(estimator: Any) -> Any:
    """The one object that a fitted estimator of this package holds."""
    check_is_fitted(estimator)
    if not hasattr(estimator, "_fitted"):
        raise ValueError(
            f"{type(estimator).__name__} is not one of this package's estimators. From a pipeline "
            "or a search, give its last step or its best_estimator_."
        )
    return estimator._fitted
