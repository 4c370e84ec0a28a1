"""Shrunken effects: columns whose coefficients are normal, with a variance for each term."""

from dataclasses import dataclass
from typing import Any

import numpy as np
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


@dataclass(frozen=True)
class Factor:
    """A step or a ramp in one covariate, which is zero in any gap."""

    covariate: int
    lower: float
    upper: float
    direction: int = 0
    """With 0 it is one in (lower, upper]. With 1 it rises from zero to one there, and with -1 it
    falls."""

    def __call__(self, x: Array) -> Array:
        if not self.direction:
            return np.where((self.lower < x) & (x <= self.upper), 1.0, 0.0)
        ends = [0.0, 1.0][:: self.direction]
        return np.nan_to_num(np.interp(x, [self.lower, self.upper], ends))


@dataclass(frozen=True)
class Interaction:
    """The product of two factors, as in Friedman's (1991) adaptive regression splines."""

    factors: tuple[Factor, ...]
    evidence: str = ""

    def __call__(self, values: Array) -> Array:
        """At each row of the covariates."""
        return np.prod([one(values[:, one.covariate]) for one in self.factors], axis=0)


@dataclass
class Basis:
    """The covariates at the training rows, and the terms of their shrunken effects."""

    values: Array
    kinds: list[str]
    terms: list[list[Term]]
    """Those of each covariate, and then of each interaction."""
    doubt: Array
    """The share of each covariate's variance that is unknown in each row, apart from any gap."""
    interactions: tuple[Interaction, ...] = ()

    def __bool__(self) -> bool:
        return any(self.terms)

    @property
    def gaps(self) -> Array:
        return np.pad(np.isnan(self.values), ((0, 0), (0, len(self.interactions))))

    @property
    def unknown(self) -> Array:
        return self.gaps + np.pad(self.doubt, ((0, 0), (0, len(self.interactions))))

    def add(self, interaction: Interaction) -> None:
        self.terms = [*self.terms, interaction_terms(interaction(self.values))]
        self.interactions = (*self.interactions, interaction)


def interaction_terms(inside: Array) -> list[Term]:
    return [Term("interaction", inside[:, None], may_share=False)]
