"""The model of outputs that were fitted one at a time, each perhaps given the earlier ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._data.samples import KeyTolerances, Stacking
from .._data.table import Table
from .._data.trend import Aliasing
from .._distribution import PredictiveDistribution
from .._distribution.blend import side_by_side
from .._distribution.warp import Transform
from .._inference.prediction.latent import check_covariance_size
from .._inference.prediction.sensitivity import Sensitivity
from .._mesh import Frame
from .._runtime import our_threads
from .._specification import SpecificationByOutput
from .._typing import Array, Values
from .conditional.cascade import sample_size
from .conditional.chain import ChainedOutput, ConditionalForecast, OutputChain, RepeatedSamples
from .conditional.gaps import Completion, Filled, GapPosterior, infer_gaps
from .conditional.loo import chain_left_out
from .conditional.parents import Parent, parents_of, with_parents
from .conditional.samples import Incomplete
from .estimates import joined, mixing_of
from .forecast import Predictions, Scope
from .model import FittedModel
from .terms import TermPrediction
from .variogram import Residuals


@dataclass(frozen=True, kw_only=True)
class OutputDependence:
    """What ties conditional outputs together, each of which has the earlier ones as covariates."""

    order: list[int]
    """The outputs, in the order in which they were fitted."""
    filled: Filled
    incomplete: Incomplete
    whole: Values
    """The parameter estimates of all outputs together; see `estimates.combined`."""
    gaps: GapPosterior | None = None
    """The posterior of any missing values in rows where a later output was measured."""
    stacking: Stacking | None = None


@dataclass(frozen=True)
class OutputModels:
    """One fitted model for each column of y. Results always have an axis of outputs.

    Without `links` the outputs are independent.
    """

    models: list[FittedModel]
    outputs: list[str]
    aliasing: Aliasing | None = None
    links: OutputDependence | None = None
    notes: tuple[str, ...] = ()
    """The summary's lines on how the outputs' dependence was settled."""
    n_shared: int = 0
    """The number of parameters that were estimated from all outputs, and held in each."""

    def with_gaps(self) -> Self:
        """The model with the posterior of its non-nested gaps, if any; see `conditional.gaps`.

        That needs each output's whole posterior. In stretches, a gap keeps its first prediction.
        """
        is_cut = any(model.is_in_stretches for model in self.models)
        if self.links is None or is_cut or not self.links.filled.unknown.any():
            return self
        completion = Completion(self.models, self._parents, self.links.filled)
        links = replace(self.links, gaps=infer_gaps(completion, len(self.models)))
        return replace(self.light(), links=links)

    @property
    def specification(self) -> SpecificationByOutput:
        order = tuple(self.links.order) if self.links and any(self._parents) else None
        return SpecificationByOutput(tuple(model.specification for model in self.models), order)

    def light(self) -> Self:
        """A copy without the predictors' large tables, which are rebuilt when needed."""
        return replace(self, models=[model.light() for model in self.models])

    @property
    def scope(self) -> Scope:
        return replace(self.models[0].scope, outputs=self.outputs, aliasing=self.aliasing)

    @property
    def frame(self) -> Frame:
        return self.models[0].frame

    @property
    def axis_ranges(self) -> Array:
        return np.vstack([model.axis_ranges for model in self.models])

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    @property
    def transform(self) -> Transform:
        return Transform.joined([model.transform for model in self.models])

    @property
    def local_scale(self) -> bool:
        return any(model.local_scale for model in self.models)

    @property
    def dependence(self) -> str:
        return "conditional" if any(self._parents) else "diagonal"

    @property
    def y_is_1d(self) -> bool:
        return False

    @cached_property
    def estimates(self) -> Values:
        """The parameter estimates, with one entry per output.

        Independent outputs omit the parameters of pairs, which are many and all trivial.
        """
        return (
            self.links.whole if self.links else joined([model.estimates for model in self.models])
        )

    @property
    def mixing(self) -> Array:
        """The (p, p) matrix from each output's separate field to its total, inherited one too."""
        if self.links is None:
            return np.eye(len(self.models))
        return mixing_of(np.nan_to_num(self.links.whole["slope"]))

    def at(self, table: Table) -> Any:
        """The predictions at the rows of X."""
        if self.links is None:
            return _IndependentPredictions(self.models, table)
        warps = [model.transform.warp_if_any for model in self.models]
        return ConditionalForecast(self._chain, table[:], warps)

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        """The prediction at the rows of X, split into intercept, effects, cycles and field.

        A covariate's effect on an output includes what it does through that output's parents.
        """
        if self.links is None:
            return _joined_terms([model.terms(table) for model in self.models])
        by_output = [
            model.terms(
                with_parents(table, np.tile([x.centre for x in parents], (table.n_rows, 1)))
            )
            for model, parents in zip(self.models, self._parents)
        ]
        terms = _joined_terms(by_output)
        terms.pop("further", None)
        for name, (mean, std) in terms.items():
            mixing = np.eye(len(by_output)) if name == "intercept" else self.mixing
            terms[name] = TermPrediction(mean @ mixing.T, np.sqrt(std**2 @ mixing.T**2))
        spread, rest = terms.pop("field").std, sum(term.mean for term in terms.values())
        mean = self.at(table).latent.mean(True)
        return terms | {"field": TermPrediction(mean - rest, spread)}

    def variance_of_sums(self, table: Table, weights: sparse.csr_array) -> Array | None:
        """The variances of weighted sums of the fields over X; None unless they are exactly
        normal."""
        linear = all(parent.is_linear for parents in self._parents for parent in parents)
        if not (linear and all(x.family.has_normal_averages(x.solution) for x in self.models)):
            return None
        if self.links is None:
            return np.hstack([x.latent_at(table).average_variance(weights) for x in self.models])
        with our_threads():
            return self._chain(table, False, False).average_variance(weights, self.mixing)

    def leave_one_out(self, by_site: bool, wanted: Array | None = None) -> PredictiveDistribution:
        """The distribution of each training row in the mask `wanted`, given all other rows."""
        if (links := self.links) is None:
            return side_by_side([model.leave_one_out(by_site, wanted) for model in self.models])
        wanted = np.ones(len(links.filled.values), bool) if wanted is None else wanted
        chained = [ChainedOutput(k, self.models[k], self._parents[k], None) for k in links.order]
        if links.stacking is None:
            return chain_left_out(chained, links.filled, by_site, wanted)
        distribution = chain_left_out(
            chained, links.filled, by_site, links.stacking.holding(wanted)
        )
        return links.stacking.distribution_as_given(distribution, wanted)

    def residuals(self, output: int) -> Residuals:
        """One output's training values less its total trend.

        The residuals therefore include the variation that the output inherits from its parents.
        """
        if self.links is None:
            return self.models[output].residuals(0)
        trends = np.hstack([model.training_trend() for model in self.models])
        shares = self.mixing[output] - np.eye(len(self.models))[output]
        inherited, model = (self.links.filled.values - trends) @ shares, self.models[output]
        each = [fit.residuals(0) for fit in self.models]
        rows = model.encoding.order[model.solution.data.observed[:, 0]]
        noise = float(self.mixing[output] ** 2 @ [residuals.noise for residuals in each])
        return replace(each[output], values=each[output].values + inherited[rows], noise=noise)

    def training_sites(self) -> Array:
        return np.unique(np.vstack([model.training_sites() for model in self.models]), axis=0)

    def training_values(self) -> Array:
        return self._as_given(np.hstack([model.training_values() for model in self.models]), np.nan)

    @property
    def errors(self) -> Array:
        return self._as_given(np.hstack([model.errors for model in self.models]), 0)

    def latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        """Posterior and prior draws of the fields at the training rows; shape (2, n, p, count)."""
        order = self.links.order if self.links else range(len(self.models))
        each = {k: self.models[k].latent_draws(count, rng, wanted) for k in order}
        draws = np.concatenate([each[k] for k in sorted(each)], axis=2)
        return self.mixing @ draws if self.links else draws

    def covariance(self, lags: Array) -> Array:
        """The covariances between the outputs' fields at these lags, shape (lags, p, p)."""
        separate = np.hstack([model.covariance(lags)[:, 0] for model in self.models])
        return self.mixing * separate[:, None] @ self.mixing.T

    def _as_given(self, values: Array, empty: float) -> Array:
        """Move any values that were joined into one row per sample back to their given rows."""
        stacking = self.links and self.links.stacking
        return stacking.as_given(values, empty) if stacking else values

    @cached_property
    def _parents(self) -> list[list[Parent]]:
        """Each output's dependence on the earlier outputs; empty lists if they are independent."""
        ordered = [(k, self.models[k]) for k in self.links.order] if self.links else []
        return [parents_of(model, ordered) if ordered else [] for model in self.models]

    @cached_property
    def _chained(self) -> list[ChainedOutput]:
        """The outputs in fitting order, with their models conditioned on any inferred gaps."""
        assert self.links is not None
        each = {
            k: ChainedOutput(k, self.models[k], self._parents[k], None) for k in self.links.order
        }
        if (gaps := self.links.gaps) is not None:
            completion = Completion(self.models, self._parents, self.links.filled)
            for k in completion.touched:
                model = completion.model(k, gaps.mean)
                changes = completion.jacobian(k, gaps.mean) @ gaps.deviations
                response = Sensitivity(model.sparse_field).weights(changes)
                each[k] = replace(each[k], model=model, response=response)
        return list(each.values())

    def _chain(self, table: Table, noisy: bool, with_old: bool) -> OutputChain:
        """The chain of conditional predictions at the rows of X.

        With `with_old`, a row that repeats an incomplete training row is taken for that same
        sample. Otherwise every row is a new sample.
        """
        assert self.links is not None
        links, filled = self.links, self.links.filled
        training = links.incomplete.matching(
            table, self.models[links.order[0]].encoding, self._precision
        )
        rows = np.flatnonzero((training >= 0) & with_old)
        measured, unknown = self._measured[training[rows]], filled.unknown[training[rows]]
        values = np.where(measured, filled.values[training[rows]], np.nan)
        deviations = np.zeros((*values.shape, sample_size(len(self.models))))
        if (gaps := links.gaps) is not None:
            places = filled.index[training[rows]][unknown]
            values[unknown], deviations[unknown] = gaps.mean[places], gaps.deviations[places]
        with our_threads():
            return OutputChain(
                self._chained, table, RepeatedSamples(rows, measured, values, deviations), noisy
            )

    @cached_property
    def _measured(self) -> Array:
        """The mask of the training values that were measured, shape (n, p)."""
        return ~np.isnan(np.hstack([model.training_values() for model in self.models]))

    @cached_property
    def _precision(self) -> KeyTolerances | None:
        """The tolerances within which a row of X repeats an incomplete training row, if any."""
        assert self.links is not None
        sites = self.models[self.links.order[0]].training_sites()
        return self.links.incomplete.precision(sites, self.frame.spherical)


