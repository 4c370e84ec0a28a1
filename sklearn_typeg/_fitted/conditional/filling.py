"""The outputs that have been fitted so far, as the next one's parents."""

from dataclasses import replace

import numpy as np

from ..._data.training import Source
from ..._description.rule import FEWEST_VALUES
from ..._typing import Array
from ..model import FittedModel
from .gaps import Filled
from .parents import limits_of, parents_of, spread_of, with_parents


class Filling:
    """Builds the `filled` table, an output at a time."""

    def __init__(self, source: Source, order: list[int]) -> None:
        """With an empty `order`, no output has parents."""
        self._source, self._order = source, order
        self.measured = ~np.isnan(source.targets.by_output)
        self.filled = Filled(*(np.zeros(self.measured.shape, kind) for kind in (float, float, int)))
        self._earlier: list[tuple[int, FittedModel]] = []

    def source_of(self, k: int, usual_effect: str) -> Source:
        """What output k is fitted to. Its parents' effects may bend if its covariates' may."""
        source, outputs = self._source, [j for j, _ in self._earlier]
        bends = usual_effect == "auto" and self.measured[:, k].sum() >= FEWEST_VALUES
        names = [source.targets.describe(j) for j in outputs]
        doubt = self.filled.doubt[:, outputs]
        table = with_parents(
            source.table, self._values(), "auto" if bends else "shrunk", names, doubt
        )
        targets, held = source.targets[[k]], source.held[[k]]
        return replace(source, table=table, targets=targets, held=held, stacking=None)

    def add(self, k: int, model: FittedModel) -> None:
        """With a prediction in each gap that a later output needs, and its mean in any other."""
        source, filled, labels = self._source, self.filled, model.encoding.labels
        values = model.transform.warp(model.training_values())[:, 0]
        filled.values[:, k] = np.nan_to_num(values, nan=float(np.nanmean(values)))
        codes = source.table.codes(source.roles.replicate, labels)
        filled.replicate[:, k] = np.where(codes < len(labels), codes, -1)
        if not self._order:
            return
        later = self._order[len(self._earlier) + 1 :]
        if len(rows := np.flatnonzero(~self.measured[:, k] & self.measured[:, later].any(axis=1))):
            forecast = model.field_at(with_parents(source.table[rows], self._values()[rows]))
            mean, variance = (x[:, 0] for x in forecast.latent_moments(True))
            for one in parents_of(model, self._earlier):
                variance = variance + one.size**2 * filled.doubt[rows, one.output]
            filled.values[rows, k] = mean
            filled.doubt[rows, k] = np.maximum(variance / spread_of(model), 1e-300)
        self._earlier.append((k, model))

    def _values(self) -> Array:
        each = [np.clip(self.filled.values[:, j], *limits_of(model)) for j, model in self._earlier]
        return np.reshape(each, (len(each), len(self.measured))).T
