"""Covariates: what the fit learns about each column, and how it reads gaps and categories.

The module also turns the argument `effects` into the terms of each covariate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .._checks import check_choice
from .._data.labels import Label
from .._data.table import Roles, Table
from .._inference.pilot.regression import ColumnGroup
from .._mesh.nodes import far_apart
from .._model.choice import FEWEST_VALUES
from .._typing import Array
from .._warnings import warn
from .effects import (
    ALL_LEVELS,
    KINDS,
    MANY_LEVELS,
    Curve,
    Effect,
    Gaps,
    Levels,
    Slope,
    SlopeFields,
    VaryingSlope,
    effects_of,
)
from .hinges import HingeProduct
from .imputation import Imputation
from .interactions import InteractionBasis, Interactions

_QUANTILES = 7
"""The number of quantiles at which a covariate's ranks are kept: few, to smooth their noise."""
_CENTRES = 80
"""The largest number of sites that serve as the centres of a varying slope's basis."""
_BEYOND = 0.5
"""The uncertainty of an effect's slope beyond the training range, as a share of a typical slope."""
_REACH = 0.75
"""The distance beyond the training range, in its widths, over which that uncertainty adds up."""
_BESIDE = 0.1
"""The share of the shortest gap between time steps within which a time counts as a step's."""
_AS_CATEGORY = (
    "If it holds times, name it as `time` or `replicate`. If it holds labels, give it the effect "
    "'category'. Mark any gaps as NaN."
)


def kinds_of(table: Table, roles: Roles, effects: Any, default: str) -> list[str]:
    """The kind of effect of each covariate, from the argument `effects`.

    A covariate for which `effects` says nothing gets `default`, or "category" if it is categorical.
    """
    given = {}
    if isinstance(effects, Mapping):
        given = {table.position(column, "effects"): kind for column, kind in effects.items()}
    elif effects is not None:
        if not isinstance(effects, str) or effects not in KINDS[:2]:
            raise ValueError(
                "effects must be None, 'auto', 'linear' or a dict from columns to one of "
                f"{KINDS}; got {effects!r}."
            )
        default = effects
    for column, kind in given.items():
        check_choice(f"The effect of {table.describe(column).lower()}", kind, KINDS)
        if column not in roles.covariates:
            raise ValueError(f"{table.describe(column)} is in effects, but is not a covariate.")
    undeclared = [column for column in roles.covariates if given.get(column, "auto") == "auto"]
    categories = [column for column in undeclared if table.is_categorical(column)]
    table.refuse_text(column for column in undeclared if column not in categories)
    return ["category" if k in categories else given.get(k, default) for k in roles.covariates]


