"""The base classes of the Matérn-SPDE estimators: two regressors and the classifier."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, Tags

from .._data.roles import Rows
from .._data.targets import Targets
from .._distribution import Warp
from .._fitted.interface import single_field
from .._fitted.terms import TermPrediction
from .._model.choice import without_estimates
from .._specification import AnySpecification
from .arguments import Arguments
from .base import allowing_gaps
from .request import for_surveys, requested_matern
from .spatial import SpatialEstimator, SpatialRegressor, terms_at
from .specified import specified


class MaternEstimator(SpatialEstimator):
    """The base of `MaternSPDERegressor`, `TypeGFieldRegressor` and `MaternSPDEClassifier`."""

    coords: Any
    _takes_polygons = True

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        return (specified if arguments.given else requested_matern)(arguments, rows, y)

    def __sklearn_tags__(self) -> Tags:
        return allowing_gaps(super().__sklearn_tags__(), self.coords)

    @property
    def specification_(self) -> AnySpecification:
        return without_estimates(single_field(self).specification)


class MaternRegressor(SpatialRegressor, MaternEstimator):
    """The base of `MaternSPDERegressor` and `TypeGFieldRegressor`.

    Some attributes are properties that read the fitted model, so that older pickles have them too.
    """

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        if getattr(arguments.given, "classes", ()):
            raise ValueError(
                "The specification is that of classes. Give it to MaternSPDEClassifier."
            )
        return super()._specification(arguments, rows, y)

    def _with_defaults(self, arguments: Arguments, rows: Rows, y: Targets) -> Arguments:
        return for_surveys(arguments, rows, y)

    @property
    def dependence_(self) -> str:
        return single_field(self).dependence

    @property
    def family_(self) -> Any:
        names = [model.family.name for model in single_field(self).models]
        return names[0] if len(set(names)) == 1 else np.array(names)

    @property
    def presence_(self) -> Any:
        models = single_field(self).models
        each = [Bunch(**x.parts["presence"].estimates) if x.parts else None for x in models]
        if not any(each):
            raise AttributeError("Only a delta model of amounts with zeros has presence_.")
        return each if each[1:] else each[0]

    def predict_terms(self, X: ArrayLike) -> dict[str | int, TermPrediction]:
        """The effect of each covariate, and the field, on the scale of any warp or link.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)

        Returns
        -------
        dict
            Pairs of a ``mean`` and a ``std``, shaped like predictions, under ``"intercept"``, each
            covariate's name or position, any ``"interactions"``, any ``"cycles"`` with the drift,
            and ``"field"``. The means add up to the posterior mean of the linear predictor, which
            without a warp, bounds or a link is the prediction. The errors are correlated, so the
            variances do not add up. A delta model adds the terms of its presence, under names such
            as ``"presence: field"``.
        """
        return terms_at(self, X)

    @property
    def warp_(self) -> Warp:
        fitted = single_field(self)
        return fitted.transform.warp[0] if fitted.y_is_1d else fitted.transform.warp

    @property
    def local_scale_(self) -> bool:
        return bool(single_field(self).local_scale)
