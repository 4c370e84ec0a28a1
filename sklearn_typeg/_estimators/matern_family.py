"""What the Gaussian and the type G Matérn estimators share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._checks import check_choice
from .._data.covariates import kinds_of
from .._data.table import Roles, Table
from .._data.training import Source
from .._description.parts import PARTS, LongRange, Part, Smoothness, Time
from .._description.parts.time import is_meshless
from .._description.units import Units
from .._distribution import Warp
from .._fitted.interface import SingleField, single_field
from .._fitted.model import FittedModel
from .._fitted.peaks import warn_of_peaks
from .._fitted.terms import TermPrediction
from .._model.dependence import DEPENDENCES
from .._typing import Array
from .base import allowing_gaps
from .choices import PLAIN, RANGE_HELD, MaternChoices, is_plain, positive_values
from .counting import FAMILIES, check_family, fit_counts
from .dependence import Form, form_of
from .in_order import fit_in_order
from .many_outputs import MOST_JOINED, n_outputs_of
from .periods import lengths_of
from .spatial import SpatialRegressor, terms_at

_IN_TIME = "the field is in time"
"""The lasting field and the shared series take the long-range field's place. On a mesh, it or a
smoother field would multiply a cost that is the cube of the mesh's size."""


class MaternRegressor(SpatialRegressor):
    """Its properties read the fitted model, so that older pickles have them too."""

    dependence: str | None
    nugget: str
    period: Any
    _shrinks: ClassVar[bool] = False
    """Whether the covariates' effects are "auto" by default."""

    @abstractmethod
    def _fit_jointly(self, source: Source) -> None:
        """Fit one model to all the outputs of the source."""

    def _shares_only_fields(self) -> bool:
        """Whether the outputs share neither a nugget nor a mixing variable."""
        return self.nugget == "independent"

    def _fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None, censored: Any) -> Self:
        lengths_of(self.period, self.time is not None)  # Refuses a bad one before any work.
        if self._is_one_at_a_time(n_outputs_of(y)):
            return self._fit_separately(X, y, y_err, censored)
        last = self._last_fit()
        source = self._source(X, y, y_err, censored)
        source = replace(source, meshless=is_meshless(vars(self)))
        if self.warp == "log":
            positive_values(self, source.targets)
        if self.family != "normal":
            self._fit_counts(source)
        elif (form := form_of(self, source)).in_order:
            self._fit_in_order(source, form, last)
        else:
            self._fit_jointly(source)
            assert isinstance(self._fitted, FittedModel)
            if source.targets.n_outputs > 1:
                self._fitted = replace(self._fitted, note=str(form))
        warn_of_peaks(self._fitted.errors, source.given_targets)
        return self

    def _is_one_at_a_time(self, n_outputs: int) -> bool:
        """Whether the outputs are independent, and each is to have a fit of its own."""
        if self.family != "normal":
            return n_outputs > 1 and self.dependence != "triangular"
        independent = self.dependence == "diagonal" and self._shares_only_fields()
        return independent and n_outputs > MOST_JOINED

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("family", self.family, FAMILIES)
        check_family(self)

    def _fit_counts(self, source: Source) -> None:
        fit_counts(self, source)

    def _fit_in_order(self, source: Source, form: Form, last: SingleField | None = None) -> None:
        fit_in_order(self, source, form.name == "conditional", str(form), last)

    def __sklearn_tags__(self) -> Tags:
        return allowing_gaps(super().__sklearn_tags__(), self.coords)

    @property
    def dependence_(self) -> str:
        return single_field(self).dependence

    @property
    def family_(self) -> Any:
        return single_field(self).family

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
            and ``"field"``. The means add up to the prediction. The errors are correlated, so the
            variances do not.
        """
        return terms_at(self, X)

    def _usual_effect(self) -> str:
        """The kind of effect of a numeric column that `effects` does not name."""
        if isinstance(self.effects, str):
            return self.effects
        free = self._shrinks and self.fit_intercept and not is_plain(self)
        return "auto" if free else "linear"

    def _effect_kinds(self, table: Table, roles: Roles, held: Array) -> list[str]:
        """A held coefficient is a plain slope."""
        kinds = kinds_of(table, roles, self.effects, self._usual_effect())
        for j in np.flatnonzero(~np.isnan(held[:, 1:]).all(axis=0)):
            if kinds[j] not in ("auto", "linear") or not table.complete([roles.covariates[j]]):
                raise ValueError(
                    f"{table.describe(roles.covariates[j])} has gaps or is more than a straight "
                    "slope, so that cannot be held. Give it NaN in fixed['coef']."
                )
            kinds[j] = "linear"
        return kinds

    @property
    def warp_(self) -> Warp:
        fitted = single_field(self)
        return fitted.transform.warp[0] if fitted.y_is_1d else fitted.transform.warp

    @property
    def local_scale_(self) -> bool:
        return bool(single_field(self).local_scale)


def shared_fields(estimator: Any, choices: MaternChoices, units: Units) -> dict[str, Any]:
    """The arguments of `MaternField` that an estimator implies, but for the nugget."""
    long_range: Part = LongRange.asked(estimator.long_range)
    arguments = vars(estimator)
    meshless = is_meshless(arguments)
    if estimator.time is not None:
        long_range = long_range.settled(False, _IN_TIME)
    timed = estimator.time is not None and not meshless
    smoothness = choices.smoothness or _smoothness(estimator, choices, units, timed)
    parts = filter(None, (kind.of(arguments) for kind in PARTS.values()))
    divisible = units.y_is_1d and not estimator._type_g
    further = [replace(x, divisible=divisible) if isinstance(x, Time) else x for x in parts]
    if choices.plain:  # A part stays open if `fixed` names its parameters, and so decides it.
        long_range, *further = (
            part if choices.held.of(*part.units(units)).any() else part.settled(False, PLAIN)
            for part in (long_range, *further)
        )
    anisotropy = estimator._shared_anisotropy or choices.anisotropy
    return {
        "nu": smoothness.nu,
        "dimension": units.dimension,
        "dependence": estimator.dependence if estimator.dependence in DEPENDENCES else "triangular",
        "parts": (smoothness, anisotropy, long_range, choices.local_scale, *further),
    }


def _smoothness(estimator: Any, choices: MaternChoices, units: Units, timed: bool) -> Smoothness:
    """`timed` says that the field is in time and on a mesh."""
    if estimator.nu is not None:
        return Smoothness.given(estimator.nu, units)
    usual = 2 - units.dimension / 2
    free = (not choices.plain and not timed) & ~choices.held.range
    part = Smoothness.given(np.where(free, np.nan, usual), units)
    obstacle = PLAIN if choices.plain else _IN_TIME if timed else RANGE_HELD
    return part if free.any() else replace(part, reason=obstacle)
