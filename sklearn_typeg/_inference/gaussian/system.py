"""The fit of a system of SPDEs."""

from ..._description.system import SPDESystem
from ..._typing import Values
from .search import Fit, Search


class SystemSearch(Search[SPDESystem]):
    def _fit(self, previous: Fit[SPDESystem] | None) -> Fit[SPDESystem]:
        system = self.problem.description
        start = self.problem.start if previous is None else previous.values
        return self._climb(self._trial(system), self._space(system.parameters(self.pilot), start))

    def _silenced(self, fit: Fit[SPDESystem]) -> Values:
        return fit.trial.description.silenced(fit.values)
