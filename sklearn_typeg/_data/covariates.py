"""What kind of effect each covariate has, and reading its column with any gaps or categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._checks import check_choice
from .._description.rule import FEWEST_VALUES
from .._description.terms import Factor, Interaction
from .._mesh.nodes import far_apart
from .._typing import Array
from .._warnings import warn
from .labels import Label
from .table import Further, Roles, Table

KINDS = ("auto", "linear", "smooth", "category", "varying")
_QUANTILES, _CENTRES = 7, 80
"""Values at which the ranks are kept, so few that their noise is smoothed; and sites that carry a
varying slope."""
_COSINES, _ALL_COSINES = 12, 400
"""Of one curve, and of all those that were not asked for, whose cost is that number cubed."""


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
    """One column, as the training rows had it."""

    column: int
    name: str | int
    kind: str
    has_gaps: bool
    levels: list[Label] = field(default_factory=list)
    centre: float = 0.0
    spread: float = 0.0
    ranks: Array | None = None
    """Shape (2, m): some of its values in order, and their ranks from zero to one."""
    centres: Array | None = None
    """Of a varying slope's basis functions."""
    n_cosines: int = 0
    """Of its curve."""
    further: int | None = None
    """If a wrapper supplies it, its place in `Table.further`."""
    is_parent: bool = False
    interaction: Interaction | None = None
    """If it is not a column of X, but an interaction of two."""

    @classmethod
    def of(
        cls, table: Table, column: int, kind: str, used: Array, points: Array, n_cosines: int
    ) -> "Covariate":
        """From the `used` rows, which lie at `points`. A curve has at most `n_cosines`."""
        levels = table.labels(column).levels(used) if kind == "category" else []
        own = cls(column, table.names[column] if table.names else column, kind, True, levels)
        values = own.read(table)
        x = values[used][~np.isnan(values[used])]
        if not len(x):
            raise ValueError(f"{table.describe(column)} of X has no value in any row. Drop it.")
        own = replace(own, has_gaps=bool(np.isnan(values).any()))
        if kind == "category":
            return own
        if not np.ptp(x) or (kind == "auto" and len(x) < FEWEST_VALUES):
            kind = "linear"
        rows = np.argsort(x)[np.linspace(0, len(x) - 1, _QUANTILES).round().astype(int)]
        ranks = np.unique([x[rows], (rankdata(x)[rows] - 0.5) / len(x)], axis=1)
        sites = np.unique(points, axis=0) if kind == "varying" else None
        centres = None if sites is None else sites[far_apart(sites, _CENTRES)]
        centre, spread = float(x.mean()), float(x.std()) * bool(np.ptp(x))
        own = replace(own, kind=kind, n_cosines=min(n_cosines, len(np.unique(x)) - 1))
        return replace(own, centre=centre, spread=spread, ranks=ranks, centres=centres)

    @classmethod
    def of_interaction(
        cls, interaction: Interaction, covariates: list["Covariate"], values: Array
    ) -> "Covariate":
        """From the `covariates` of X, and their `values` in the training rows."""
        name = " times ".join(
            covariates[one.covariate]._describe(one) for one in interaction.factors
        )
        inside = interaction(values)
        return cls(
            -1, name, "interaction", False, [], inside.mean(), inside.std(), interaction=interaction
        )

    def _describe(self, factor: Factor) -> str:
        name = self.name if isinstance(self.name, str) else f"column {self.name}"
        lower, upper = f"{factor.lower:.6g}", f"{factor.upper:.6g}"
        if self.levels:
            return f"({name} is {self.levels[int(factor.upper)]!r})"
        if factor.direction:
            return "(a ramp in {} from {} to {})".format(name, *[lower, upper][:: factor.direction])
        return f"({name} > {lower})" if np.isfinite(factor.lower) else f"({name} <= {upper})"

    @property
    def title(self) -> str:
        """What the summary calls its effect."""
        if self.interaction:
            return f"interaction {self.name}"
        return f"effect of {self.name}" if self.is_parent else f"effect of column {self.name!r}"

    @property
    def is_plain(self) -> bool:
        """Whether its effect is an ordinary coefficient, which has no prior."""
        return self.kind == "linear" and not (self.has_gaps and self.spread)

    def typical_values(self) -> Array:
        """Each level, or a grid over the training range."""
        if self.ranks is None:
            return np.arange(float(len(self.levels)))
        return np.linspace(self.ranks[0, 0], self.ranks[0, -1], 200)

    def read(self, table: Table) -> Array:
        """Numbers, or the levels' places with new ones counted on; NaN in a gap."""
        if self.further is not None and self.further >= len(table.further):
            warn(
                "This field has more covariates, from the RegressionKriging that fitted it. Here "
                "they get their average effects, with a wider spread. Predict with that instead."
            )
            return np.full(table.n_rows, np.nan)
        table = table if self.further is None else table.further[self.further].table
        if self.kind == "category":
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
    table: Table, roles: Roles, kinds: list[str], used: Array, points: Array
) -> list[Covariate]:
    """Those of X, and then any further ones."""
    columns = [*(Further(table, *one) for one in zip(roles.covariates, kinds)), *table.further]
    n_auto = sum(one.kind == "auto" for one in columns)
    budget = min(_ALL_COSINES, len(used) // 2)  # More could stand in for the nugget.
    n_cosines = {"smooth": _COSINES, "auto": min(_COSINES, budget // max(n_auto, 1))}
    found = [Covariate.of(*one[:3], used, points, n_cosines.get(one.kind, 0)) for one in columns]
    own = len(roles.covariates)
    each = enumerate(zip(found[own:], table.further))
    return found[:own] + [replace(x, further=k, is_parent=one.is_parent) for k, (x, one) in each]


_AS_CATEGORY = (
    "If it holds times, name it as `time` or `replicate`. If it holds labels, give it the effect "
    "'category'. Mark any gaps as NaN."
)
