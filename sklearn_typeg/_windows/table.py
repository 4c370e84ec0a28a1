"""The table of each window's box, status and parameters, and the warnings that it calls for."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning

from .._typing import Array
from .._warnings import NoStructureWarning, warn
from .fitted import FittedWindows
from .task import Window


def window_table(fitted: FittedWindows) -> dict[str, Array]:
    """The table `windows_`: each box's position, status and estimates, as named columns."""
    boxes, windows = fitted.tiling.boxes, fitted.windows
    models = [
        window.model if window and window.estimator is not None else None for window in windows
    ]
    table: dict[str, Array] = {}
    for name, corner in (("centre", boxes.centres), ("lower", boxes.lower), ("upper", boxes.upper)):
        table |= {f"{name}_{axis}": column for axis, column in enumerate(corner.T)}
    table["n_samples"] = np.array([len(members) for members in fitted.tiling.members])
    skipped, failed = [window is None for window in windows], [model is None for model in models]
    table["status"] = np.select([skipped, failed], ["skipped", "failed"], "fitted")
    table["message"] = np.array([x.message if x else "Too few values." for x in windows], object)
    table["converged"] = np.array([bool(model and model.converged) for model in models])
    for box, model in enumerate(models):
        for name, estimate in (model.estimates if model else {}).items():
            for index, value in np.ndenumerate(estimate):
                if not (name.endswith("correlation") and index[0] <= index[1]):
                    label = "_".join([name, *map(str, index)])
                    table.setdefault(label, np.full(len(windows), np.nan))[box] = value
    return table


def report(table: dict[str, Array], windows: list[Window | None], min_samples: int) -> bool:
    """Warn of windows that went wrong, and return whether every fitted window converged.

    Raises if every window that was tried failed.
    """
    status, messages = table["status"], table["message"]
    fitted, failed = status == "fitted", status == "failed"
    if failed.any():
        text = f"{failed.sum()} of {(fitted | failed).sum()} windows failed, the first with "
        if not fitted.any():
            raise ValueError(text + messages[failed][0])
        warn(f"{text}{messages[failed][0]} See windows_['message'].", FitFailedWarning)
    elif not fitted.any():
        warn(
            f"No window has min_samples={min_samples} values of every output, so all predictions "
            "will be the fallback. Raise window or margin, or lower min_samples."
        )
    elif not any(
        window.structured for window in windows if window and window.estimator is not None
    ):
        warn(messages[fitted][0], NoStructureWarning)
    if stuck := int((fitted & ~table["converged"]).sum()):
        text = f"{stuck} window(s) did not converge. Raise the estimator's max_iter or tol."
        warn(text, ConvergenceWarning)
    return not stuck
