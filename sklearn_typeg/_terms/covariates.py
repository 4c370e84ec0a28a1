"""Covariates: what the fit learns about each column, and how it reads gaps and categories.

The module also turns the argument `effects` into the terms of each covariate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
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
    KINDS,
    Curve,
    Effect,
    Gaps,
    Interaction,
    Levels,
    Slope,
    SlopeFields,
    VaryingSlope,
    effects_of,
)

_QUANTILES = 7
"""The number of quantiles at which a covariate's ranks are kept: few, to smooth their noise."""
_CENTRES = 80
"""The largest number of sites that serve as the centres of a varying slope's basis."""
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
            blank = replace(blank, levels=table.labels(column).levels(used))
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

    @classmethod
    def of_interaction(cls, interaction: Interaction, product: Array) -> "Covariate":
        """An interaction as one more covariate, from its `product` in the training rows."""
        moments = float(product.mean()), float(product.std())
        return cls(-1, interaction.label, (interaction,), False, [], *moments)

    def has(self, kind: type[Effect]) -> bool:
        """Whether the covariate's effect has a term of this class."""
        return any(isinstance(term, kind) for term in self.terms)

    @property
    def interaction(self) -> Interaction | None:
        """The interaction that this covariate stands for; None for an ordinary column."""
        return next((term for term in self.terms if isinstance(term, Interaction)), None)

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

    def groups(self, x: Array, points: Array) -> list[ColumnGroup]:
        """The design columns of the covariate's shrunken terms, at its values x in rows at
        `points`."""
        if self.is_plain:
            return []
        terms = [term for term in self.terms if self.has_gaps or not isinstance(term, Gaps)]
        return [
            ColumnGroup(term.name, columns, term.strong, term.strong_in_nugget, term)
            for term in terms
            for columns in term.columns(self, x, points)
        ]

    def standardised(self, x: Array) -> Array:
        """The values x as one centred and scaled column, with zero in any gap."""
        return np.nan_to_num((x - self.centre) / self.spread)[:, None]

    @property
    def label(self) -> str:
        """The covariate's name as text, such as "column 3" if X has no column names."""
        return self.name if isinstance(self.name, str) else f"column {self.name}"

    @property
    def title(self) -> str:
        """What the summary calls the covariate's effect."""
        if self.interaction:
            return f"interaction {self.name}"
        return f"effect of {self.name}" if self.is_parent else f"effect of column {self.name!r}"

    def typical_values(self) -> Array:
        """Values at which to plot the effect: each level's index, or a grid over the training
        range."""
        if self.ranks is None:
            return np.arange(float(len(self.levels)))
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
    n_in_x = len(roles.covariates)
    further = enumerate(zip(covariates[n_in_x:], table.further))
    return covariates[:n_in_x] + [
        replace(x, further=k, is_parent=y.is_parent) for k, (x, y) in further
    ]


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
