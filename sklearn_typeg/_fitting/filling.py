"""The outputs that have been fitted so far, as the next one's parents."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.roles import Rows
from .._data.targets import Targets
from .._fitted.conditional.gaps import Filled
from .._fitted.conditional.parents import limits_of, parents_of, spread_of, with_parents
from .._fitted.model import FittedModel
from .._model.rule import FEWEST_VALUES
from .._typing import Array


class Filling:
    """Builds the `filled` table, an output at a time."""

    def __init__(self, rows: Rows, y: Targets, order: Sequence[int]) -> None:
        self._rows, self._y, self._order = rows, y, list(order)
        self.measured = ~np.isnan(y.by_output)
        self.filled = Filled(*(np.zeros(self.measured.shape, kind) for kind in (float, float, int)))
        self._earlier: list[tuple[int, FittedModel]] = []

    def rows_of(self, k: int, is_adaptive: bool) -> Rows:
        """X with the outputs before k. Their effects may bend if the covariates' may."""
        outputs = [j for j, _ in self._earlier]
        bends = is_adaptive and self.measured[:, k].sum() >= FEWEST_VALUES
        names, doubt = [self._y.describe(j) for j in outputs], self.filled.doubt[:, outputs]
        kind = "auto" if bends else "shrunk"
        table = with_parents(self._rows.table, self._values(), kind, names, doubt)
        return replace(self._rows, table=table, stacking=None)

    def add(self, k: int, model: FittedModel) -> None:
        """With a prediction in each gap that a later output needs, and its mean in any other."""
        given, filled, labels = self._rows, self.filled, model.encoding.labels
        values = model.transform.warp(model.training_values())[:, 0]
        filled.values[:, k] = np.nan_to_num(values, nan=float(np.nanmean(values)))
        codes = given.table.codes(given.roles.replicate, labels)
        filled.replicate[:, k] = np.where(codes < len(labels), codes, -1)
        later = self._order[len(self._earlier) + 1 :]
        if len(rows := np.flatnonzero(~self.measured[:, k] & self.measured[:, later].any(axis=1))):
            forecast = model.latent_at(with_parents(given.table[rows], self._values()[rows]))
            mean, variance = (x[:, 0] for x in forecast.moments(True))
            for one in parents_of(model, self._earlier):
                variance = variance + one.size**2 * filled.doubt[rows, one.output]
            filled.values[rows, k] = mean
            filled.doubt[rows, k] = np.maximum(variance / spread_of(model), 1e-300)
        self._earlier.append((k, model))

    def _values(self) -> Array:
        each = [np.clip(self.filled.values[:, j], *limits_of(model)) for j, model in self._earlier]
        return np.reshape(each, (len(each), len(self.measured))).T
