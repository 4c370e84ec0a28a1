"""The terms of a covariate's effect: columns whose coefficients are normal, with one variance.

*Weak* terms of one kind share their prior variance. A *strong* term has a variance to itself, and a
strong curve is what the summary calls "curved".
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.linalg import helmert, orth
from scipy.spatial.distance import cdist

from .._data.labels import Label
from .._model.choice import remark
from .._model.matern import matern
from .._typing import Array
from .term import Term

KINDS = ("auto", "linear", "smooth", "category", "fixed", "varying")
"""The values of the argument `effects`, each of which stands for some terms."""
OF_LEVELS = ("category", "fixed")
"""The kinds of effect that read their column as a category."""
MANY_LEVELS = 100
"""The columns of a category with more levels stay sparse."""
ALL_LEVELS = 500
"""The most levels in all the shrunken categories that have dense columns. Their cost is the cube of
that number, so the largest categories beyond it stay sparse too."""
_BETWEEN = 0.2
"""The share of a column's variation, beyond chance, that must lie between a category's levels for
their errors to matter to its coefficient. Below it, they add at most a tenth to its error."""
_MOST_FIXED = 500
"""The most levels of a category that is not shrunk. Each has a dense column."""
_ROWS_PER_SLOPE = 10
"""The fewest rows for each slope of the kind "auto". With fewer, the slopes are shrunk."""
_VARYING_RANGES = 1.0, 0.3
"""The ranges of a varying slope's two fields, as shares of the centres' extent. The data set the
variance of each field."""
_ALL_PATTERNS, _FEWEST_PATTERNS = 240, 12
"""The patterns that all varying slopes share in each of their fields, and the fewest for one."""
_COSINES = 12
"""The usual number of cosine columns in one curve."""
_END = 1 / 8
"""The share of a covariate's range over which a curve's end slope is taken. At the very end, the
data hardly determine the slope."""
_ALL_COSINES = 400
"""The most cosine columns in all the curves that the user did not ask for. Their cost is the cube
of that number."""


@dataclass(frozen=True)
class SlopeFields:
    """The basis of a varying slope: two Matérn fields with nu = 3/2.

    Each field is represented by its values at some centres (the Nyström approximation).
    """

    centres: Array
    patterns: Array
    """The eigenvectors of each field's correlation matrix at the centres, over the square roots of
    their eigenvalues; shape (2, m, r). They are stored, since their signs differ between
    machines."""

    @classmethod
    def of(cls, centres: Array) -> "SlopeFields":
        values, vectors = np.linalg.eigh(_correlations(centres, centres))
        return cls(centres, vectors / np.sqrt(np.maximum(values, 1e-9))[:, None])

    def among(self, n_slopes: int) -> "SlopeFields":
        """The basis with only the widest patterns, as many as each of `n_slopes` can afford."""
        count = max(_ALL_PATTERNS // n_slopes, _FEWEST_PATTERNS)
        return replace(self, patterns=self.patterns[..., -count:])

    def at(self, points: Array) -> Array:
        """Each field's basis functions at `points`, shape (2, n, m)."""
        return np.asarray(_correlations(points, self.centres) @ self.patterns)


def _correlations(points: Array, centres: Array) -> Array:
    """The correlations of points with centres in a varying slope's two fields, shape (2, n, m)."""
    kappas = np.sqrt(12) / (np.array(_VARYING_RANGES) * cdist(centres, centres).max())
    return np.array([matern(kappa * cdist(points, centres), 1.5) for kappa in kappas])


