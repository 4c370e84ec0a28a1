"""Fitting outputs one at a time, whether independent or conditional on the earlier ones.

This is the only loop over outputs. Its cost grows in proportion to their number.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.roles import ColumnRoles, Rows
from .._data.targets import Targets, read_targets
from .._data.trend import Aliasing, held_trend, least_squares_trend
from .._families.normal import Normal
from .._fitted.classes import Classes
from .._fitted.conditional.correlation import mapped_correlation
from .._fitted.conditional.gaps import Filled
from .._fitted.conditional.parents import limits_of, parents_of, warped_variance, with_parents
from .._fitted.conditional.samples import Incomplete
from .._fitted.estimates import combined, own_estimates
from .._fitted.interface import SingleField
from .._fitted.model import FittedModel
from .._fitted.outputs import OutputDependence, OutputModels
from .._model.choice import FEWEST_VALUES
from .._model.metric import n_stretches
from .._model.nugget import Nugget
from .._runtime import child_generator, random_generator, workers
from .._specification import Specification, SpecificationByOutput
from .._terms.anisotropy import Anisotropy
from .._terms.effects import Slope
from .._terms.local_scale import LocalScale
from .._terms.matern import Matern
from .._terms.smoothness import Smoothness
from .._typing import Array
from .._warnings import Collected, NoStructureWarning, collecting, warn
from .dependence import MOST_JOINED, order_of
from .draft import Draft
from .pilot.shape import settle_anisotropy
from .problem import Settings
from .steps import PILOT

Method = Callable[[Specification[Any], Rows, Targets, Settings, Any], Any]
"""A function that fits one output, from an earlier model or None: `fit` or `search_and_fit`."""
_MOST_CONDITIONAL = 200
"""The most conditional outputs. Each is regressed on all before it, so the cost comes to grow as
their number squared."""
_POOLED = 24
"""The most outputs that are pooled to estimate the anisotropy that all will share."""
_NAMED = 5
"""The most outputs that one warning lists."""


class Filling:
    """Builds `filled`, the conditional outputs' warped values with their gaps filled in turn."""

    def __init__(self, rows: Rows, y: Targets, order: Sequence[int]) -> None:
        self._rows, self._y, self._order = rows, y, list(order)
        self.measured = ~np.isnan(y.by_output)
        self.filled = Filled(*(np.zeros(self.measured.shape, kind) for kind in (float, float, int)))
        self._earlier: list[tuple[int, FittedModel]] = []

    def rows_of(self, k: int, is_adaptive: bool) -> Rows:
        """X for output k, with the earlier outputs as further covariates.

        Their effects may be nonlinear if the covariates' may (`is_adaptive`) and k has enough
        values.
        """
        outputs = [j for j, _ in self._earlier]
        bends = is_adaptive and self.measured[:, k].sum() >= FEWEST_VALUES
        names = [self._y.label(j) for j in outputs]
        error_variance = self.filled.doubt[:, outputs]
        kind = "auto" if bends else "shrunk"
        table = with_parents(self._rows.table, self._values(), kind, names, error_variance)
        return replace(self._rows, table=table, stacking=None)

    def add(self, k: int, model: FittedModel) -> None:
        """Record the warped values of output k, from its fitted `model`, and fill its gaps.

        A gap that a later output needs gets a prediction, and any other gets the output's mean.
        """
        given, filled, labels = self._rows, self.filled, model.encoding.labels
        values = model.transform.warp(model.training_values())[:, 0]
        filled.values[:, k] = np.nan_to_num(values, nan=float(np.nanmean(values)))
        codes = given.table.codes(given.roles.replicate, labels)
        filled.replicate[:, k] = np.where(codes < len(labels), codes, -1)
        later = self._order[len(self._earlier) + 1 :]
        if len(rows := np.flatnonzero(~self.measured[:, k] & self.measured[:, later].any(axis=1))):
            forecast = model.latent_at(with_parents(given.table[rows], self._values()[rows]))
            mean, variance = (x[:, 0] for x in forecast.moments(True))
            for parent in parents_of(model, self._earlier):
                variance = variance + parent.size**2 * filled.doubt[rows, parent.output]
            filled.values[rows, k] = mean
            filled.doubt[rows, k] = np.maximum(variance / warped_variance(model), 1e-300)
        self._earlier.append((k, model))

    def _values(self) -> Array:
        """The filled values of the outputs so far, within their bounds; a column for each."""
        columns = [
            np.clip(self.filled.values[:, j], *limits_of(model)) for j, model in self._earlier
        ]
        return np.reshape(columns, (len(columns), len(self.measured))).T


