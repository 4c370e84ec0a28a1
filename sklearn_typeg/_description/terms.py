"""Shrunken effects: columns whose coefficients are normal, with a variance for each term."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from .._typing import Array
from .rule import Decision


@dataclass(frozen=True)
class Term:
    kind: str
    columns: Any
    """An array, or a sparse one for a category of many levels."""
    may_share: bool = True
    """Whether, if the rule finds it weak, it shares a variance with all such terms of its kind."""

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.columns))


@dataclass(frozen=True)
class Estimate:
    """One term's coefficients for one output, in the user's units."""

    mean: Array
    std: Array
    """Of each. A well-determined one's is given the others, with which its error cancels."""
    prior_std: float
    signal: Array
    """What the data tell of each, over what the prior does."""
    decision: Decision
