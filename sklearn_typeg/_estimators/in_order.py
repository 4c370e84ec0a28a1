"""Fitting conditional outputs: one at a time, each given the earlier ones."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .._data.training import Source
from .._description.rule import FEWEST_VALUES
from .._fitted.conditional.estimates import OF_THE_SUMMARY, combined, own_estimates
from .._fitted.conditional.gaps import Filled
from .._fitted.conditional.loo import spread_of
from .._fitted.conditional.model import ConditionalModel
from .._fitted.conditional.parents import limits_of, parents_of, with_parents
from .._fitted.conditional.samples import Incomplete
from .._fitted.interface import SingleField
from .._fitted.model import FittedModel
from .._fitted.separate import SeparateModels
from .._runtime import offspring, our_threads, progress, random_generator
from .._typing import Array, Values
from .._warnings import Collected, NoStructureWarning, collecting
from .many_outputs import aliasing_of, for_output, set_attributes, warn_by_output
from .spatial import start_of

_MOST_OUTPUTS = 200
"""Each is regressed on all before it, so the cost comes to grow as their number squared."""


def order_of(source: Source) -> list[int]:
    """The outputs with the most values come first, which nests the gaps if any order does.

    Among equals the smoothest leads, as it is the best known between the sites. Nothing depends on
    the order of the columns.
    """
    points, keys = source.table.numbers(source.roles.coords), []
    for y in source.targets.by_output.T:
        ranks, sites = rankdata(y[~np.isnan(y)]), points[~np.isnan(y)]
        neighbours = KDTree(sites).query(sites, [min(2, len(sites))])[1][:, 0]
        roughness = np.abs(ranks - ranks[neighbours]).sum() if np.ptp(ranks) else np.inf
        keys.append((-len(ranks), roughness, np.nan_to_num(y).tolist()))
    return sorted(range(len(keys)), key=keys.__getitem__)


def fit_in_order(
    estimator: Any, source: Source, linked: bool, note: str, last: SingleField | None
) -> None:
    """Give the estimator its fitted model. Unless they are `linked`, no output has parents."""
    if linked and source.targets.n_outputs > _MOST_OUTPUTS:
        raise ValueError(
            f"{source.targets.n_outputs} outputs that depend on one another are beyond the limit "
            f"of {_MOST_OUTPUTS}. Use dependence='diagonal', which fits any number, or fit a few "
            "principal components of y."
        )
    targets, order, rng = source.targets, order_of(source), random_generator(estimator.random_state)
    p = targets.n_outputs
    copies = [for_output(estimator, k, p, len(source.roles.covariates)) for k in range(p)]
    starts = (
        last.models if isinstance(last, SeparateModels) and len(last.models) == p else [None] * p
    )
    table, caught = _Table(source, order if linked else []), [Collected() for _ in copies]
    with our_threads(), progress(estimator.verbose, "Outputs", p) as bar:
        for k in order:
            copies[k].set_params(random_state=offspring(rng), n_jobs=estimator.n_jobs)
            own = table.source_of(k, estimator._usual_effect(p))
            with collecting() as caught[k]:
                copies[k]._fit_jointly(replace(own, last=start_of(starts[k])))
                table.add(k, copies[k]._fitted)
            bar.update()

        models = [one._fitted for one in copies]
        each = [own_estimates(one, one.solution.values, one.solution.beta) for one in models]
        estimator._fitted = fitted = ConditionalModel(
            models,
            targets.names,
            aliasing_of(estimator, source.table, source.roles, targets),
            order=order,
            filled=table.filled,
            incomplete=Incomplete.of(
                source.table, models[order[0]].encoding, table.measured & linked
            ),
            whole=combined([own | one.estimates for own, one in zip(each, models)], order),
            note=note,
        ).with_gaps()
    public = {name: x for name, x in fitted.estimates.items() if name not in OF_THE_SUMMARY}
    set_attributes(estimator, public, copies)
    if estimator._type_g:
        estimator.trace_ = _whole_traces(estimator.trace_, public, [x.estimates for x in models])
    if not all(NoStructureWarning in own.values() for own in caught):  # Some may rightly have none.
        caught = [
            {x: kind for x, kind in own.items() if kind is not NoStructureWarning} for own in caught
        ]
    warn_by_output(caught)


class _Table:
    """The outputs that have been fitted, on their warped scales, as the next one's parents."""

    def __init__(self, source: Source, order: list[int]) -> None:
        """Only outputs in the `order` have any."""
        self._source, self._order = source, order
        self.measured = ~np.isnan(source.targets.by_output)
        self.filled = Filled(*(np.zeros(self.measured.shape, kind) for kind in (float, float, int)))
        self._earlier: list[tuple[int, FittedModel]] = []

    def source_of(self, k: int, usual_effect: str) -> Source:
        source, outputs = self._source, [j for j, _ in self._earlier]
        bends = usual_effect == "auto" and self.measured[:, k].sum() >= FEWEST_VALUES
        names = [source.targets.describe(j) for j in outputs]
        doubt = self.filled.doubt[:, outputs]
        table = with_parents(
            source.table, self._values(), "auto" if bends else "shrunk", names, doubt
        )
        return replace(source, table=table, targets=source.targets[[k]], held=source.held[[k]])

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
            forecast = model.at(with_parents(source.table[rows], self._values()[rows]))
            mean, variance = (x[:, 0] for x in forecast.latent_moments(True))
            for one in parents_of(model, self._earlier):
                variance = variance + one.size**2 * filled.doubt[rows, one.output]
            filled.values[rows, k] = mean
            filled.doubt[rows, k] = np.maximum(variance / spread_of(model), 1e-300)
        self._earlier.append((k, model))

    def _values(self) -> Array:
        each = [np.clip(self.filled.values[:, j], *limits_of(model)) for j, model in self._earlier]
        return np.reshape(each, (len(each), len(self.measured))).T


def _whole_traces(traces: Values, whole: Values, each: list[Values]) -> Values:
    """Each output's own iterates, with what it has from its parents held at the estimate."""
    for name in ("sigma", "nugget_std", "intercept"):
        traces[name] = traces[name] + whole[name] - np.concatenate([one[name] for one in each])
    steps = traces["kappa"].shape[:2]
    return traces | {name: np.tile(whole[name], (*steps, 1)) for name in ("rho", "theta")}