def fit_by_output(
    method: Method,
    specification: SpecificationByOutput,
    rows: Rows,
    y: Targets,
    settings: Settings,
    last: SingleField | None,
) -> OutputModels:
    """Fit each output, and join the models. Conditional ones get the earlier ones as covariates."""
    p, order = y.n_outputs, specification.order
    if order and p > _MOST_CONDITIONAL:
        raise ValueError(
            f"{p} outputs that depend on one another are beyond the limit of {_MOST_CONDITIONAL}. "
            "Use dependence='diagonal', which fits any number, or fit a few principal components "
            "of y."
        )
    by_output, filling = specification.outputs, order and Filling(rows, y, order)
    shared = None if order else _shared_anisotropy(by_output[0], rows, y, settings)
    starts = last.models if isinstance(last, OutputModels) and len(last.models) == p else [None] * p
    rng = random_generator(settings.random_state)
    seeds = {k: child_generator(rng) for k in order or order_of(rows, y)}
    models: dict[int, FittedModel] = {}
    caught = [Collected() for _ in by_output]

    def fit_output(k: int) -> None:
        n_jobs = settings.n_jobs if filling else None
        quiet = replace(settings, random_state=seeds[k], n_jobs=n_jobs, verbose=0)
        X = filling.rows_of(k, by_output[k].is_adaptive) if filling else rows
        with collecting() as caught[k]:
            models[k] = method(
                by_output[k].using(shared) if shared else by_output[k], X, y[[k]], quiet, starts[k]
            )
            if filling:
                filling.add(k, models[k])

    with workers(None if filling else settings.n_jobs, settings.verbose, "Outputs") as team:
        for _ in team.map(fit_output, seeds):
            team.tick()
    _warn_by_output(caught, bool(order) or not by_output[0].family.shares_samples)
    fits = [models[k] for k in range(p)]
    links = _links(fits, list(order), filling, rows) if order and filling else None
    n_shared = n_stretches(len(shared.metric)) if shared and shared.metric is not None else 0
    aliasing, notes = _aliasing(by_output, rows, y), specification.notes
    joined = OutputModels(fits, y.names, aliasing, links, notes, n_shared).with_gaps()
    if specification.classes:
        return Classes.of(joined, specification.classes, specification.scales_logits)
    return joined


def _links(
    models: list[FittedModel], order: list[int], filling: Filling, rows: Rows
) -> OutputDependence:
    """What ties the fitted conditional outputs together: their order, gaps and estimates."""
    estimates = [own_estimates(x, x.solution.values, x.solution.beta) | x.estimates for x in models]
    whole = combined(estimates, order)
    whole["correlation"] = mapped_correlation(models, order, whole["slope"])
    return OutputDependence(
        order=order,
        filled=filling.filled,
        incomplete=Incomplete.of(rows.table, models[order[0]].encoding, filling.measured),
        whole=whole,
        stacking=rows.stacking,
    )


def _numeric(specification: Specification[Any], rows: Rows) -> list[int]:
    """The positions of the covariates that have a slope and no gaps."""
    sloped = {x.covariate for x in specification.effects if isinstance(x, Slope)}
    every = not specification.field.takes_effects
    return rows.table.complete(
        [k for j, k in enumerate(rows.roles.covariates) if every or j in sloped]
    )


def _aliasing(each: Sequence[Specification[Any]], rows: Rows, y: Targets) -> Aliasing | None:
    """The linear dependencies among the numeric covariates in the training rows, if any."""
    numeric, covariates = _numeric(each[0], rows), rows.roles.covariates
    held = np.vstack(
        [held_trend(specification.fixed, 1, len(covariates)) for specification in each]
    )
    return Aliasing.of(
        rows.table, numeric, y.values, held[:, np.r_[True, np.isin(covariates, numeric)]]
    )


def _warn_by_output(caught: list[Collected], may_lack_structure: bool) -> None:
    """Give each distinct warning once, naming the outputs that had it.

    With `may_lack_structure`, a lack of spatial structure is reported only if all outputs lack it.
    In one conditional output or rare class, that is no cause for alarm.
    """
    alarming = not may_lack_structure or all(NoStructureWarning in x.values() for x in caught)
    outputs_by_warning: dict[tuple[str, type[Warning]], list[int]] = {}
    for k, warnings in enumerate(caught):
        for message, category in warnings.items():
            if alarming or category is not NoStructureWarning:
                outputs_by_warning.setdefault((message, category), []).append(k)
    for (message, category), outputs in outputs_by_warning.items():
        more = f" and {len(outputs) - _NAMED} more" if len(outputs) > _NAMED else ""
        warn(f"In output {', '.join(map(str, outputs[:_NAMED]))}{more}: {message}", category)


def _shared_anisotropy(
    first: Specification[Any], rows: Rows, y: Targets, settings: Settings
) -> Anisotropy | None:
    """The anisotropy that many independent outputs are all to have, or None if each has its own.

    It is estimated from one Gaussian field, with the standardised outputs as its replicates.
    """
    field, family, (table, roles) = first.field, first.family, (rows.table, rows.roles)
    if not (isinstance(field, Matern) and y.n_outputs > MOST_JOINED and family.shares_samples):
        return None
    # The pooled pilot would ignore a domain's shore, so each output then uses its own pilot.
    if field.domain or field.anisotropy.wanted is False or "anisotropy_ratio" in first.fixed:
        return None
    regressors, codes = table.regressors(_numeric(first, rows)), table.codes(roles.replicate, [])
    places = np.column_stack(
        [rows.coordinates, *([] if roles.time is None else [table.days(roles.time)])]
    )
    X, values = [], []
    for k in np.unique(np.linspace(0, y.n_outputs - 1, _POOLED).astype(int)):
        output = y.values[:, k]
        base, _, scale = least_squares_trend(
            regressors, output, np.full(regressors.shape[1], np.nan)
        )
        X.append(np.column_stack([places, codes + k * (codes.max() + 1)])[~np.isnan(output)])
        values.append(((output - regressors @ base) / scale)[~np.isnan(output)])
    time = None if roles.time is None else -2
    columns = ColumnRoles(
        coords=range(field.dimension), replicate=-1, time=time, geometry=rows.geometry
    )
    pooled = Specification(columns=columns, family=Normal.plain(Nugget(1)), field=field.gaussian())
    pooled = pooled.using(Smoothness(nu=(None,)), LocalScale(wanted=False))
    stacked = Rows.of(np.vstack(X), columns)
    with collecting():
        draft = Draft.of(
            pooled,
            stacked,
            read_targets(np.concatenate(values), None, stacked.table.n_rows),
            settings,
        )
        draft.through(PILOT[: PILOT.index(settle_anisotropy) + 1])
    return replace(draft.specification.field.anisotropy, errors={})
