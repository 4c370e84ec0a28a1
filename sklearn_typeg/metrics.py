"""Scorers of predictive distributions, for ``scoring=`` in scikit-learn.

Each is a callable ``(estimator, X, y, sample_weight=None)`` that returns minus the mean loss, so
greater is better. Values that are NaN in ``y`` are skipped, and outputs count equally, each in
its own units. A value beyond a model's bound is scored as censored there.

They use ``predict_distribution`` if the estimator has it, reaching through pipelines, frozen
estimators and fitted searches, and otherwise a normal distribution from
``predict(return_std=True)``.

.. data:: crps_scorer

   The continuous ranked probability score.

.. data:: scrps_scorer

   The scaled CRPS, whose differences do not depend on the units.

.. data:: log_score_scorer

   The log density, which is the negated logarithmic loss.

.. data:: interval_score_scorer

   The interval score of the central 90% interval: its width, plus 20 times any distance by
   which the value falls outside.
"""

import inspect
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from ._data.targets import read_weights, read_y
from ._distribution import PredictiveDistribution, WarpedDistribution
from ._typing import Array
from ._wrappers import Unwrapped

__all__ = [
    "crps_scorer",
    "interval_score_scorer",
    "log_score_scorer",
    "make_crps_scorer",
    "scrps_scorer",
]

_CONFIDENCE = 0.9
"""The probability of the central interval that `interval_score_scorer` judges."""


def _interval_score(distribution: PredictiveDistribution, y: Array) -> Array:
    """The central interval's width, plus a penalty for any distance by which y lies outside it."""
    lower, upper = distribution.interval(_CONFIDENCE)
    return upper - lower + 2 / (1 - _CONFIDENCE) * np.abs(y - np.clip(y, lower, upper))


_LOSSES = {
    "crps": PredictiveDistribution.crps,
    "scrps": PredictiveDistribution.scrps,
    "log_score": lambda distribution, y: -distribution.logpdf(y),
    "interval_score": _interval_score,
}
"""Each loss as a function of a predictive distribution and y, by the scorer's name."""


@dataclass(unsafe_hash=True)
class _Scorer:
    """A scikit-learn scorer that gives minus the mean of one of the `_LOSSES`."""

    loss: str
    multioutput: str | tuple[float, ...] = "uniform_average"
    weights_request: bool | str | None = field(default=None, compare=False)
    """The metadata routing request for `sample_weight`, as `set_score_request` sets it."""

    def __call__(
        self, estimator: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Any:
        distribution = _predictive(estimator, X)
        shape = distribution.weights.shape[:-1]
        values = read_y(y, shape[0])
        if values.size != np.prod(shape):
            raise ValueError(f"y has shape {values.shape}, but the predictions have {shape}.")
        if isinstance(distribution, WarpedDistribution):
            values = distribution.recorded(values.reshape(shape))
        losses = _LOSSES[self.loss](distribution, values.reshape(shape)).reshape(shape[0], -1)
        measured = ~np.isnan(values).reshape(losses.shape)
        shares = measured * read_weights(sample_weight, shape[0])[:, None]
        counts, totals = shares.sum(axis=0), (shares * np.where(shares, losses, 0)).sum(axis=0)
        scores = -totals / np.where(counts, counts, np.nan)
        if self.multioutput == "raw_values":
            return scores
        weights = np.ones(len(scores))
        if not isinstance(self.multioutput, str):
            weights = np.array(self.multioutput)
        if weights.shape != scores.shape:
            raise ValueError(f"multioutput has {len(weights)} weights for {len(scores)} output(s).")
        used = counts * weights > 0
        if not used.any():
            raise ValueError("y has no measured value to score.")
        return float(np.average(scores[used], weights=weights[used]))

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether routed metadata weights the score, as for scikit-learn's own scorers."""
        self.weights_request = sample_weight
        self.get_metadata_routing()  # This raises an error for an invalid request.
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self.weights_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Say that the scorer takes weights.

        scikit-learn's searches call this on every scorer in a dict, and fail if one lacks it.
        """
        return True

    def __repr__(self) -> str:
        if self.multioutput == "uniform_average":
            return f"{self.loss}_scorer"
        return f"make_crps_scorer(multioutput={self.multioutput!r})"


def make_crps_scorer(multioutput: str | ArrayLike = "uniform_average") -> _Scorer:
    """A CRPS scorer that weights the outputs.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like of shape (n_outputs,)
        The weights of a weighted mean over outputs; one over each output's standard deviation
        makes them comparable. "raw_values" gives one score per output, which searches cannot use.

    Returns
    -------
    callable
    """
    if isinstance(multioutput, str):
        if multioutput in ("uniform_average", "raw_values"):
            return _Scorer("crps", multioutput)
    else:
        weights = np.asarray(multioutput, dtype=float)
        if weights.ndim == 1 and np.isfinite(weights).all() and weights.min() >= 0 < weights.sum():
            return _Scorer("crps", tuple(weights.tolist()))
    raise ValueError(
        "multioutput must be 'uniform_average', 'raw_values', or a non-negative weight for each "
        f"output; got {multioutput!r}."
    )


def _predictive(estimator: Any, X: Any) -> PredictiveDistribution:
    """The distribution at X, from the innermost estimator that can give one."""
    unwrapped = Unwrapped.of(estimator)
    estimator, X = unwrapped.regressor, unwrapped.transform(X)
    if hasattr(estimator, "predict_distribution"):
        return estimator.predict_distribution(X)
    parameters = inspect.signature(estimator.predict).parameters.values()
    if not any(
        parameter.name == "return_std" or parameter.kind is parameter.VAR_KEYWORD
        for parameter in parameters
    ):
        raise ValueError(
            f"{type(estimator).__name__} gives no spread to score. Use an estimator with "
            "predict(return_std=True), or another scorer, such as 'r2' or for classes "
            "'neg_log_loss'."
        )
    mean, std = map(np.asarray, estimator.predict(X, return_std=True))
    return PredictiveDistribution(mean[..., None], std.reshape(mean.shape)[..., None])


crps_scorer = _Scorer("crps")
scrps_scorer = _Scorer("scrps")
log_score_scorer = _Scorer("log_score")
interval_score_scorer = _Scorer("interval_score")