class _IndependentPredictions(Predictions):
    """The predictions of independent outputs, joined along the axis of outputs."""

    n_outside = 0

    def __init__(self, models: list[FittedModel], table: Table) -> None:
        self._models, self._table = models, table

    def mean(self, noisy: bool) -> Array:
        return np.hstack(self._each(lambda forecast: forecast.mean(noisy)))

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        means, stds = zip(*self._each(lambda forecast: forecast.mean_and_std(noisy)))
        return np.hstack(means), np.hstack(stds)

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        return side_by_side(self._each(lambda forecast: forecast.distribution(noisy)))

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self._table.n_rows, len(self._models))
        means, covariances = zip(*self._each(lambda forecast: forecast.mean_and_covariance(noisy)))
        return np.hstack(means), np.dstack(covariances)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        return np.hstack(
            self._each(lambda forecast: forecast.draws(count, rng, noisy, conditional))
        )

    def _each(self, wanted: Callable[[Predictions], Any]) -> list[Any]:
        """Apply `wanted` to each output's forecast in turn, and update `n_outside`."""
        results = []
        for model in self._models:
            forecast = model.at(self._table)
            results.append(wanted(forecast))
            self.n_outside = max(self.n_outside, forecast.n_outside)
        return results


def _joined_terms(each: list[dict[str | int, TermPrediction]]) -> dict[str | int, TermPrediction]:
    """Join the term predictions of single outputs. A term that an output lacks is zero there."""
    absent = TermPrediction(*np.zeros((2, *each[0]["field"].mean.shape)))
    names = dict.fromkeys(name for terms in sorted(each, key=len, reverse=True) for name in terms)
    return {
        name: TermPrediction(*map(np.hstack, zip(*(terms.get(name, absent) for terms in each))))
        for name in names
    }
