"""The correlation of conditional outputs' fields, where the parameters do not give it.

The parameters imply a correlation through each output's slopes on its parents' measurements. Noise
in a parent flattens those slopes, and the child's own field then takes up the rest of the parent's.
The variance of a long-range field is hardly determined at all. In both cases the fitted maps still
show how the fields agree.
"""

import numpy as np

from ..._inference.prediction.sensitivity import Sensitivity
from ..._model.choice import accept
from ..._model.dependence import correlation_of
from ..._runtime import our_threads
from ..._typing import Array, Values
from ..estimates import mixing_of
from ..model import FittedModel


def mapped_correlation(models: list[FittedModel], order: list[int], whole: Values) -> Array | None:
    """The fields' expected correlation over the training sites; None if the parameters' will do.

    `whole` holds the `combined` estimates.
    """
    every = np.ones(len(models[0].encoding.order), bool)
    means, stds = (np.hstack(x) for x in zip(*(model.field_at(every) for model in models)))
    children = (_follows(models[k], means[:, order[:place]]) for place, k in enumerate(order))
    if not (np.any(whole.get("long_sigma", 0)) or any(children)):
        return None
    rows = models[order[-1]].sample_of_rows(len(every))
    own = np.cov(means[rows].T, bias=True) + np.diag(np.mean(stds[rows] ** 2, axis=0) + 1e-300)
    mixing = mixing_of(np.nan_to_num(whole["slope"]))
    return correlation_of(mixing @ own @ mixing.T)


def _follows(child: FittedModel, fields: Array) -> bool:
    """Whether the BIC rule would give the child a slope on any of its parents' fitted `fields`."""
    if not fields.any():
        return False
    fitted, columns = child.sparse_field, fields[child.encoding.order]
    with our_threads():
        sensitivity = Sensitivity(fitted)
        solved, scores = sensitivity.solve(columns), sensitivity.pull() @ columns
        explained = solved.T @ fitted.data.sites.design[:, 0] @ fitted.trend_root
    variances = (solved * columns).sum(axis=0) - (explained**2).sum(axis=1)
    gains = scores**2 / (2 * np.maximum(variances, 1e-12))
    return accept(gains.max(), 1, fitted.data.n_values, among=len(gains)).kept
