"""Filling a grid with predictions, a batch of cells at a time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from .._extras import geo_library
from .._runtime import our_threads, progress
from .._typing import Array
from .._warnings import collecting, warn
from .grid import Grid
from .inputs import TIME, Inputs
from .layers import title_of
from .masks import Mask

_CELLS_AT_ONCE = 20_000
"""The cells in one batch of predictions, times the number of outputs. It limits memory, since a
type G prediction holds a hundred mixture components for each cell and output."""


class Wanted(NamedTuple):
    """The layers of a map besides the mean and the standard deviation."""

    probabilities: Sequence[float] = ()
    """The probabilities of the quantiles."""
    thresholds: Sequence[float] = ()
    """The values whose probability of being exceeded is mapped."""


@dataclass(frozen=True)
class Raster:
    """A grid that is ready for prediction, with the model's covariate layers at one time."""

    inputs: Inputs
    grid: Grid
    layers: dict[Any, Array]
    """The values of the layers that the model needs, each in the grid's shape."""
    cells: Array
    """The flat, row-major indices of the cells in which every layer has data."""

    @classmethod
    def of(cls, inputs: Inputs, grid: Grid, time: Any) -> "Raster":
        """Read the grid's layers at `time`, and probe any pipeline with one cell's values."""
        raster = cls(inputs, grid, {}, np.zeros(0))._at(time)
        example = {name: layer.flat[raster.cells[0]] for name, layer in raster.layers.items()}
        return replace(raster, inputs=inputs.probed(example | {TIME: time}))

    def _at(self, time: Any) -> "Raster":
        """A copy with the layers, and the cells that have data, at `time`."""
        names, grid = [x for x in self.inputs.sources.values() if x is not TIME], self.grid
        layers = layers_of(self.inputs, grid.at(time), names)
        if not (valid := have_data(layers.values(), grid.shape)).any():
            raise ValueError(f"No cell has data in all of {list(layers)}. Check that they overlap.")
        return replace(self, layers=layers, cells=np.flatnonzero(valid))

    def maps(self, mask: Mask, times: Array, wanted: Wanted, noisy: bool, verbose: int) -> Array:
        """Predict the mean, the standard deviation and what else is `wanted` in every cell and
        time.

        The shape is (layers, p, times, y, x), with NaN in cells that are not predicted.
        """
        count, p = 2 + sum(map(len, wanted)), self.inputs.fitted.training_values().shape[1]
        maps = np.full((count, p, len(times), *self.grid.shape), np.nan)
        bar = progress(verbose, "Cells", len(self.cells) * len(times))
        with _each_warning_once(), bar, our_threads():
            for k, time in enumerate(times):
                raster = self._at(time) if k and self.grid.times is not None else self
                for batch in np.array_split(
                    raster.cells, len(raster.cells) * p // _CELLS_AT_ONCE + 1
                ):
                    kept = mask(*np.divmod(batch, self.grid.shape[1]))
                    cells, X = raster._predicted(batch[kept], time)
                    if len(cells):
                        predicted = self._summaries(X, wanted, noisy)
                        i, j = np.divmod(cells, self.grid.shape[1])
                        maps[:, :, k, i, j] = np.reshape(predicted, (count, -1, p)).swapaxes(1, 2)
                    bar.update(len(batch))
        return maps

    def _summaries(self, X: Any, wanted: Wanted, noisy: bool) -> list[Array]:
        """The `summaries` at X, which are of the rate if no exposure is given."""
        inputs = self.inputs
        return summaries(
            inputs.model.regressor,
            X,
            wanted,
            noisy and not inputs.is_of_rates,
            inputs.unit_exposure,
        )

    def _predicted(self, cells: Array, time: Any) -> tuple[Array, Any]:
        """The `cells` that have finite coordinates and lie in any domain, and the X for them."""
        places = self.grid.places(*np.divmod(cells, self.grid.shape[1]), self.inputs.crs)
        finite = np.isfinite(places).all(axis=1)
        cells, places = cells[finite], places[finite]
        X = self._rows(cells, places, time)
        if X is None or np.all(inside := self.inputs.in_domain(X)):
            return cells, X
        return cells[inside], self._rows(cells[inside], places[inside], time)

    def _rows(self, cells: Array, places: Array, time: Any) -> Any:
        """The regressor's X for the `cells`, whose centres are `places`; None without any cells."""
        if not len(cells):
            return None
        i, j = np.divmod(cells, self.grid.shape[1])
        layers = {name: layer[i, j] for name, layer in self.layers.items()}
        layers[TIME] = np.repeat(time, len(cells))
        return self.inputs.at(places, layers)


def layers_of(inputs: Inputs, grid: Grid, names: list[Any]) -> dict[Any, Array]:
    """The values of some of a grid's layers, with a warning of any undeclared no-data code."""
    layers = {name: grid.values(name) for name in names}
    remedy = "Mark it with the attribute _FillValue, or mask it with where."
    for name, values in layers.items():
        inputs.check_layer(name, values, title_of(name), remedy)
    return layers


def have_data(layers: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """A mask of the cells in which every layer has a value."""
    pandas, valid = geo_library("pandas", "A raster"), np.ones(shape, bool)
    for layer in layers:
        valid &= np.isfinite(layer) if layer.dtype.kind == "f" else pandas.notna(layer)
    return valid


def summaries(
    estimator: Any, X: Any, wanted: Wanted, noisy: bool, unit: float = 1.0
) -> list[Array]:
    """The mean, the standard deviation and what else is `wanted` of y over a `unit`.

    A classifier's are those of its probabilities.
    """
    if is_classifier(estimator):
        predicted = estimator._probabilities(X)
    elif any(wanted):
        predicted = estimator.predict_distribution(X, include_noise=noisy)
    else:
        return [x / unit for x in estimator.predict(X, return_std=True, include_noise=noisy)]
    amounts = predicted.mean(), predicted.std(), *map(predicted.ppf, wanted.probabilities)
    return [x / unit for x in amounts] + [1 - predicted.cdf(unit * x) for x in wanted.thresholds]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Collect warnings and issue each kind once, as every batch would repeat it with new counts."""
    with collecting() as caught:
        yield
    kinds = {re.sub(r"[\d.]+", "", message): message for message in caught}
    for message in kinds.values():
        warn(f"In one batch of the grid's cells: {message}", caught[message])
