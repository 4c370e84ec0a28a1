"""The fitted model of conditional outputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..._data.samples import Precision, Stacking
from ..._data.table import Table
from ..._distribution import PredictiveDistribution
from ..._inference.prediction.sensitivity import Sensitivity
from ..._runtime import our_threads
from ..._typing import Array, Values
from ..averages import NoiseShape, like_y, sampled_averages
from ..separate import SeparateModels, joined_terms
from ..terms import TermPrediction
from ..variogram import Residuals
from .cascade import sample_size
from .chain import Chain, Link, Old
from .estimates import mixing_of
from .forecast import ConditionalForecast
from .gaps import Completion, Filled, Gaps, infer_gaps
from .loo import leave_one_out
from .parents import Parent, parents_of, with_parents
from .samples import Incomplete


@dataclass(frozen=True, kw_only=True)
class ConditionalModel(SeparateModels):
    """The `models` are by column of y, and each takes those before it in `order` for covariates.

    Outputs that were found to be independent have no parents.
    """

    order: list[int]
    filled: Filled
    incomplete: Incomplete
    whole: Values
    """The estimates; see `estimates.combined`."""
    note: str
    """For the summary: the form, and why."""
    gaps: Gaps | None = None
    stacking: Stacking | None = None

    def with_gaps(self) -> Self:
        """The same with the posterior of any gaps that are not nested."""
        if not self.filled.unknown.any():
            return self
        gaps = infer_gaps(Completion(self.models, self._parents, self.filled), len(self.models))
        return replace(self, gaps=gaps, models=[model.light() for model in self.models])

    @property
    def estimates(self) -> Values:  # type: ignore[override]
        return self.whole

    @property
    def dependence(self) -> str:
        return "conditional" if any(self._parents) else "diagonal"

    @property
    def mixing(self) -> Array:
        return mixing_of(np.nan_to_num(self.whole["slope"]))

    def at(self, table: Table) -> ConditionalForecast:
        return ConditionalForecast(self._chain, table, [one.encoding.warp for one in self.models])

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        """A covariate acts on an output both directly and through its parents."""
        each = [
            model.terms(with_parents(table, np.tile([x.centre for x in own], (table.n_rows, 1))))
            for model, own in zip(self.models, self._parents)
        ]
        terms = joined_terms(each)
        terms.pop("further", None)
        for name, (mean, std) in terms.items():
            mixing = np.eye(len(each)) if name == "intercept" else self.mixing
            terms[name] = TermPrediction(mean @ mixing.T, np.sqrt(std**2 @ mixing.T**2))
        spread, rest = terms.pop("field").std, sum(one.mean for one in terms.values())
        mean = self.at(table).latent_mean_and_std(True)[0]
        return terms | {"field": TermPrediction(mean - rest, spread)}

    def averages(
        self, table: Table, weights: sparse.csr_array, noisy: bool
    ) -> tuple[PredictiveDistribution, int]:
        linear = all(one.is_linear for own in self._parents for one in own)
        if linear and all(model.has_normal_averages for model in self.models):
            with our_threads():
                chain = self._chain(table, False, False)
                std = np.sqrt(chain.average_variance(weights, self.mixing))
            mean = weights @ np.transpose([chain.mixtures[k].mean for k in range(len(self.models))])
            return PredictiveDistribution(mean[..., None], std[..., None]), chain.n_outside
        forecast, shape = self.at(table[:]), (len(self.models), 1)
        noise = NoiseShape(np.zeros(shape), np.ones(shape)) if noisy else None
        components = sampled_averages(forecast, weights, self.transform.warp, noise)
        return like_y(components, False), forecast.n_outside

    def leave_one_out(self, by_site: bool, wanted: Array | None = None) -> PredictiveDistribution:
        wanted = np.ones(len(self.filled.values), bool) if wanted is None else wanted
        links = [Link(k, self.models[k], self._parents[k], None) for k in self.order]
        if self.stacking is None:
            return leave_one_out(links, self.filled, by_site, wanted)
        joined = leave_one_out(links, self.filled, by_site, self.stacking.holding(wanted))
        return self.stacking.distribution_as_given(joined, wanted)

    def training_values(self) -> Array:
        values = super().training_values()
        return values if self.stacking is None else self.stacking.as_given(values)

    @property
    def errors(self) -> Array:
        errors = super().errors
        return errors if self.stacking is None else self.stacking.as_given(errors, 0)

    def residuals(self, output: int) -> Residuals:
        """About the whole trend, so with all that the output has from its parents."""
        trends = np.hstack([model.training_trend() for model in self.models])
        shares = self.mixing[output] - np.eye(len(self.models))[output]
        inherited, model = (self.filled.values - trends) @ shares, self.models[output]
        each = [one.residuals(0) for one in self.models]
        rows = model.encoding.order[model.solution.data.observed[:, 0]]
        noise = float(self.mixing[output] ** 2 @ [one.noise for one in each])
        return replace(each[output], values=each[output].values + inherited[rows], noise=noise)

    def latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        each = {k: self.models[k].latent_draws(count, rng, wanted) for k in self.order}
        return self.mixing @ np.concatenate([each[k] for k in sorted(each)], axis=2)

    @cached_property
    def _parents(self) -> list[list[Parent]]:
        ordered = [(k, self.models[k]) for k in self.order]
        return [parents_of(model, ordered) for model in self.models]

    @cached_property
    def _links(self) -> list[Link]:
        """With the models of the completed table."""
        links = {k: Link(k, self.models[k], self._parents[k], None) for k in self.order}
        if (gaps := self.gaps) is not None:
            completion = Completion(self.models, self._parents, self.filled)
            for k in completion.touched:
                model = completion.model(k, gaps.mean)
                changes = completion.jacobian(k, gaps.mean) @ gaps.deviations
                response = Sensitivity(model.on_mesh).weights(changes)
                links[k] = replace(links[k], model=model, response=response)
        return list(links.values())

    def _chain(self, table: Table, noisy: bool, with_old: bool) -> Chain:
        """Unless `with_old`, every row is a new sample."""
        training = self.incomplete.matching(
            table, self.models[self.order[0]].encoding, self._precision
        )
        rows = np.flatnonzero((training >= 0) & with_old)
        measured, unknown = self._measured[training[rows]], self.filled.unknown[training[rows]]
        values = np.where(measured, self.filled.values[training[rows]], np.nan)
        deviations = np.zeros((*values.shape, sample_size(len(self.models))))
        if self.gaps is not None:
            own = self.filled.index[training[rows]][unknown]
            values[unknown], deviations[unknown] = self.gaps.mean[own], self.gaps.deviations[own]
        with our_threads():
            return Chain(self._links, table, Old(rows, measured, values, deviations), noisy)

    @cached_property
    def _measured(self) -> Array:
        return ~np.isnan(super().training_values())

    @cached_property
    def _precision(self) -> Precision | None:
        sites = self.models[self.order[0]].training_sites()
        return self.incomplete.precision(sites, self.frame.spherical)
