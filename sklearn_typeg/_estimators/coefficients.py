"""The attribute `coef_`, which scikit-learn's feature selectors would misread."""

import inspect
from typing import Any

from .._warnings import warn


class SlopesAttribute:
    """The trend's slopes: one for each covariate, and not one for each column of X."""

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError("coef_ is set by fit, in the estimators that have a linear trend.")
        frame = inspect.currentframe()
        reader = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
        if reader.startswith("sklearn.feature_selection"):
            warn(
                "coef_ has no entries for the coordinates, so this selector would drop the wrong "
                "columns. If they are the first two, give RFE "
                "importance_getter=lambda model: np.r_[1e99, 1e99, model.coef_]."
            )
        return vars(estimator)["coef_"]

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["coef_"] = value

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]
