"""The correlation of conditional outputs' fields, from their fitted maps.

The parameters imply a correlation through each output's slopes on its parents' measurements. Noise
in a parent flattens those slopes, and the child's own field then takes up the rest of the parent's.
The variance of a field of long range is hardly determined at all. So that correlation can be far
off, while the fitted maps still show how the fields agree.
"""

import numpy as np

from ..._model.dependence import correlation_of
from ..._typing import Array
from ..estimates import mixing_of
from ..model import FittedModel


def mapped_correlation(models: list[FittedModel], order: list[int], slopes: Array) -> Array:
    """The fields' expected correlation over the training sites, given the outputs' `slopes`."""
    every = np.ones(len(models[0].encoding.order), bool)
    means, stds = (np.hstack(x) for x in zip(*(model.field_at(every) for model in models)))
    rows = models[order[-1]].sample_of_rows(len(every))
    own = np.cov(means[rows].T, bias=True) + np.diag(np.mean(stds[rows] ** 2, axis=0) + 1e-300)
    mixing = mixing_of(np.nan_to_num(slopes))
    return correlation_of(mixing @ own @ mixing.T)