class Learnt(Protocol):
    """What the training rows showed of a covariate; see `Covariate`."""

    @property
    def levels(self) -> list[Label]: ...

    @property
    def is_sparse(self) -> bool: ...

    @property
    def ranks(self) -> Array | None: ...

    @property
    def slope_fields(self) -> SlopeFields | None: ...

    @property
    def n_cosines(self) -> int: ...

    def standardised(self, x: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Effect(Term):
    """One term of a covariate's effect."""

    name: ClassVar[str]
    fills_gaps: ClassVar[bool] = True
    """Whether the term's columns are predicted from the other covariates in a row with a gap."""

    covariate: int
    """The covariate's index among all covariates."""
    column: str = remark("")
    """What the user calls the covariate."""
    strong: tuple[bool, ...] | None = None
    """Whether the term has a prior variance to itself, for each output. None leaves that open."""
    strong_in_nugget: tuple[bool, ...] | None = None
    """Whether the term is `strong` in its effect on the logarithm of the nugget, for each
    output."""
    shrunk: bool = True
    """Whether the coefficients are shrunk towards zero. Otherwise their prior is flat."""

    @abstractmethod
    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        """The term's design matrices, one for each prior variance, at the covariate's values x in
        rows at `points`."""

    @property
    def label(self) -> str:
        return f"{self.name}({self.column})"

    @property
    def meaning(self) -> str:
        return self.name

    @property
    def is_open(self) -> bool:
        return self.strong is None

    def of_output(self, k: int) -> Self:
        mean, nugget = (x and x[k : k + 1] for x in (self.strong, self.strong_in_nugget))
        return replace(self, strong=mean, strong_in_nugget=nugget)


@dataclass(frozen=True, kw_only=True)
class Slope(Effect):
    """A straight line."""

    name = "slope"

    shrunk: bool = False
    adaptive: bool = False
    """Whether the slope belongs to an effect of the kind "auto", which may bend and interact."""
    is_optional = False

    @property
    def meaning(self) -> str:
        return "a straight line" + ", shrunk towards zero" * self.shrunk

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        return [covariate.standardised(x)]


@dataclass(frozen=True, kw_only=True)
class Curve(Effect):
    """A smooth departure from the slope."""

    name = "curve"

    n_cosines: int = _COSINES

    @property
    def meaning(self) -> str:
        return "a smooth curve" if any(self.strong or ()) else "a curve that is nearly straight"

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        assert covariate.ranks is not None
        count = covariate.n_cosines
        return [_spline(x, covariate.ranks, count)] if count > 1 else []


@dataclass(frozen=True, kw_only=True)
class VaryingSlope(Effect):
    """A change of the slope across the map, as the sum of two smooth fields."""

    name = "varying"
    fills_gaps = False

    @property
    def meaning(self) -> str:
        return "a slope that varies across the map"

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        assert covariate.slope_fields is not None
        return list(covariate.standardised(x) * covariate.slope_fields.at(points))


@dataclass(frozen=True, kw_only=True)
class Levels(Effect):
    """An effect of each level of a category."""

    name = "levels"
    is_optional = False

    @property
    def meaning(self) -> str:
        how = "shrunk towards their mean" if self.shrunk else "not shrunk"
        return f"a category, whose levels are {how}"

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        """A column for each level or, if the levels are not shrunk, contrasts that sum to zero."""
        count = len(covariate.levels)
        if count > _MOST_FIXED and not self.shrunk:
            raise ValueError(
                f"Column {self.column!r} has {count:,} levels, and the effect 'fixed' takes at "
                f"most {_MOST_FIXED}. Give it the effect 'category', or merge some levels."
            )
        rows = np.flatnonzero(x < count)
        levels = sparse.csr_array(
            (np.ones(len(rows)), (rows, x[rows].astype(int))), (len(x), count)
        )
        if not self.shrunk:
            return [levels @ helmert(count).T] if count > 1 else []
        return [levels if covariate.is_sparse else levels.toarray()]


def level_patterns(levels: sparse.csr_array, trend: Array) -> Array:
    """The patterns among a category's `levels` that could be mistaken for part of the `trend`.

    A covariate that is constant in each level, such as the treatment of a plot, has only as many
    independent values as there are levels. Its interval allows for that if the levels' effects are
    free to move along these patterns. They are orthogonal, with a mean square of one, and have the
    shape (levels, q). A level with one row takes no part, since it only adds to that row's noise.
    """
    counts = levels.sum(axis=0)
    span = orth(trend)
    means = (levels.T @ span) * ((counts > 1) / np.maximum(counts, 1))[:, None]
    between, directions = np.linalg.eigh(means.T * counts @ means)
    # The largest squared canonical correlation of two unrelated sets of columns (Wachter 1980).
    angle = np.arcsin(np.sqrt(np.array([np.sum(counts > 1), span.shape[1]]) / len(trend))).sum()
    by_chance = np.sin(min(angle, np.pi / 2)) ** 2
    mimicked = means @ directions[:, between > by_chance + _BETWEEN * (1 - by_chance) + 1e-6]
    return np.sqrt(len(counts)) * np.linalg.qr(mimicked)[0]


@dataclass(frozen=True, kw_only=True)
class Gaps(Effect):
    """The effect of a missing covariate value. A specification lists it only if it is strong, or
    open."""

    name = "gap"
    fills_gaps = False
    is_optional = False

    @property
    def meaning(self) -> str:
        return "an effect of having no value"

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        return [1.0 * np.isnan(x)[:, None]]


def effects_of(
    kinds: Mapping[int, str], names: Mapping[int, str], n_rows: int, n_outputs: int
) -> tuple[Effect, ...]:
    """The terms that each covariate's kind of effect stands for.

    A shrunken slope is biased and its interval too short, so slopes are shrunk only if they are
    many for the rows. Beside the `KINDS` there is "shrunk", which is a slope that cannot bend.
    """
    terms: list[Effect] = []
    many = _ROWS_PER_SLOPE * list(kinds.values()).count("auto") > n_rows
    for j, kind in kinds.items():
        open_: dict[str, Any] = {"covariate": j, "column": names[j]}
        strong: dict[str, Any] = open_ | dict.fromkeys(
            ("strong", "strong_in_nugget"), (True,) * n_outputs
        )
        by_kind: dict[str, list[Effect]] = {
            "linear": [Slope(**strong)],
            "shrunk": [Slope(**open_, shrunk=True)],
            "auto": [Slope(**open_, shrunk=many, adaptive=True), Curve(**open_)],
            "smooth": [Slope(**strong), Curve(**strong)],
            "varying": [Slope(**strong), VaryingSlope(**strong)],
            "category": [Levels(**open_)],
            "fixed": [Levels(**open_, shrunk=False)],
        }
        terms += [*by_kind[kind], Gaps(**open_)]
    return with_cosines_shared(terms, n_rows)


def with_cosines_shared(terms: Sequence[Effect], n_rows: int) -> tuple[Effect, ...]:
    """The terms, with the cosine columns that `n_rows` rows can afford shared among the open
    curves."""
    curves = [term for term in terms if isinstance(term, Curve) and term.is_open]
    budget = min(_ALL_COSINES, n_rows // 2)  # More columns could absorb the nugget.
    count = min(_COSINES, budget // max(len(curves), 1))
    return tuple(
        replace(x, n_cosines=count) if isinstance(x, Curve) and x.is_open else x for x in terms
    )


def _spline(x: Array, ranks: Array, count: int) -> Array:
    """The basis of a curve at x, shape (n, count + 1), less its linear trend in x.

    The columns are cos(pi j u) / j^2 and a parabola in u. Their second derivatives are orthonormal,
    so one prior variance penalises curvature as a cubic spline does. u runs from zero to one, and
    is the mean of x's smoothed rank and its position in the training range. So the curve can bend
    both where the data are dense and in a long tail. Beyond the data it goes on at its end slope.
    """
    (low, high), j = ranks[0, [0, -1]], np.arange(1, count + 1)
    rank = (ranks[1] - ranks[1, 0]) / np.ptp(ranks[1])
    rank_of = PchipInterpolator(ranks[0], rank)

    def columns(x: Array) -> Array:
        u = (rank_of(x) + (x - low) / (high - low)) / 2
        parabola = np.pi**2 / np.sqrt(8) * ((u - 0.5) ** 2 - 1 / 12)
        return np.c_[np.cos(np.pi * u[:, None] * j) / j**2, parabola]

    typical = PchipInterpolator(rank, ranks[0])(np.linspace(0, 1, 8 * count + 1))
    centred, inside, reach = typical - typical.mean(), np.clip(x, low, high), _END * (high - low)
    slopes = centred @ columns(typical) / (centred @ centred)
    at_ends = np.diff(columns(np.array([low, low + reach, high - reach, high])), axis=0) / reach
    beyond = (x - inside)[:, None] * np.where((x < low)[:, None], at_ends[0], at_ends[-1])
    return np.nan_to_num(columns(inside) + beyond - np.outer(x - typical.mean(), slopes))
