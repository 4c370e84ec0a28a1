"""Predicting from a series that is too long for one factorisation.

The series is cut into overlapping stretches of time, which share one set of parameters. Each row is
predicted from the stretch that holds its time. Only the stretches' posterior tables are kept.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._inference.data import Sites
from .._inference.prediction.field import FittedField
from .._inference.prediction.sparse_predictor import SparsePredictor
from .._inference.prediction.tables import Tables
from .._inference.solution import Solution
from .._mesh.reference import Network
from .._model.operator import Operator
from .._specification import Specification
from .._terms.matern import Matern
from .._typing import Array, Values


def compact(tables: Tables) -> Tables:
    """The tables with their covariances in single precision, as these take most of the memory."""
    return replace(tables, covariance=tables.covariance.astype(np.float32))


class Stretches:
    """A `Predictor` that works one stretch of time at a time.

    Rows in different stretches are treated as independent.
    """

    def __init__(
        self,
        specification: Specification[Matern],
        solution: Solution,
        tables: dict[int, Tables] | None = None,
    ) -> None:
        assert specification.field.time is not None
        self._specification, self._solution = specification, solution
        self._time, self._tables = specification.field.time, tables or {}
        self._discretisation = specification.field.discretisation()
        self._operator: Operator | None = None
        self._last: tuple[int, SparsePredictor] | None = None

    @property
    def trend_information(self) -> Array:
        assert self._solution.trend_information is not None
        return self._solution.trend_information

    @property
    def is_sampled(self) -> bool:
        """Whether each stretch has draws of its mixing variables, as in a type G model."""
        return self._solution.draws is not None

    def split(self, sites: Sites) -> Iterator[tuple[int, Array]]:
        """The number of each stretch that holds any of the sites, with the rows that it holds."""
        assert self._time.cuts is not None and sites.time is not None
        return iter(replace(sites, replicate=np.searchsorted(self._time.cuts, sites.time)).groups())

    def field(self, number: int) -> tuple[FittedField, Array]:
        """The fitted field of one stretch, and the rows of the training data that it uses."""
        time, data = self._time.stretch(number), self._solution.data
        assert time.nodes is not None and data.sites.time is not None
        first, last = time.nodes.node_times[[0, -1]]
        rows = np.flatnonzero(
            (first - 1e-12 <= data.sites.time) & (data.sites.time <= last + 1e-12)
        )
        draws = self._solution.draws and [self._solution.draws[number]]
        solution = replace(self._solution, data=data[rows], draws=draws)
        model = self._specification.using(time).model(self._discretisation)
        if self._operator is not None and isinstance(time.nodes, Network):
            model.operator.share_analysis(self._operator)
        self._operator = model.operator
        tables = [self._tables[number]] if number in self._tables else None
        return FittedField(model, solution, tables=tables), rows

    def predictor(self, number: int) -> SparsePredictor:
        """The predictor of one stretch. The latest is cached, as are every stretch's tables."""
        if (last := self._last) is None or last[0] != number:
            if number not in self._tables:
                self._tables[number] = compact(*self.field(number)[0].tables())
            self._last = last = number, SparsePredictor(self.field(number)[0])
        return last[1]

    def marginal(self, sites: Sites) -> "_Gathered":
        return _Gathered(self, sites)

    def joint(self, sites: Sites) -> "_Gathered":
        return _Gathered(self, sites)

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        data, results = self._solution.data, None
        for number, inside in self.split(data.sites):
            if wanted[inside].any():
                fitted, rows = self.field(number)
                wanted_here = wanted[rows] & np.isin(rows, inside)
                predictor = SparsePredictor(fitted)
                moments = np.array(predictor.leave_one_out(by_site, wanted_here, rough))
                if results is None:
                    results = np.full((2, *data.y.shape, moments.shape[-1]), np.nan)
                results[:, inside] = moments[:, np.searchsorted(rows, inside)]
        assert results is not None
        return results[0], results[1]

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        return self.predictor(self._last[0] if self._last else 0).prior_covariance(values, lags)


class _Gathered:
    """The `Marginal` and `Joint` predictions at some sites, gathered one stretch at a time."""

    def __init__(self, stretches: Stretches, sites: Sites) -> None:
        self._stretches, self._sites, self.marginal = stretches, sites, self
        each = self._by_row(_moments)
        self._mean, self._bare, self._noisy, outside = each.swapaxes(0, 1)
        self.n_outside = round(outside[:, 0].sum())

    def mean(self) -> Array:
        return self._mean

    def variance(self, noisy: bool) -> Array:
        return self._noisy if noisy else self._bare

    def components(self, noisy: bool) -> tuple[Array, Array]:
        if not self._stretches.is_sampled:
            return self._mean[..., None], self.variance(noisy)[..., None]
        both = self._by_row(lambda one, sites: np.stack(one.marginal(sites).components(noisy), 1))
        return both[:, 0], both[:, 1]

    def covariance(self, noisy: bool) -> Array:
        covariance = np.zeros((len(self._sites), *self._mean.shape))
        for number, rows in self._stretches.split(self._sites):
            joint = self._stretches.predictor(number).joint(self._sites[rows])
            covariance[np.ix_(rows, rows)] = joint.covariance(noisy)
        return covariance

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._by_row(
            lambda predictor, sites: predictor.joint(sites).sample(count, rng, noisy)
        )

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._by_row(
            lambda predictor, sites: predictor.joint(sites).simulate(count, rng, noisy)
        )

    def _by_row(self, wanted: Callable[[SparsePredictor, Sites], Array]) -> Array:
        """Apply `wanted` to each stretch and its sites, and join the results by row."""
        numbers, rows = zip(*self._stretches.split(self._sites))
        each = [wanted(self._stretches.predictor(k), self._sites[x]) for k, x in zip(numbers, rows)]
        return np.concatenate(each)[np.argsort(np.concatenate(rows))]


def _moments(predictor: SparsePredictor, sites: Sites) -> Array:
    """Each row's mean, variance without and with noise, and share of `n_outside`; (n, 4, p)."""
    marginal = predictor.marginal(sites)
    moments = (
        marginal.mean(),
        marginal.variance(False),
        marginal.variance(True),
        marginal.n_outside / len(sites),
    )
    return np.stack(np.broadcast_arrays(*moments), axis=1)
