"""Reaching the regressor inside pipelines, searches and frozen estimators."""

from dataclasses import dataclass
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


@dataclass(frozen=True)
class Unwrapped:
    """The estimator inside pipelines, searches and frozen estimators, and the steps before it."""

    steps: list[Any]
    """The transformers that X goes through, in order."""
    regressor: Any

    @classmethod
    def of(cls, estimator: Any) -> "Unwrapped":
        if isinstance(estimator, FrozenEstimator):
            return cls.of(estimator.estimator)
        if isinstance(estimator, Pipeline):
            inner, steps = cls.of(estimator[-1]), [step for _, step in estimator.steps[:-1]]
            steps = [step for step in steps if step is not None and step != "passthrough"]
            return cls([*steps, *inner.steps], inner.regressor)
        if hasattr(estimator, "best_estimator_"):
            return cls.of(estimator.best_estimator_)
        if isinstance(estimator, TransformedTargetRegressor):
            raise ValueError(
                "TransformedTargetRegressor cannot be scored or mapped, because a spread cannot be "
                "transformed back like a mean. Use the estimator's `warp`, or transform y yourself."
            )
        return cls([], estimator)

    def transform(self, X: Any) -> Any:
        for step in self.steps:
            X = step.transform(X)
        return X
