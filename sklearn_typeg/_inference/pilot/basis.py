"""The columns of the covariates' shrunken effects, and the pilot's estimates of them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._model.rule import Decision
from ..._typing import Array


@dataclass(frozen=True)
class ColumnGroup:
    """Columns whose coefficients are normal, with one variance."""

    kind: str
    """Weak groups of one kind share their variance."""
    columns: Any
    """An array, or a sparse one for a category of many levels."""
    strong: tuple[bool, ...] | None
    strong_in_nugget: tuple[bool, ...] | None
    """For each output, whether the group has a variance of its own in the mean, and in the
    nugget. None leaves that to the rule."""
    term: Hashable
    """The term of the specification that the columns belong to."""

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.columns))


@dataclass(frozen=True)
class Estimate:
    """One group's coefficients for one output, in the user's units."""

    mean: Array
    std: Array
    """Of each. A well-determined one's is given the others, with which its error cancels."""
    prior_std: float
    signal: Array
    """What the data tell of each, over what the prior does."""
    is_strong: bool
    decision: Decision | None
    """The rule's decision on whether it is strong, if that was open."""


@dataclass
class Basis:
    """The covariates at the training rows, and the columns of their shrunken effects."""

    values: Array
    groups: list[list[ColumnGroup]]
    """The groups of each covariate, and then of each interaction."""
    doubt: Array
    """The share of each covariate's variance that is unknown in each row, apart from any gap."""

    def __bool__(self) -> bool:
        return any(self.groups)

    @property
    def gaps(self) -> Array:
        """Whether each row lacks each covariate. No row lacks an interaction."""
        return self._with_interactions(np.isnan(self.values))

    @property
    def unknown(self) -> Array:
        """The share of each effect's variance that is unknown in each row."""
        return self.gaps + self._with_interactions(self.doubt)

    def _with_interactions(self, by_covariate: Array) -> Array:
        return np.pad(by_covariate, ((0, 0), (0, len(self.groups) - self.values.shape[1])))
