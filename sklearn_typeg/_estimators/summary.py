"""The table of estimates."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Values


class Summary:
    """Estimates and their standard errors, in the user's units. It prints as a table.

    Attributes
    ----------
    estimates : dict
        By parameter: the fitted attribute of that name.
    standard_errors : dict
        The same shapes. NaN marks a value that was held fixed or ended at a bound.
    notes : list of str
        The lines above the table: the data, the model, and what was chosen automatically.
    """

    def __init__(self, estimates: Values, standard_errors: Values, notes: list[str]) -> None:
        self.estimates, self.standard_errors, self.notes = estimates, standard_errors, notes

    def __repr__(self) -> str:
        lines = [*self.notes, "", f"{'parameter':<28}{'estimate':>12}{'std. error':>12}"]
        for name, estimate in self.estimates.items():
            for index, value in np.ndenumerate(estimate):
                error = np.asarray(self.standard_errors[name])[index]
                if np.isnan(value) or (name.endswith("correlation") and index[0] <= index[1]):
                    continue
                label = name + (str(list(index)) if index else "")
                lines.append(
                    f"{label:<28}{value:>12.5g}{'-' if np.isnan(error) else f'{error:.3g}':>12}"
                )
        return "\n".join(lines)

    def __contains__(self, text: str) -> bool:
        return text in repr(self)


def delta_method(report: Callable[[Array], Values], at: Array, covariance: Array) -> Values:
    """Standard errors of functions of the estimates; NaN for those that do not vary."""
    centre, step = report(at), 1e-6
    moved = [report(at + step * direction) for direction in np.eye(len(at))]
    errors = {}
    for name, value in centre.items():
        with np.errstate(invalid="ignore"):
            changes = np.reshape([one[name] - value for one in moved], (len(at), np.size(value)))
        if name == "anisotropy_angle":
            changes = (changes + 90) % 180 - 90
        variance = ((covariance @ changes) * changes).sum(axis=0).reshape(np.shape(value))
        errors[name] = np.sqrt(np.where(variance > 0, variance, np.nan))[()] / step
    return errors
