"""Estimating shrunken effects by generalised least squares, and their variances by REML."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from ..._linalg import conjugate_gradients
from ..._model.choice import Decision, accept
from ..._typing import Array
from ..shrinkage import gain_over_none, independent_directions, renewed_variances
from ..trend import inverse_and_log_det
from .whitening import Whitening

_STEPS = 12
"""The most REML iterations for the variances, between judgements of the terms."""
_SETTLED = 0.05
"""The slope of the log-likelihood, in any log standard deviation, below which they stop."""
_LEAST_SIGNAL = 0.005
"""The `Estimate.signal` below which a coefficient is not worth a place in the final posterior. The
data leave it as the prior has it, and it adds next to nothing to its effect's band."""
_JUDGEMENTS = 2
"""How many times the rule judges which terms are strong.

A strong term can look weak beside a similar one, until that has been shrunk.
"""
_LEAST_RIDGE = 1e-9
"""The least ridge, as a share of a column's information. It keeps collinear columns apart."""


@dataclass(frozen=True)
class ColumnGroup:
    """Design columns whose coefficients have a normal prior with one common variance."""

    kind: str
    """The kind of effect. Groups of one kind share their prior variance, unless they are strong."""
    columns: Any
    """The columns at the training rows: an array, sparse for a category of many levels."""
    strong: tuple[bool, ...] | None
    """Whether the group has a prior variance of its own in each output's mean.

    None leaves that to the rule.
    """
    strong_in_nugget: tuple[bool, ...] | None
    """Whether the group has a prior variance of its own in each output's nugget.

    None leaves that to the rule.
    """
    term: Hashable
    """The term of the specification that the columns belong to."""
    is_flat: bool = False
    """Whether the coefficients have a flat prior in the mean. In the nugget they are shrunk."""

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.columns))


@dataclass(frozen=True)
class Estimate:
    """The posterior of one `ColumnGroup`'s coefficients for one output, in the user's units."""

    mean: Array
    std: Array
    """Each coefficient's posterior standard deviation.

    For a well-determined coefficient it is conditional on the others, with which its error cancels.
    """
    prior_std: float
    signal: Array
    """Each coefficient's information from the data, over its prior precision."""
    is_refitted: Array
    """Whether each coefficient is to join beta. The fit holds the others at these estimates."""
    is_strong: bool
    decision: Decision | None
    """The rule's decision on whether the group is strong, if that choice was open."""


@dataclass
class Basis:
    """The covariates at the training rows, and the columns of their shrunken effects."""

    values: Array
    groups: list[list[ColumnGroup]]
    """The groups of each covariate, and then of any interactions."""
    doubt: Array
    """The share of each covariate's variance that is unknown in each row.

    It is positive in a gap, and where the covariate is itself a prediction of an earlier output.
    """
    most_refitted: int
    """The most shrunken coefficients of one output that the fit can afford to have in beta."""

    def __bool__(self) -> bool:
        return any(self.groups)

    @property
    def additive(self) -> "Basis":
        """The basis without any interactions."""
        return replace(self, groups=self.groups[: self.values.shape[1]])

    @property
    def gaps(self) -> Array:
        """Whether each row lacks each covariate. No row lacks an interaction."""
        return self._with_interactions(np.isnan(self.values))

    @property
    def unknown(self) -> Array:
        """The share of each effect's variance that is unknown in each row."""
        return self._with_interactions(self.doubt)

    def _with_interactions(self, by_covariate: Array) -> Array:
        return np.pad(by_covariate, ((0, 0), (0, len(self.groups) - self.values.shape[1])))


@dataclass(frozen=True)
class Regressed:
    """The estimated effects of one output, and their sum at the training rows.

    The coefficients that later fits hold (sparse or weakly determined ones) enter each row's sum as
    estimated without that row.
    """

    estimates: list[Estimate]
    fitted: Array
    variance: Array
    """The variance that the held coefficients and any gaps add to each row's error."""
    sizes: list[float]
    """The standard deviation of each covariate's effect."""
    freedom: float
    """The effective number of parameters of the shrunken effects."""
    spread: float = 0.0
    """The standard deviation of the values that were regressed."""
    noise: float = 0.0
    """The variance of the whitened residuals."""


