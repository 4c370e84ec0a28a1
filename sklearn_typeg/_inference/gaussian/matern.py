"""The Gaussian fit of a Matérn field, and the choice among its optional parts."""

from dataclasses import replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.parts import Part, Situation
from ..._model.field import Field
from ..._typing import Values
from ..prediction.loo import standardised_errors
from .search import Fit, Search

_FEWEST_VALUES = 30
"""With fewer, the Bayesian information criterion's penalty would all but vanish."""


class MaternSearch(Search[MaternField]):
    def _fit(self, previous: Fit[MaternField] | None) -> Fit[MaternField]:
        """Add the parts in turn. On a finer mesh, go on from the last one that was kept."""
        field = self.problem.description if previous is None else previous.trial.description
        start = self.problem.start if previous is None else previous.values
        situation = self._situation
        parts = [part for part in field.parts if part.wanted is not False]
        parts = [part for part in parts if part.possible(situation)]
        last_kept = max((k for k, part in enumerate(parts) if part.used), default=-1)
        untried = parts[last_kept + 1 :]
        at_once = [part for part in untried if part.wanted and not part.grows_from_a_fit]
        for part in at_once:
            field = field.using(part.added(situation))
        fit = self._climb(self._trial(field), self._space(field.parameters(situation), start))
        for part in untried:
            if part not in at_once:
                fit = self._with_or_without(part, fit, start)
        return fit

    def _with_or_without(self, part: Part, fit: Fit[MaternField], warm: Values) -> Fit[MaternField]:
        """The fit with one more part, if that is wanted or improves the criterion (BIC)."""
        situation = self._situation
        field = fit.trial.description.using(part.added(situation))
        space = self._space(field.parameters(situation), part.start(fit.values, warm, situation))
        bar = -np.inf
        if not part.wanted:
            extra = space.size - fit.maximum.space.size
            penalty = extra * np.log(max(self.data.n_values, _FEWEST_VALUES)) / 2
            inflation = _overdispersion(fit) if part.mimicked_by_outliers else 1.0
            bar = fit.maximum.value + inflation * penalty
        trial = (
            self._trial(field) if part.changes_operator else replace(fit.trial, description=field)
        )
        larger = self._climb(trial, space, to_beat=bar)
        return larger if part.wanted or larger.maximum.value > bar else fit

    @property
    def _situation(self) -> Situation:
        return Situation(
            pilot=self.pilot,
            mesh=self.elements.mesh,
            mesher=lambda: self._mesher,
            n_values=self.data.n_values,
            nu=self.nu,
            dependent=self.problem.description.dependence != "diagonal",
        )

    def _silenced(self, fit: Fit[MaternField]) -> Values:
        return fit.trial.description.silenced()


def _overdispersion(fit: Fit[MaternField]) -> float:
    """How much heavy tails inflate likelihood ratios: half the variance of squared errors."""
    field, beta = Field(fit.trial.model, fit.values), fit.maximum.beta
    errors = [standardised_errors(field, seen, beta) for seen in fit.trial.replicates]
    squares = np.concatenate(errors) ** 2
    return max(1.0, float(squares.var() / (2 * squares.mean() ** 2))) if squares.any() else 1.0
