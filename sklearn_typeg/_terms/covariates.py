"""A covariate as the training rows had it, and reading its column with any gaps or categories."""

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

_QUANTILES, _CENTRES = 7, 80
"""The values at which the ranks are kept, so few that their noise is smoothed; and the sites that
carry a varying slope."""
_AS_CATEGORY = (
    "If it holds times, name it as `time` or `replicate`. If it holds labels, give it the effect "
    "'category'. Mark any gaps as NaN."
)


def kinds_of(table: Table, roles: Roles, effects: Any, default: str) -> list[str]:
    """One for each covariate, from the argument `effects`. `default` stands for None."""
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
    """One column, with the terms of its effect as the training rows allow them."""

    column: int
    name: str | int
    terms: tuple[Effect, ...]
    """Without any, the model leaves the column out."""
    has_gaps: bool = False
    levels: list[Label] = field(default_factory=list)
    centre: float = 0.0
    spread: float = 0.0
    ranks: Array | None = None
    """Some of its values in order, and their ranks from zero to one; shape (2, m)."""
    slope_fields: SlopeFields | None = None
    """The basis of a varying slope."""
    n_cosines: int = 0
    """The number of columns of its curve."""
    further: int | None = None
    """Its place in `Table.further`, if it is not a column of X."""
    is_parent: bool = False

    @classmethod
    def of(
        cls, table: Table, column: int, terms: tuple[Effect, ...], used: Array, points: Array
    ) -> "Covariate":
        """Learn a column from the `used` rows, which lie at `points`."""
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
            terms = tuple(replace(one, shrunk=False) for one in terms if isinstance(one, Slope))
        rows = np.argsort(x)[np.linspace(0, len(x) - 1, _QUANTILES).round().astype(int)]
        sites = np.unique(points, axis=0) if self.has(VaryingSlope) else None
        cosines = max((one.n_cosines for one in terms if isinstance(one, Curve)), default=0)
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
        """Whether its effect has a term of this kind."""
        return any(isinstance(term, kind) for term in self.terms)

    @property
    def interaction(self) -> Interaction | None:
        """The interaction that it stands for, if it is no column."""
        return next((term for term in self.terms if isinstance(term, Interaction)), None)

    @property
    def is_adaptive(self) -> bool:
        """Whether its effect is of the kind "auto"."""
        return any(isinstance(term, Slope) and term.adaptive for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether its effect is an ordinary coefficient, which has no prior."""
        flat = all(
            isinstance(x, Gaps) or (isinstance(x, Slope) and not x.shrunk) for x in self.terms
        )
        return flat and not (self.has_gaps and self.spread)

    def groups(self, x: Array, points: Array) -> list[ColumnGroup]:
        """The columns of its shrunken terms, at the values x in rows at `points`."""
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
        """Its name as text."""
        return self.name if isinstance(self.name, str) else f"column {self.name}"

    @property
    def title(self) -> str:
        """What the summary calls its effect."""
        if self.interaction:
            return f"interaction {self.name}"
        return f"effect of {self.name}" if self.is_parent else f"effect of column {self.name!r}"

    def typical_values(self) -> Array:
        """Each level, or a grid over the training range."""
        if self.ranks is None:
            return np.arange(float(len(self.levels)))
        return np.linspace(self.ranks[0, 0], self.ranks[0, -1], 200)

    def read(self, table: Table) -> Array:
        """Numbers, or the levels' places with new ones counted on; NaN in a gap."""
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
    """The covariates of X, and then any further ones, each with its terms among the `effects`."""
    columns = [(table, k) for k in roles.covariates] + [one[:2] for one in table.further]
    found = [
        Covariate.of(*where, tuple(x for x in effects if x.covariate == j), used, points)
        for j, where in enumerate(columns)
    ]
    n_own = len(roles.covariates)
    further = enumerate(zip(found[n_own:], table.further))
    return found[:n_own] + [replace(x, further=k, is_parent=y.is_parent) for k, (x, y) in further]


def covariate_effects(
    columns: Mapping[int, tuple[Table, int, str]], y: Array
) -> tuple[Effect, ...]:
    """The terms of each covariate, given its table, its column and its kind of effect.

    One that has too few values beside those of y, of shape (n, p), gets a plain slope for "auto".
    """
    used, kinds, names = ~np.isnan(y).all(axis=1), {}, {}
    for j, (table, column, kind) in columns.items():
        if kind == "auto":
            values = table.numbers([column], _AS_CATEGORY, gaps=True)[used]
            kind = "auto" if (~np.isnan(values)).sum() >= FEWEST_VALUES else "linear"
        kinds[j], names[j] = kind, table.names[column] if table.names else f"column {column}"
    return effects_of(kinds, names, int(used.sum()), y.shape[1])