class Regression:
    """The regression of one output on its unshrunken design and each covariate's column groups.

    The coefficients of dense columns are solved for exactly. Those of sparse columns are found by
    conjugate gradients, and their posterior variances are conditional on all the others.
    """

    def __init__(self, whitening: Whitening, basis: Basis) -> None:
        self._covariates, self._whitening = basis.groups, whitening
        self._gaps, self._unknown = basis.gaps, basis.unknown
        self._most_refitted = basis.most_refitted
        self._terms, self.rows = (
            [group for groups in basis.groups for group in groups],
            whitening.rows,
        )
        flat, matrix = whitening.design[:, whitening.design.any(axis=0)], whitening.matrix
        order = np.argsort([term.is_sparse for term in self._terms], kind="stable")
        dense = [term.columns for term in self._terms if not term.is_sparse]
        many = [term.columns for term in self._terms if term.is_sparse]
        self._dense = matrix @ np.hstack([flat, *dense])
        self._sparse = matrix @ sparse.hstack([sparse.csr_array((len(flat), 0)), *many], "csr")
        self._gram = self._dense.T @ self._dense
        self._information = np.append(self._gram.diagonal(), self._sparse.power(2).sum(axis=0))
        sizes = [flat.shape[1], *(self._terms[k].columns.shape[1] for k in order)]
        self._term = np.repeat([-1, *order], sizes)
        """The index of each column's group, or -1 for an unshrunken coefficient."""

    def fit(self, y: Array, output: int, last: Regressed | None = None) -> Regressed:
        """Estimate the effects on the mean of one output, starting from any `last` estimates."""
        errors = self._whitening.matrix @ np.nan_to_num(y)
        strong = [x.is_flat or (x.strong and x.strong[output]) for x in self._terms]
        flat, variance = [group.is_flat for group in self._terms], float(np.var(y[self.rows]))
        decisions = self._settle(errors, variance, strong, flat, variance, last)
        shrunk = self._signal[: len(self._gram)][self._shrunk[: len(self._gram)]]
        ranked = np.sort(np.append(shrunk, np.full(self._most_refitted + 1, _LEAST_SIGNAL)))
        found = self._regressed(errors, strong, decisions, ranked[-self._most_refitted - 1])
        return replace(found, spread=float(np.sqrt(variance)), noise=self._noise)

    def fit_noise(self, errors: Array, output: int) -> Regressed:
        """Estimate the effects on the log of one output's nugget, from whitened working values."""
        strong = [x.strong_in_nugget and x.strong_in_nugget[output] for x in self._terms]
        decisions = self._settle(errors, 1.0, strong, [False] * len(strong), 0.0)
        return self._regressed(errors, strong, decisions, 1.0)

    def _settle(
        self,
        errors: Array,
        start: float,
        strong: Sequence[Any],
        flat: list[bool],
        widest: float,
        last: Regressed | None = None,
    ) -> list[Decision | None]:
        """Estimate the prior variances from `start`, and give the rule's decision on each group.

        Groups of one kind share a variance unless they are `strong`, and the rule decides a None.
        See `renewed_variances` for `widest`. The groups of a `last` fit start from its end.
        """
        count = len(self._terms)
        self._noise = float(np.mean(errors**2)) or 1e-30  # A constant y leaves nothing.
        self._variances = np.where(flat, np.inf, max(start, self._noise * 1e-9))
        self._shrunk = ~np.append(flat, True)[self._term]
        shared = count + np.unique([term.kind for term in self._terms], return_inverse=True)[1]
        alike, is_strong = np.bincount(shared)[shared], list(map(bool, strong))
        if last is not None:
            self._noise = last.noise
            for k, estimate in enumerate(last.estimates):
                self._variances[k], is_strong[k] = estimate.prior_std**2, estimate.is_strong
        decisions: list[Decision | None] = [None] * count
        coefficients = self._reml(errors, np.where(is_strong, np.arange(count), shared), widest)
        for _ in range(_JUDGEMENTS):
            before = is_strong.copy()
            for k in (k for k in range(count) if strong[k] is None):
                decisions[k] = decision = accept(
                    self._gain(k, coefficients), 1, len(errors), alike[k]
                )
                is_strong[k] = decision.kept
            if is_strong == before and self._is_settled:
                break
            labels = np.where(is_strong, np.arange(count), shared)
            coefficients = self._reml(errors, labels, widest)
        return decisions

    @property
    def _signal(self) -> Array:
        return self._information / self._ridge

    def _regressed(
        self, errors: Array, strong: Sequence[Any], decisions: list[Decision | None], least: float
    ) -> Regressed:
        """The final estimates, of which dense ones above the `least` signal are to be refitted."""
        (coefficients, residuals), signal = self._solve(errors), self._signal
        given_others = 1 / (self._information + self._ridge)
        std = np.sqrt(self._noise * np.where(signal > 1, given_others, self._diagonal))
        refitted = ((signal > least) | ~self._shrunk) & (np.arange(len(signal)) < len(self._gram))
        estimates = [
            Estimate(
                coefficients[columns],
                std[columns],
                prior_std,
                signal[columns],
                refitted[columns],
                decision.kept if decision else bool(strong[k]),
                decision,
            )
            for k, (prior_std, decision) in enumerate(zip(np.sqrt(self._variances), decisions))
            for columns in [self._term == k]
        ]
        freedom = float((1 - self._ridge * self._diagonal)[self._term >= 0].sum())
        return Regressed(estimates, *self._at_rows(estimates, residuals), freedom)

    def marginal(self, y: Array) -> tuple[Array, float]:
        """The errors and the log-determinant of y's likelihood, as in `Whitening.marginal`.

        The effects are integrated out at the fitted variances.
        """
        return self._integrated(self._whitening.matrix @ np.nan_to_num(y))

    def evidence(self, errors: Array) -> float:
        """The log-likelihood of whitened values with the shrunken effects, less that without."""
        flat = self._dense[:, self._term[: len(self._gram)] < 0]
        without, within = errors - flat @ linalg.lstsq(flat, errors)[0], self._integrated(errors)[0]
        ratio = (without @ without + 1e-300) / (within @ within + 1e-300)
        return float(len(errors) * np.log(ratio) - self._log_det) / 2

    def _integrated(self, errors: Array) -> tuple[Array, float]:
        """The errors and the log-determinant of `marginal`, from whitened values."""
        coefficients, errors = self._solve(errors)
        share = (self._ridge * coefficients**2).sum() / max(errors @ errors, 1e-300)
        return errors * np.sqrt(1 + share), self._whitening.log_det - self._log_det / 2

    def _reml(self, errors: Array, labels: Array, widest: float) -> Array:
        """Estimate the prior variances by REML, one for each of the groups' `labels`.

        Returns the coefficients.
        """
        shrunk, floor = self._shrunk, 1e-14 * (np.mean(errors**2) or 1e-30)
        free, label = np.isfinite(self._variances), labels[self._term[shrunk]]
        least = self._noise / len(errors)  # From nearer zero a variance would be slow to grow.
        self._variances, slope = np.maximum(self._variances, least), np.inf
        for steps_left in reversed(range(_STEPS + 1)):
            self._factorise()
            coefficients, rest = self._solve(errors)
            self._is_settled = slope < _SETTLED
            if self._is_settled or not steps_left:
                break
            freedom, before = 1 - self._ridge * self._diagonal, self._noise
            self._noise = max(rest @ rest / max(len(rest) - freedom.sum(), 1), floor)
            sums = (np.bincount(label, x[shrunk])[labels[free]] for x in (coefficients**2, freedom))
            squares, used = sums
            self._variances[free], slope = renewed_variances(
                self._variances[free], squares, used, widest, 1e-10 * self._noise
            )
            slope = max(slope, abs(np.log(self._noise / before)))
        return coefficients

    def _factorise(self) -> None:
        """Update the ridge, the inverse normal matrix and its log-determinant for the variances."""
        m, ridge = len(self._gram), self._shrunk * self._noise / self._variances[self._term]
        self._ridge = np.maximum(ridge, _LEAST_RIDGE * self._information + 1e-300)
        self._inverse, log_det = inverse_and_log_det(self._gram + np.diag(self._ridge[:m]))
        pivots = (self._information + self._ridge)[m:]
        self._diagonal = np.append(self._inverse.diagonal(), 1 / pivots)
        flat = np.flatnonzero(~self._shrunk)
        log_det -= inverse_and_log_det(self._gram[flat][:, flat] + np.diag(self._ridge[flat]))[1]
        self._log_det = log_det + np.log(pivots).sum() - np.log(self._ridge[self._shrunk]).sum()

    def _solve(self, errors: Array) -> tuple[Array, Array]:
        """The coefficients for some whitened values, and the whitened residuals."""
        dense, many, m = self._dense, self._sparse, len(self._gram)

        def left(values: Array) -> Array:
            return values - dense @ (self._inverse @ (values @ dense))

        levels, shape = np.zeros(many.shape[1]), (many.shape[1],) * 2
        if len(levels):
            normal = LinearOperator(
                shape, lambda x: many.T @ left(many @ x) + self._ridge[m:] * x, dtype=float
            )
            scaling = sparse.diags_array(self._diagonal[m:])
            load, remedy = many.T @ left(errors), "Drop any category that nearly repeats another."
            levels = conjugate_gradients(normal, load, scaling, 1e-4, "the levels' effects", remedy)
            errors = errors - many @ levels
        coefficients = self._inverse @ (errors @ dense)
        return np.append(coefficients, levels), errors - dense @ coefficients

    def _gain(self, k: int, coefficients: Array) -> float:
        """The log-likelihood gain of group k's best prior variance over zero, with others held."""
        columns = np.flatnonzero(self._term == k)
        mean, values = coefficients[columns], self._diagonal[columns]
        if not self._terms[k].is_sparse:
            mean, values = independent_directions(mean, self._inverse[np.ix_(columns, columns)])
        return gain_over_none(mean, self._noise * values, self._ridge[columns].max() / self._noise)

    def _at_rows(
        self, estimates: list[Estimate], errors: Array
    ) -> tuple[Array, Array, list[float]]:
        """The `fitted`, `variance` and `sizes` of `Regressed`, from the whitened residuals.

        A row's held effect has the variance v given all rows, and v / (1 - weight v) without that
        row.
        """
        matrix, each = self._whitening.matrix.copy(), iter(estimates)  # SciPy would sort its rows.
        weight, pull = matrix.power(2).sum(axis=0) / self._noise, errors @ matrix / self._noise
        (fitted, in_gaps, held, prior), sizes = np.zeros((4, len(weight))), []
        for terms, gaps, unknown in zip(self._covariates, self._gaps.T, self._unknown.T):
            effect = np.zeros(len(weight))
            for term, estimate in zip(terms, each):
                effect += term.columns @ estimate.mean
                if (stays := ~estimate.is_refitted).any() and not term.is_flat:
                    squares = term.columns**2
                    held += squares @ (stays * estimate.std**2)
                    prior += squares @ (stays * estimate.prior_std**2)
            sizes.append(float(effect[~gaps].std()))
            fitted, in_gaps = fitted + effect, in_gaps + unknown * sizes[-1] ** 2
        left_out = np.minimum(held / np.maximum(1 - weight * held, 1e-12), prior)
        return fitted - left_out * pull, in_gaps + left_out, sizes