@dataclass(frozen=True)
class Covariate:
    """A covariate's column, what the training rows showed of it, and the terms of its effect."""

    column: int
    name: str | int
    terms: tuple[Effect, ...]
    """The terms of the covariate's effect. If there are none, the model leaves the column out."""
    has_gaps: bool = False
    levels: list[Label] = field(default_factory=list)
    declared: list[int] = field(default_factory=list)
    """The indices of the levels in the order that the column's type declares, if it has one."""
    is_crowded_out: bool = False
    """Whether smaller categories have taken the dense columns that this one would have had."""
    centre: float = 0.0
    spread: float = 0.0
    ranks: Array | None = None
    """Some quantiles of the training values, and their ranks from zero to one; shape (2, m)."""
    slope_fields: SlopeFields | None = None
    """The basis of a varying slope."""
    n_cosines: int = 0
    """The number of cosine basis functions in the covariate's curve."""
    further: int | None = None
    """The covariate's index in `Table.further`, if it is not a column of X."""
    is_parent: bool = False
    """Whether the covariate is another output, on which this model's output is conditioned."""
    imputation: Imputation | None = None
    """What fills the covariate's gaps. Without it, a gap gets the average effect."""
    basis: InteractionBasis | None = None
    """The basis of the `Interactions`, if this stands for them and not for a column."""

    @classmethod
    def of(
        cls, table: Table, column: int, terms: tuple[Effect, ...], used: Array, points: Array
    ) -> "Covariate":
        """Learn a column's levels, or its moments and ranks, from the `used` rows at `points`."""
        blank = cls(column, table.names[column] if table.names else column, terms, True)
        if not terms:
            return replace(blank, has_gaps=False)
        if not blank.has(Gaps):
            weak = Gaps(covariate=terms[0].covariate, strong=(), strong_in_nugget=())
            blank = replace(blank, terms=(*terms, weak))
        if blank.has(Levels):
            levels = table.labels(column).levels(used)
            places = {level: k for k, level in enumerate(levels)}
            declared = [places[x] for x in table.declared_levels(column) if x in places]
            blank = replace(blank, levels=levels, declared=[*dict.fromkeys(declared)])
        values = blank.read(table)
        x = values[used][~np.isnan(values[used])]
        if not len(x):
            raise ValueError(f"{table.describe(column)} of X has no value in any row. Drop it.")
        learnt = replace(blank, has_gaps=bool(np.isnan(values).any()))
        return learnt if learnt.levels else learnt._with_numbers(x, points)

    def _with_numbers(self, x: Array, points: Array) -> "Covariate":
        """The covariate with the moments and the ranks of its values x."""
        terms = self.terms
        if not np.ptp(x):
            terms = tuple(replace(term, shrunk=False) for term in terms if isinstance(term, Slope))
        rows = np.argsort(x)[np.linspace(0, len(x) - 1, _QUANTILES).round().astype(int)]
        sites = np.unique(points, axis=0) if self.has(VaryingSlope) else None
        cosines = max((term.n_cosines for term in terms if isinstance(term, Curve)), default=0)
        return replace(
            self,
            terms=terms,
            centre=float(x.mean()),
            spread=float(x.std()) * bool(np.ptp(x)),
            ranks=np.unique([x[rows], (rankdata(x)[rows] - 0.5) / len(x)], axis=1),
            slope_fields=None
            if sites is None
            else SlopeFields.of(sites[far_apart(sites, _CENTRES)]),
            n_cosines=min(cosines, len(np.unique(x)) - 1),
        )

    def has(self, kind: type[Effect]) -> bool:
        """Whether the covariate's effect has a term of this class."""
        return any(isinstance(term, kind) for term in self.terms)

    @property
    def is_sparse(self) -> bool:
        """Whether the covariate is a category whose shrunken levels have sparse columns."""
        return self.is_crowded_out or len(self.levels) > MANY_LEVELS

    @property
    def interaction(self) -> Interactions | HingeProduct | None:
        """The interaction that this covariate stands for; None for an ordinary column."""
        return next(
            (term for term in self.terms if isinstance(term, Interactions | HingeProduct)), None
        )

    @property
    def is_adaptive(self) -> bool:
        """Whether the covariate's effect is of the kind "auto", which may bend and interact."""
        return any(isinstance(term, Slope) and term.adaptive for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether the covariate's effect is an ordinary coefficient, with a flat prior."""
        flat = all(
            isinstance(x, Gaps) or (isinstance(x, Slope) and not x.shrunk) for x in self.terms
        )
        return flat and not (self.has_gaps and self.spread)

    def groups(
        self, x: Array, points: Array, others: "CovariateValues | None" = None
    ) -> list[ColumnGroup]:
        """The design columns of the covariate's terms, at its values x in rows at `points`.

        `others` has all the covariates in those rows, which fill gaps and make interactions.
        A plain slope has no group.
        """
        if self.is_plain:
            return []
        if self.basis is not None:
            assert others is not None
            x = self.basis.at(others.values, points)
        terms = [term for term in self.terms if self.has_gaps or not isinstance(term, Gaps)]
        groups = [
            ColumnGroup(
                term.name, columns, term.strong, term.strong_in_nugget, term, not term.shrunk
            )
            for term in terms
            for columns in term.columns(self, x, points)
        ]
        if self.imputation and others is not None and (gaps := np.isnan(x)).any():
            expected = self.imputation.at(others.predictors[gaps])
            for columns in _to_fill(groups):
                columns[gaps], expected = np.split(expected, [columns.shape[1]], axis=1)
        return groups

    def predictor_columns(self, x: Array) -> Array:
        """The columns with which the covariate helps to fill other covariates' gaps."""
        if self.further is not None or self.interaction or self.is_sparse:
            return np.zeros((len(x), 0))
        if self.levels:
            return 1.0 * (x[:, None] == np.arange(len(self.levels)))
        return self.standardised(x) if self.spread else np.zeros((len(x), 0))

    @property
    def gap_share(self) -> float:
        """The share of the effect's variance that is unknown in a row with a gap."""
        return self.imputation.share if self.imputation else 1.0

    def remainder(self, x: Array, size: Array, steepness: Array) -> tuple[Array, Array]:
        """The variance, shape (n, p), that a gap or extrapolation adds, and keys for its rows.

        `size` is each output's standard deviation of the effect, and `steepness` its root mean
        square slope. Each gap has a key to itself. All rows beyond one end of the training range
        share one, and their doubt levels off so that a mean under a log link stays finite.
        """
        beyond, gaps = np.zeros(len(x)), np.isnan(x)
        if self.ranks is not None and (self.has(Curve) or self.has(VaryingSlope)):
            low, high = self.ranks[0, [0, -1]]
            reach = _REACH * (high - low)
            beyond = reach * np.tanh(np.nan_to_num(x - np.clip(x, low, high)) / reach)
        keys = np.where(gaps, 2 + np.arange(len(x)), np.sign(beyond))
        in_gaps = np.outer(self.gap_share * gaps, size**2)
        return in_gaps + np.outer(_BEYOND * beyond, steepness) ** 2, keys

    def standardised(self, x: Array) -> Array:
        """The values x as one centred and scaled column, with zero in any gap."""
        return np.nan_to_num((x - self.centre) / self.spread)[:, None]

    @property
    def label(self) -> str:
        """The covariate's name as text, such as "column 3" if X has no column names."""
        return self.name if isinstance(self.name, str) else f"column {self.name}"

    def typical_values(self) -> Array:
        """Values at which to plot the effect: the levels' indices in the user's order, or a grid
        over the training range."""
        if self.ranks is None:
            return np.array(self.declared or range(len(self.levels)), float)
        return np.linspace(self.ranks[0, 0], self.ranks[0, -1], 200)

    def read(self, table: Table) -> Array:
        """Read the covariate's value in each row of `table`, with NaN for a missing one.

        A category gives each level's index, and levels that the fit did not see are numbered after
        the known ones.
        """
        if not self.terms:
            return np.zeros(table.n_rows)
        if self.further is not None and self.further >= len(table.further):
            warn(
                "This field has more covariates, from the RegressionKriging that fitted it. Here "
                "they get their average effects, with a wider spread. Predict with that instead."
            )
            return np.full(table.n_rows, np.nan)
        table = table if self.further is None else table.further[self.further].table
        if self.has(Levels):
            values = table.places(self.column, self.levels)
        else:
            values = table.numbers([self.column], _AS_CATEGORY, gaps=True)[:, 0]
        if not self.has_gaps and (count := np.isnan(values).sum()):
            warn(
                f"{table.describe(self.column)} of X has {count:,} gap(s), but had none in the "
                "fit. Those rows get its average effect, with a wider spread."
            )
        return values

    def read_steps(self, table: Table) -> Array:
        """Like `read`, for the time. One that is just beside a known step has that step's level."""
        values = self.read(table)
        if len(self.levels) < 2 or self.further is not None:
            return values
        steps = Table(np.array(self.levels, object)[:, None]).days(0)
        distance, nearest = KDTree(steps[:, None]).query(table.days(self.column)[:, None])
        return np.where(distance < _BESIDE * np.diff(np.sort(steps)).min(), nearest, values)


def covariates_of(
    table: Table, roles: Roles, effects: Sequence[Effect], used: Array, points: Array
) -> list[Covariate]:
    """The covariates of X, and then those of `table.further`, each with its terms from
    `effects`."""
    columns = [(table, k) for k in roles.covariates] + [extra[:2] for extra in table.further]
    covariates = [
        Covariate.of(*where, tuple(x for x in effects if x.covariate == j), used, points)
        for j, where in enumerate(columns)
    ]
    covariates, n_in_x = _within_budgets(covariates), len(roles.covariates)
    further = enumerate(zip(covariates[n_in_x:], table.further))
    return covariates[:n_in_x] + [
        replace(x, further=k, is_parent=y.is_parent) for k, (x, y) in further
    ]


def _within_budgets(covariates: list[Covariate]) -> list[Covariate]:
    """The covariates, with the dense columns of levels and of varying slopes shared out."""
    counts = np.array([len(x.levels) * bool(x.levels and x.terms[0].shrunk) for x in covariates])
    order, n_slopes = (
        np.argsort(counts, kind="stable"),
        sum(x.has(VaryingSlope) for x in covariates),
    )
    beyond = order[np.cumsum(counts[order]) > ALL_LEVELS]
    return [
        replace(
            x,
            is_crowded_out=j in beyond,
            slope_fields=x.slope_fields and x.slope_fields.among(n_slopes),
        )
        for j, x in enumerate(covariates)
    ]


@dataclass(frozen=True)
class CovariateValues:
    """The values of all the covariates in some rows, shape (n, q)."""

    covariates: Sequence[Covariate]
    values: Array

    @cached_property
    def predictors(self) -> Array:
        """The columns from which gaps are filled."""
        each = zip(self.covariates, self.values.T)
        return np.hstack([covariate.predictor_columns(x) for covariate, x in each])


def with_products(covariates: Sequence[Covariate], values: Array) -> Array:
    """The covariates' `values` with a further column for each interaction among the `covariates`.

    That of the smooth interactions is zero, since they have a whole basis and no single value.
    """
    terms = (covariate.interaction for covariate in covariates[values.shape[1] :])
    products = (
        term(values, covariates) if isinstance(term, HingeProduct) else np.zeros(len(values))
        for term in terms
    )
    return np.column_stack([values, *products])


def with_imputations(covariates: list[Covariate], values: Array, points: Array) -> list[Covariate]:
    """The covariates, with an `Imputation` for each column of X that has gaps."""
    if not any(covariate.has_gaps for covariate in covariates):
        return covariates
    blocks = [one.predictor_columns(x) for one, x in zip(covariates, values.T)]

    def filled(covariate: Covariate, x: Array, own: Array) -> Covariate:
        known, helped = ~np.isnan(x), any(block.size for block in blocks if block is not own)
        if not (covariate.has_gaps and own.size and helped and known.sum() > 2):
            return covariate
        others = np.hstack([block[known] * (block is not own) for block in blocks])
        columns = _to_fill(covariate.groups(x[known], points[known]))
        return (
            replace(covariate, imputation=Imputation.of(others, np.hstack(columns)))
            if columns
            else covariate
        )

    return list(map(filled, covariates, values.T, blocks))


def _to_fill(groups: list[ColumnGroup]) -> list[Array]:
    return [group.columns for group in groups if cast(Effect, group.term).fills_gaps]


def covariate_effects(
    columns: Mapping[int, tuple[Table, int, str]], y: Array
) -> tuple[Effect, ...]:
    """The terms of each covariate, given its table, its column and its kind of effect.

    `y` has shape (n, p). A covariate of the kind "auto" gets a plain slope if it has too few values
    in the rows where y is observed.
    """
    used, kinds, names = ~np.isnan(y).all(axis=1), {}, {}
    for j, (table, column, kind) in columns.items():
        if kind == "auto":
            values = table.numbers([column], _AS_CATEGORY, gaps=True)[used]
            kind = "auto" if (~np.isnan(values)).sum() >= FEWEST_VALUES else "linear"
        kinds[j], names[j] = kind, table.names[column] if table.names else f"column {column}"
    return effects_of(kinds, names, int(used.sum()), y.shape[1])
