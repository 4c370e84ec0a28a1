"""Fitting conditional outputs: one at a time, each given the earlier ones."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._data.training import Source
from .._fitted.conditional.estimates import OF_THE_SUMMARY, combined, own_estimates
from .._fitted.conditional.filling import Filling
from .._fitted.conditional.model import ConditionalModel
from .._fitted.conditional.samples import Incomplete
from .._fitted.interface import SingleField
from .._fitted.separate import SeparateModels
from .._mesh.nodes import nearest_others
from .._runtime import offspring, our_threads, progress, random_generator
from .._warnings import Collected, collecting
from .many_outputs import (
    aliasing_of,
    for_output,
    set_attributes,
    unless_all_lack_structure,
    warn_by_output,
)
from .spatial import start_of

_MOST_OUTPUTS = 200
"""Each is regressed on all before it, so the cost comes to grow as their number squared."""


def order_of(source: Source) -> list[int]:
    """The outputs with the most values come first, which nests the gaps if any order does.

    Among equals the smoothest leads, as it is the best known between the sites. Nothing depends on
    the order of the columns.
    """
    points, keys = source.table.coordinates(source.roles.coords), []
    for y in source.targets.by_output.T:
        ranks, sites = rankdata(y[~np.isnan(y)]), points[~np.isnan(y)]
        neighbours = ranks[nearest_others(sites, 1)]
        roughness = np.abs(ranks[:, None] - neighbours).sum() if np.ptp(ranks) else np.inf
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
    table, caught = Filling(source, order if linked else []), [Collected() for _ in copies]
    with our_threads(), progress(estimator.verbose, "Outputs", p) as bar:
        for k in order:
            copies[k]._with(random_state=offspring(rng), n_jobs=estimator.n_jobs)
            own = table.source_of(k, estimator._usual_effect())
            with collecting() as caught[k]:
                copies[k]._fit_jointly(replace(own, last=start_of(starts[k])))
                table.add(k, copies[k]._fitted)
            bar.update()

        models = [one._fitted for one in copies]
        each = [own_estimates(one, one.solution.values, one.solution.beta) for one in models]
        leading = models[order[0]].encoding
        estimator._fitted = ConditionalModel(
            models,
            targets.names,
            aliasing_of(estimator, source.table, source.roles, targets),
            order=order,
            filled=table.filled,
            incomplete=Incomplete.of(source.table, leading, table.measured & linked),
            whole=combined([own | one.estimates for own, one in zip(each, models)], order),
            note=note,
            stacking=source.stacking,
        ).with_gaps()
    _set_attributes(estimator, copies)
    warn_by_output(unless_all_lack_structure(caught))


def _set_attributes(estimator: Any, copies: list[Any]) -> None:
    """The iterates are each output's own, with what it has from its parents held."""
    whole = {
        name: x for name, x in estimator._fitted.estimates.items() if name not in OF_THE_SUMMARY
    }
    set_attributes(estimator, whole, copies)
    if estimator._type_g:
        traces = estimator.trace_
        for name in ("sigma", "nugget_std", "intercept"):
            traces[name] += whole[name] - np.concatenate(
                [x._fitted.estimates[name] for x in copies]
            )
        for name in ("rho", "theta"):
            traces[name] = np.tile(whole[name], (*traces["kappa"].shape[:2], 1))
